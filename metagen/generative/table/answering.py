"""Put the experts' features to the network, and get the laws of the cells that were asked for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from metagen.generative.law import Array, Index
from metagen.generative.table.cells import LevelLaw, NumberLaw
from metagen.generative.table.exceptions import with_exceptions
from metagen.generative.table.experts import Contexts, Experts
from metagen.generative.table.features.reading import Features, Reading, read
from metagen.generative.table.logistic import LogisticMixture
from metagen.generative.table.network import MaskedNetwork
from metagen.generative.table.pseudo_counts import softmax
from metagen.generative.table.shares import tally
from metagen.generative.table.variables import Variables

MIN_CHANCE = 1e-7  # of a listed level, so that no row has a density of zero


@dataclass(frozen=True)
class Answerer:
    """Answers for n rows, of which row i has the context `which[i]` among C `contexts`.

    For a variable, `beliefs` gives each context's `belief` in the network: (C, 1, 2), or (C, r, 2)
    with one for each draw.
    """

    variables: Variables
    experts: Experts
    network: MaskedNetwork
    contexts: Contexts
    which: Index
    beliefs: Callable[[int], Array]

    def ask(self, rows: Index, points: Array, gaps: Array, wanted: slice) -> "Answer":
        """The laws of the `wanted` variables in `rows`, given their `points` (rows, r, V).

        `gaps` (rows,) are as in `features.reading.read`.
        """
        which = self.which[rows]
        reading = read(self.variables, self.experts, self.contexts, which, points, gaps, wanted)
        shape = points.shape[:2]
        device = self.network.trust.device

        def flattened(array: Array) -> Tensor:
            array = np.require(array, requirements=["C", "W"])
            return torch.from_numpy(array).flatten(0, 1).to(device)

        # All variables are wanted at once only of rows with no cell that a curve could start from.
        belief = np.ones(2) if wanted.start is None else self.beliefs(wanted.start)[which]
        belief = np.broadcast_to(belief.astype(np.float32), (*shape, 2))
        features = Features(*map(flattened, reading.features))
        with torch.inference_mode():
            numbers, logits = self.network(features, wanted, belief=flattened(belief))
        cells = reading.features.mean.shape
        mixture = LogisticMixture(*(part.cpu().view(*cells, part.shape[1]) for part in numbers))
        logits = logits.cpu().double().unflatten(0, shape)
        return Answer(self, which, wanted.start or 0, reading, mixture, logits.numpy())


@dataclass(frozen=True)
class Answer:
    """What the network said of the variables from `first` on, in rows with the contexts `which`."""

    answerer: Answerer
    which: Index
    first: int
    reading: Reading
    mixture: LogisticMixture
    logits: Array

    def law(self, v: int) -> NumberLaw | LevelLaw:
        """The law of the variable `v`."""
        variables = self.answerer.variables
        count = len(variables.numbers)
        if v < count:
            mixture = LogisticMixture(*(part[:, :, v - self.first] for part in self.mixture))
            return NumberLaw(variables, v, mixture)
        level = variables.levels[v - count]
        starts = self.answerer.experts.shares.starts
        start = starts[v - count] - starts[max(self.first - count, 0)]
        chances = softmax(self.logits[..., start : start + level.trained], -1) + MIN_CHANCE
        chances /= chances.sum(-1, keepdims=True)
        chances = with_exceptions(
            self.answerer.experts,
            v - count,
            chances,
            self.reading.features.points,
            self.answerer.contexts.points,
            self.which,
        )
        if len(level.values) > level.trained:
            own = self._own_chances(v - count, level.trained, len(level.values))
            chances = np.concatenate([chances * (1 - own.sum(-1, keepdims=True)), own], -1)
        return LevelLaw(np.array(level.values), chances)

    def _own_chances(self, k: int, trained: int, size: int) -> Array:
        """The chances (n, r, size − trained) of levels that only adapted tasks have shown.

        The network knows nothing of them, so each gets its share of the kernel's neighbours.
        """
        positions = self.answerer.contexts.neighbours.levels[self.which][..., k]
        known = positions >= 0
        places = np.where(known, positions, size).astype(np.int64)
        weights = self.reading.weights.mean(2)
        near = tally(places[:, None, :, None], size, weights)
        overall = tally(places[..., None], size)[:, None]
        rows = known.sum(1)[:, None, None]
        votes = near + overall / (rows + 1)
        shares = votes / votes.sum(-1, keepdims=True).clip(1e-12)
        # One more row stands for the family's levels, unless the task's own rows rule those out.
        is_pure = overall[..., :trained].sum(-1, keepdims=True) == 0
        family = np.where(is_pure, 1 / (rows + 1), 1) + MIN_CHANCE
        return (shares * rows / (rows + family))[..., trained:]
