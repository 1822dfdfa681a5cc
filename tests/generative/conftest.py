import numpy as np
import pandas as pd
import pytest
import torch

import metagen
from metagen.stochastic.seeding import generator


@pytest.fixture(scope="session")
def fit():
    def fit(data, steps=20, task=None, **options):
        return metagen.MetaPrior(steps=steps, progress=False, **options).fit(data, task)

    return fit


@pytest.fixture(scope="session")
def shaken():
    """Move every weight off its start, where most layers are the identity."""

    def shaken(module, scale=0.2):
        rng = generator(1)
        for weight in module.double().requires_grad_(False).parameters():
            weight += scale * torch.randn(weight.shape, generator=rng, dtype=torch.float64)
        return module

    return shaken


@pytest.fixture(scope="session")
def visits():
    """Nine patients of unequal size, with an integer, a bounded and a constant column."""
    rng, parts = np.random.default_rng(0), []
    for patient in range(9):
        n, level = 40 + 10 * patient, rng.normal()
        columns = {
            "patient": f"p{patient}",
            "pulse": rng.poisson(70 + 8 * level, n),
            "dose": rng.gamma(1.0, np.exp(level / 3), n),
            "ward": 7.5,
            "weight": rng.normal(75 + 10 * level, 2, n),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="session")
def rows(visits):
    return visits[visits.patient == "p8"].drop(columns="patient")


@pytest.fixture(scope="session")
def prior(fit, visits):
    return fit(visits[visits.patient != "p8"], 60, "patient", bounds={"dose": (0, None)})
