"""The report's verdict in plain words, from its numbers."""

from typing import Any, NamedTuple

import numpy as np

from metagen.evaluation.imputation import LEVEL
from metagen.evaluation.verdict import MODEL, significant_sign

GOOD = "good"
CAUTION = "caution"
POOR = "poor"

MIN_TASKS = 5  # held out; with fewer, a t-test says little
LITTLE_SKILL = 0.95  # an error this near to the pooled column's is hardly worth a model
COVERAGE_SLACK = 0.03  # a miss of the level that matters to nobody, however sure it is
FAR_TOO_NARROW = 0.8  # coverage at which twice as many values fall outside as were promised
HARD_TO_TELL = 0.7  # AUCs, as they are commonly read
EASY_TO_TELL = 0.9
VISIBLE_GAP = 0.1  # between a column's real and synthetic bars
CHANCE_GAP = 1.5  # times the gap between two halves of the real tasks, which is itself noisy
EXCESS_CLOSE = 0.1  # of rows; held-out tasks alone vary by about half as much
EXCESS_COPIES = 0.02
NAMED = 3  # columns in one sentence

JOBS = {
    "imputation": "fills hidden cells",
    "prediction": "predicts the chosen column",
    "forecast": "forecasts",
}


class Finding(NamedTuple):
    """One line of the verdict."""

    topic: str
    status: str
    text: str


def verdict(numbers: dict[str, Any]) -> dict[str, Any]:
    """The headline, its status, and a finding for each of the report's questions."""
    found = [
        Finding("Accuracy", *_accuracy(numbers["accuracy"])),
        Finding("Intervals", *_intervals(numbers["accuracy"])),
        Finding("Synthetic tasks", *_realism(numbers["synthetic"])),
        Finding("Copying", *_copying(numbers["synthetic"]["nearness"])),
    ]
    poor, doubtful = ([f.topic.lower() for f in found if f.status == s] for s in (POOR, CAUTION))
    if poor:
        status = POOR
        headline = f"Not for every use: metagen fails on {_and(poor)} for this table."
    elif doubtful:
        status = CAUTION
        headline = f"Yes, with care: read what follows about {_and(doubtful)}."
    else:
        status = GOOD
        headline = "Yes: metagen passes every check on this table."
    return {"headline": headline, "status": status, "findings": [f._asdict() for f in found]}


def _compared(ours: float, theirs: float) -> str:
    """Such as "3% less error than"."""
    if ours > theirs == 0:
        return "more error than"
    percent = round(100 * (ours / theirs - 1)) if theirs else 0
    if percent == 0:
        return "the same error as"
    return f"{abs(percent)}% {'less' if percent < 0 else 'more'} error than"


def _accuracy(scores: dict[str, Any]) -> tuple[str, str]:
    rival = scores["best_baseline"]
    if None in scores["errors"][MODEL] or None in scores["errors"][rival]:
        return CAUTION, "The held-out tasks had too few known cells to score."
    ours, theirs = (float(np.mean(scores["errors"][name])) for name in (MODEL, rival))
    change = _compared(ours, theirs)
    text = (
        f"On {scores['tasks']:,} task{'s' * (scores['tasks'] > 1)} that it had never seen, metagen "
        f"{JOBS[scores['job']]} with {change} the best simpler method tried ({rival})."
    )
    if scores["tasks"] < MIN_TASKS:
        return CAUTION, f"{text} So few tasks prove little."
    if scores["gain_sign"] < 0:
        return POOR, f"{text} Use that method for this job."
    if ours > LITTLE_SKILL:
        return CAUTION, f"{text} It does little better than drawing values from other tasks."
    if scores["gain_sign"] == 0:
        return CAUTION, f"{text} That is within chance, so the simpler method may serve as well."
    return GOOD, text


def _intervals(scores: dict[str, Any]) -> tuple[str, str]:
    if scores["coverage"] is None:
        return GOOD, "No number was scored, so there are no intervals to check."
    text = f"Its {LEVEL:.0%} intervals held {scores['coverage']:.0%} of the true values."
    miss = _coverage_miss(scores, scores["tasks"])
    if miss < 0:
        status = POOR if scores["coverage"] < FAR_TOO_NARROW else CAUTION
        return status, f"{text} They are too narrow: it is surer than it should be."
    narrow = [
        each["column"]
        for each in scores["columns"]
        if _coverage_miss(each, scores["tasks"]) < 0 and each["coverage"] < FAR_TOO_NARROW
    ]
    if narrow:
        return CAUTION, f"{text} They are too narrow for {_and(narrow)}."
    if miss > 0:
        return GOOD, f"{text} They are on the safe side, and wider than they need be."
    if abs(scores["coverage"] - LEVEL) > 2 * COVERAGE_SLACK:
        return CAUTION, f"{text} The tasks are too few to say whether that is chance."
    return GOOD, text


def _coverage_miss(scores: dict[str, Any], tasks: int) -> int:
    """−1 for intervals that are surely too narrow, 1 for too wide, and else 0."""
    if scores["coverage"] is None or scores["stderr"] is None:
        return 0
    miss = scores["coverage"] - LEVEL
    return significant_sign(miss, scores["stderr"], tasks) * (abs(miss) > COVERAGE_SLACK)


def _realism(synthetic: dict[str, Any]) -> tuple[str, str]:
    columns = sorted(synthetic["columns"], key=lambda each: -each["gap"])
    unlike = [c["column"] for c in columns if c["gap"] > max(VISIBLE_GAP, CHANCE_GAP * c["floor"])]
    text = "No column differs from the real one by much more than chance."
    if unlike:
        text = f"They differ visibly from the real ones in {_and(unlike)}."
    auc = synthetic["detection"]
    if auc is None:
        return CAUTION, f"{text} The tasks are too few for a sharper test."
    test = (
        f"Shown a real and a synthetic row, a classifier picks the real one {auc:.0%} of the time"
    )
    text = f"{text} {test}, where guessing gets 50%."
    if auc > EASY_TO_TELL and unlike:
        return POOR, text
    return CAUTION if unlike or auc > HARD_TO_TELL else GOOD, text


def _copying(nearness: dict[str, Any]) -> tuple[str, str]:
    drawn = nearness["synthetic"]
    real = nearness["held_out"]
    if drawn["copies"] > real["copies"] + EXCESS_COPIES:
        shares = f"{drawn['copies']:.0%} of synthetic rows equal a training row"
        return (
            POOR,
            f"{shares}, against {real['copies']:.0%} of unseen real rows. Do not share them.",
        )
    if drawn["close"] > real["close"] + EXCESS_CLOSE:
        shares = f"{drawn['close']:.0%} of synthetic rows lie very close to a training row"
        return CAUTION, f"{shares}, against {real['close']:.0%} of unseen real rows."
    return GOOD, (
        "Synthetic rows lie close to training rows about as rarely as unseen real rows do, or more "
        "rarely. That is evidence against copying, and no guarantee of privacy."
    )


def _and(names: list[str]) -> str:
    if len(names) > NAMED + 1:
        names = [*names[:NAMED], f"{len(names) - NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
