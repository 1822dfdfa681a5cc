"""The peers' multiple imputation, in the studies of `imputation`."""

from functools import partial
from typing import Any

import pandas as pd

from experiments.common import harness, peers
from experiments.common.multilevel import STUDIES, validity

PILOT_STUDIES = 4  # on which a peer's setting is chosen


def mice(table: pd.DataFrame, draws: int, seed: int, formula: str) -> list[pd.DataFrame]:
    """Predictive mean matching. Only y has gaps, so each round is an independent draw."""
    from statsmodels.imputation.mice import MICEData

    data = MICEData(table, rng=seed)
    data.set_imputer("y", formula)
    return [data.next_sample().copy() for _ in range(draws)]


def mice_forest(table: pd.DataFrame, draws: int, seed: int, **options: Any) -> list[pd.DataFrame]:
    """With the task as a category."""
    from miceforest import ImputationKernel

    kernel = ImputationKernel(table.astype({"task": "category"}), draws, random_state=seed)
    kernel.mice(1, num_threads=1, **options)
    return [kernel.complete_data(k) for k in range(draws)]


SMALL_GROUPS = {"min_data_per_group": 1, "cat_smooth": 1, "max_cat_threshold": 150}
PEERS: dict[str, tuple[Any, list[dict]]] = {
    "statsmodels MICE": (mice, [{"formula": f} for f in ("x + c", "x + C(task)", "x * C(task)")]),
    "miceforest": (mice_forest, [{}, SMALL_GROUPS, SMALL_GROUPS | {"min_data_in_leaf": 10}]),
}


def run(quick: bool) -> harness.Outcome:
    """Each peer keeps the setting whose worst estimate is nearest to the full data's."""
    studies = 1 if quick else STUDIES
    numbers = {
        "full data": validity(None, studies, quick),
        "complete rows": validity(lambda table, *_: [table], studies, quick),
    }
    if quick:
        return numbers, None
    peers.require("statsmodels", "miceforest")
    for name, (method, settings) in PEERS.items():
        pilots = [validity(partial(method, **setting), PILOT_STUDIES) for setting in settings]
        worst = [max(map(abs, pilot["errors"].values())) for pilot in pilots]
        setting = settings[worst.index(min(worst))]
        found, seconds = harness.timed(validity, partial(method, **setting), studies)
        numbers[name] = found | {"seconds": seconds / studies, "setting": setting, "pilots": worst}
    return numbers, None


if __name__ == "__main__":
    harness.main("imputation_peers", run)
