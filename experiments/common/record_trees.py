"""Boosted trees for records in time: a rival that is trained directly on forecasts and on gaps."""

from typing import Any

import numpy as np
import pandas as pd

from experiments.common import peers

HIDINGS = 8  # of the training records: half lose their future, and half a quarter of their cells
SETTINGS = {"learning_rate": 0.1, "num_leaves": 8, "feature_fraction": 0.7, "min_data_in_leaf": 30}
MAX_TREES = 400
PATIENCE = 20
FOLDS = 3


class BoostedTrees:
    """LightGBM on each column's neighbours in time, its slope and mean, and the other columns.

    A positive number is taken as its log, and each is scaled by its typical step. One model
    predicts its change from the nearest known values, and a second the size of the first one's
    errors on held-out tasks. Draws are those errors, rescaled. Forecasts and gaps share the
    models, and early stopping sets their size.
    """

    def fit(self, train: pd.DataFrame, varying: list[str]) -> "BoostedTrees":
        """Learn to fill the `varying` columns of a table that is sorted by `task` and `time`."""
        peers.require("lightgbm")
        self.varying = varying
        self.values = {
            c: np.sort(train[c].dropna().unique()) for c in train.drop(columns=["task", "time"])
        }
        numbers = [c for c in self.values if pd.api.types.is_numeric_dtype(train[c])]
        self.logs = {c: train[c].min() > 0 for c in numbers}
        self.units = dict.fromkeys(numbers, 1.0)
        steps = self._coded(train).groupby("task")[numbers].diff().abs().mean()
        self.units = steps.where(steps > 0, 1.0).to_dict()
        rng = np.random.default_rng(0)
        coded = self._coded(train)
        place = coded.groupby("task").cumcount()
        sizes = coded.groupby("task").time.transform("size")
        owners, names = pd.factorize(train.task)
        copies = []
        for k in range(HIDINGS):
            late = place >= (sizes * rng.uniform(0.25, 0.75, len(names))[owners]).astype(int).clip(
                1
            )
            holes = rng.random((len(train), len(varying))) < 0.25
            hidden = holes if k % 2 else np.repeat(late.to_numpy()[:, None], len(varying), 1)
            seen = coded.assign(**coded[varying].mask(hidden), task=owners + k * len(names))
            copies.append(seen)
        seen = pd.concat(copies, ignore_index=True)
        truth = pd.concat([coded] * HIDINGS, ignore_index=True)
        folds = np.tile(rng.permutation(len(names))[owners] % FOLDS, HIDINGS)
        self.models = {}
        for c in varying:
            features, anchor = self._features(seen, c)
            used = (seen[c].isna() & truth[c].notna()).to_numpy()
            target = truth[c].to_numpy()[used]
            features = features[used]
            if c not in self.units:
                kind = {"objective": "multiclass", "num_class": len(self.values[c])}
                self.models[c] = _boosted(features, target, folds[used], kind)[0]
                continue
            change = target - anchor[used]
            centre, guesses = _boosted(
                features, change, folds[used], {"objective": "huber", "alpha": 2.0}
            )
            errors = change - guesses
            spread, sizes_ = _boosted(
                features, np.abs(errors) + 1e-5, folds[used], {"objective": "gamma"}
            )
            self.models[c] = centre, spread, errors / sizes_
        return self

    def fill(self, seen: pd.DataFrame, draws: int) -> list[pd.DataFrame]:
        """Copies of `seen` in which each empty cell is drawn by itself."""
        rng = np.random.default_rng(0)
        coded = self._coded(seen)
        drawn = {}
        for c in self.varying:
            features, anchor = self._features(coded, c)
            if c in self.units:
                centre, spread, errors = self.models[c]
                noise = _mean(spread, features) * rng.choice(errors, (draws, len(seen)))
                values = (anchor + _mean(centre, features) + noise) * self.units[c]
                drawn[c] = np.exp(values.clip(max=700)) if self.logs[c] else values
            else:
                upto = _mean(self.models[c], features).cumsum(1)[:, :-1]
                drawn[c] = self.values[c][(upto < rng.random((draws, len(seen), 1))).sum(-1)]
        return [
            seen.assign(**{c: seen[c].where(seen[c].notna(), x[k]) for c, x in drawn.items()})
            for k in range(draws)
        ]

    def _coded(self, table: pd.DataFrame) -> pd.DataFrame:
        coded = table[["task", "time"]].copy()
        for c, values in self.values.items():
            if c in self.units:
                x = table[c].astype(float)
                coded[c] = (np.log(x.clip(values[0] / 10)) if self.logs[c] else x) / self.units[c]
            else:
                coded[c] = table[c].map({level: k for k, level in enumerate(values)}).astype(float)
        return coded

    def _features(self, seen: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
        """What the trees read of each row, and the interpolated or nearest value of `column`."""
        x = seen[column]
        known = pd.DataFrame({"value": x, "time": seen.time.where(x.notna())})
        steps = known.dropna().groupby(seen.task).diff()
        known["slope"] = steps.value / steps.time.replace(0, np.nan)
        known["step"] = steps.value.abs()
        by_task = known.groupby(seen.task)
        last = by_task.ffill()
        coming = by_task.bfill()
        since = seen.time - last.time
        until = coming.time - seen.time
        between = last.value + (coming.value - last.value) * since / (since + until)
        anchor = between.fillna(last.value).fillna(coming.value).fillna(x.median())
        means = by_task.transform("mean")
        own = [anchor, since, until, last.value, coming.value, coming.value - last.value]
        own += [last.slope, coming.slope, last.slope * since, means.slope * since, means.slope]
        own += [means.value, means.value - anchor, means.step, by_task.value.transform("count")]
        others = seen.drop(columns=["task", column])
        carried = others.groupby(seen.task).ffill()
        moved = [c for c in self.varying if c != column]
        surprises = seen[moved] - carried[moved].groupby(seen.task).shift()
        return pd.concat([*own, carried, surprises], axis=1).to_numpy(float), anchor.to_numpy()


def _boosted(
    features: np.ndarray, target: np.ndarray, folds: np.ndarray, kind: dict[str, Any]
) -> tuple[list[Any], np.ndarray]:
    """A model for each fold, which that fold stops, and their predictions for their folds."""
    import lightgbm

    models, guesses = [], np.zeros(len(target))
    settings = SETTINGS | kind | {"verbose": -1, "num_threads": 1, "seed": 0, "max_bin": 63}
    for fold in range(FOLDS):
        held = folds == fold
        training, judging = (
            lightgbm.Dataset(features[rows], target[rows]) for rows in (~held, held)
        )
        stop = lightgbm.early_stopping(PATIENCE, verbose=False)
        models.append(lightgbm.train(settings, training, MAX_TREES, [judging], callbacks=[stop]))
        if "num_class" not in kind:
            guesses[held] = models[-1].predict(features[held])
    return models, guesses


def _mean(models: list[Any], features: np.ndarray) -> np.ndarray:
    return np.mean([model.predict(features) for model in models], axis=0)
