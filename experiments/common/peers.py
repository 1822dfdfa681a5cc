"""The table synthesisers of the `peers` extra, each fitted on one task's rows alone."""

import warnings
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import pandas as pd

NAMES = ("Gaussian copula", "CTGAN", "TVAE")


def require(*packages: str) -> None:
    """Stop before any work if these peers are missing, or by default the table synthesisers."""
    if not all(
        map(find_spec, packages or ["copulas", "ctgan", "miceforest", "sdv", "statsmodels"])
    ):
        raise SystemExit("the full size needs the peers: run `make peers`, and use .venv/peers")


def fit(name: str, rows: np.ndarray, seed: int = 0) -> Callable[[int], np.ndarray]:
    """Fit a peer with its own defaults, and return the function that draws n rows from it."""
    from copulas.multivariate import GaussianMultivariate
    from ctgan import CTGAN, TVAE

    model = dict(zip(NAMES, (GaussianMultivariate, CTGAN, TVAE), strict=True))[name]()
    model.set_random_state(seed)
    with warnings.catch_warnings(action="ignore"):  # Their mixtures warn of so few rows.
        model.fit(pd.DataFrame(rows).rename(columns=str))
    return lambda n: model.sample(n).to_numpy(float)
