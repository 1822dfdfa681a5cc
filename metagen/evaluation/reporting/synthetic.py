"""The report's numbers about synthetic tasks: how like the real ones they are, and how near."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, cross_val_predict

from metagen.datasets import Field, Schema
from metagen.datasets.codes import Array, Rows
from metagen.evaluation import tasks
from metagen.evaluation.comparison import Contest
from metagen.evaluation.distances import embedded, nearest
from metagen.evaluation.rows import has_values
from metagen.evaluation.views import Bins, associations

ROWS = 5000  # that are drawn, roughly, or as many as a smaller table has
MIN_TASKS = 30  # that are drawn, so that one odd task does not rule the picture
MAX_ROWS = 200_000  # even if that takes fewer tasks
BARS = 20  # of a number
LEVELS = 8  # of a category
PAIRS = 4
PAIR_BINS = 10
DETECTED_ROWS = 2000  # of each side, for the trees
FOLDS = 3
NEAR_ROWS = 1000  # of each side, whose nearest training row is sought
TRAINING_ROWS = 20_000  # among which it is sought
CLOSE = 0.05  # the share of the held-out rows that count as close to a training row


def realism(contest: Contest) -> dict[str, Any]:
    """Draw synthetic tasks, and set them beside the whole real table."""
    split = contest.split
    schema = split.schema
    rng = np.random.default_rng(contest.prior.seed)
    real = tasks.stacked([*map(split.train.codes, split.train), *split.held_out])
    size = len(real) / (real.owners.max() + 1)
    count = round(max(min(ROWS, len(real)) / size, min(MIN_TASKS, MAX_ROWS / size), FOLDS))
    table = contest.prior.sample_tasks(count, seed=contest.prior.seed)
    task = [name for name in table if name not in schema.columns]
    drawn = Rows(schema.encode(table), pd.factorize(tasks.task_names(table, task))[0])

    first_half = rng.permutation(real.owners.max() + 1)[real.owners] % 2 == 0
    columns = [
        _column(field, real.codes[:, j], drawn.codes[:, j], first_half)
        for j, field in enumerate(schema.fields)
    ]
    held_out = np.concatenate(split.held_out)
    return {
        "tasks": count,
        "rows": len(drawn),
        "detection": detection(schema, real, drawn, rng),
        "columns": columns,
        "pairs": _pairs(schema, rng.permutation(real.codes), rng.permutation(drawn.codes)),
        "nearness": nearness(schema, split.training_rows.codes, held_out, drawn.codes, rng),
    }


def detection(schema: Schema, real: Rows, drawn: Rows, rng: np.random.Generator) -> float:
    """The AUC with which boosted trees tell the rows of unseen real tasks from synthetic ones.

    The trees also see how each row differs from another of its task: with time, the one before.
    """
    if min(real.owners.max(), drawn.owners.max()) + 1 < 2 * FOLDS:
        return np.nan
    features = []
    groups = []
    for rows in (real, drawn):
        time = tasks.time_position(schema)
        order = rng.permutation(len(rows)) if time is None else rows.codes[:, time].argsort()
        rows = tasks.picked(rows, order)
        changes = pd.DataFrame(rows.codes).groupby(rows.owners).diff().to_numpy()
        picks = rng.permutation(len(rows))[:DETECTED_ROWS]
        features.append(np.hstack([rows.codes, changes])[picks])
        groups.append(rows.owners[picks])
    x = np.vstack(features)
    x = x[:, np.fmin.reduce(x) < np.fmax.reduce(x)]
    x = np.where(np.isnan(x), np.fmin.reduce(x) - 1, x)  # A fold may have no value of a column.
    is_real = np.arange(len(x)) < len(features[0])
    trees = HistGradientBoostingClassifier(
        max_iter=50, max_depth=4, class_weight="balanced", early_stopping=False, random_state=0
    )
    # A real and a synthetic task share each group, so that every fold has both kinds.
    folds = GroupKFold(FOLDS).split(x, groups=np.concatenate(groups) % (2 * FOLDS))
    odds = cross_val_predict(trees, x, is_real, cv=folds, method="predict_proba")[:, 1]
    return roc_auc_score(is_real, odds)


def nearness(
    schema: Schema, train: Array, held_out: Array, drawn: Array, rng: np.random.Generator
) -> dict[str, Any]:
    """The distances to the nearest training row, of synthetic rows and of held-out ones."""
    sets = [rng.permutation(rows)[:NEAR_ROWS] for rows in (held_out, drawn)]
    train = rng.permutation(train)[:TRAINING_ROWS]
    points, *others = embedded(schema, has_values(train), train, *sets)
    real, synthetic = (nearest(rows, points) for rows in others)
    close = np.quantile(real, CLOSE)
    bins = Bins.of(Field("distance", "number"), BARS, real, synthetic)

    def summary(distances: Array) -> dict[str, Any]:
        return {
            "median": np.median(distances),
            "close": np.mean(distances <= close),
            "copies": np.mean(distances == 0),
            "shares": bins.shares(distances),
        }

    return {"labels": bins.labels, "held_out": summary(real), "synthetic": summary(synthetic)}


def _bins(field: Field, bars: int, real: Array, drawn: Array) -> Bins:
    return Bins.of(field, LEVELS if field.categorical else bars, real, drawn)


def _column(field: Field, real: Array, drawn: Array, first_half: np.ndarray) -> dict[str, Any]:
    """`gap` is the share that must change bins to make the two agree; `floor`, between halves."""
    bins = _bins(field, BARS, real, drawn)

    def gap(a: Array, b: Array) -> float:
        return np.abs(bins.shares(a) - bins.shares(b)).sum() / 2

    return {
        "column": field.name,
        "levels": field.categorical,
        "labels": bins.labels,
        "real": bins.shares(real),
        "synthetic": bins.shares(drawn),
        "gap": gap(real, drawn),
        "floor": gap(real[first_half], real[~first_half]),
        "empty": {"real": np.isnan(real).mean(), "synthetic": np.isnan(drawn).mean()},
    }


def _pairs(schema: Schema, real: Array, drawn: Array) -> list[dict[str, Any]]:
    """The most strongly related pairs of real columns, each as two tables of shares."""
    strengths = {"real": associations(schema, real), "synthetic": associations(schema, drawn)}
    candidates = np.argwhere(np.triu(strengths["real"]) > 0).tolist()
    pairs = []
    for i, j in sorted(candidates, key=lambda pair: -strengths["real"][*pair])[:PAIRS]:
        if schema.fields[j].categorical:  # The names of levels have more room down the side.
            i, j = j, i
        down, across = (_bins(schema.fields[k], PAIR_BINS, real[:, k], drawn[:, k]) for k in (i, j))
        pair: dict[str, Any] = {
            "down": _side(schema.fields[i], down),
            "across": _side(schema.fields[j], across),
        }
        for name, codes in (("real", real), ("synthetic", drawn)):
            places = np.array([down.places(codes[:, i]), across.places(codes[:, j])])
            counts = np.zeros((len(down.labels), len(across.labels)))
            np.add.at(counts, tuple(places[:, (places >= 0).all(0)]), 1)
            pair[name] = {
                "strength": strengths[name][i, j],
                "shares": counts / max(counts.sum(), 1),
            }
        pairs.append(pair)
    return pairs


def _side(field: Field, bins: Bins) -> dict[str, Any]:
    return {"column": field.name, "levels": field.categorical, "labels": bins.labels}
