"""Is multiple imputation valid? Pool a mixed model over metagen's draws, in simulated studies."""

from functools import partial

import pandas as pd

import metagen
from experiments.common import harness
from experiments.common.multilevel import STUDIES, validity


def impute(table: pd.DataFrame, draws: int, seed: int, steps: int | None) -> list[pd.DataFrame]:
    """Fit on the study itself, gaps and all, as a user would."""
    prior = metagen.MetaPrior(seed, steps, progress=False).fit(table, "task", schema="auto")
    return prior.adapt(table, task="task").impute(table, draws, seed)


def run(quick: bool) -> harness.Outcome:
    """Score metagen on the studies on which `imputation_peers` scored the peers."""
    imputer = partial(impute, steps=0 if quick else None)
    studies = 1 if quick else STUDIES
    numbers, seconds = harness.timed(validity, imputer, studies, quick)
    return {"metagen": numbers | {"seconds": seconds / studies}}, None


if __name__ == "__main__":
    harness.main("imputation", run)
