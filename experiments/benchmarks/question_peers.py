"""The peers' scores on the four questions. `questions` sets metagen beside the kept result."""

import sys
from functools import partial
from typing import Any

from experiments.common import harness, peers, table_peers
from experiments.common.trials import FAMILIES, SHOTS, Trial

# For each question and peer: its function, and the settings that are tried.
PEERS: dict[str, dict[str, tuple[Any, list[dict]]]] = {
    "impute": {
        "IterativeImputer": (table_peers.iterative_imputer, [{"rounds": 1}, {"rounds": 8}]),
        "miceforest": (table_peers.mice_forest, [{"boosted": False}, {"boosted": True}]),
    },
    "predict": {
        "quantile trees": (table_peers.quantile_trees, [{"centred": True}, {"centred": False}]),
        "mixed model": (table_peers.mixed_model, [{}]),
    },
    "outliers": {
        "isolation forest": (
            table_peers.isolation_forest,
            [{"samples": n} for n in (256, 4096, SHOTS)],
        ),
    },
    "sample": {
        "SDV copula": (
            table_peers.sdv,
            [
                {"kind": k, "pool": p}
                for k, p in (("beta", True), ("truncnorm", True), ("truncnorm", False))
            ],
        ),
        "SDV TVAE": (table_peers.sdv, [{"kind": "TVAE", "pool": pool} for pool in (True, False)]),
    },
}
FROM_SKLEARN = ("IterativeImputer", "quantile trees", "isolation forest")
RANKING = {"impute": "error", "predict": "interval_score", "sample": "detection"}


def on_family(trial: Trial, quick: bool) -> dict[str, Any]:
    """Each peer keeps the setting that scores best on the very rows that it is judged by."""
    numbers: dict[str, Any] = {question: {} for question in PEERS}
    for question, methods in PEERS.items():
        for name, (method, settings) in methods.items():
            if quick and name not in FROM_SKLEARN:
                continue
            tried = []
            for setting in settings[: 1 if quick else None]:
                scores, seconds = harness.timed(
                    getattr(trial, question), partial(method, **setting)
                )
                tried.append(scores | {"setting": setting})
                print(name, tried[-1], f"{seconds:.0f} s", file=sys.stderr, flush=True)
            numbers[question][name] = min(tried, key=partial(_loss, question)) | {"tried": tried}
    return numbers


def _loss(question: str, scores: dict[str, Any]) -> float:
    if question == "outliers":
        return -scores["swapped_auc"] - scores["shifted_auc"]
    return scores[RANKING[question]]


def run(quick: bool) -> harness.Outcome:
    """Score each peer from 20 rows of held-out tasks of trips and letter."""
    if not quick:
        peers.require()
    names = FAMILIES[: 1 if quick else None]
    return {name: on_family(Trial.of(name, quick), quick) for name in names}, None


if __name__ == "__main__":
    harness.main("question_peers", run)
