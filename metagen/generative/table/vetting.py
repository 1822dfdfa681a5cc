"""Test the network on a task's own rows, and fall back on the experts where those refute it.

Its trunk holds the family's curves and interactions, and reads little of a task but its mean. In a
task with another curve it would be sure and wrong, however many rows showed that curve.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from metagen.generative.law import Array, Index, Mask
from metagen.generative.table.answering import Answerer
from metagen.generative.table.chain import Chain, log_density
from metagen.generative.table.experts import Contexts, Experts
from metagen.generative.table.network import MaskedNetwork
from metagen.generative.table.support import PADDING, padded
from metagen.generative.table.variables import Variables

MIN_ROWS = 8  # of a task. With fewer, half of them tell the experts too little about the others.
TESTED_ROWS = 24  # the most of one task
MIN_TRUNK_GAIN = 0.1  # nats a cell. A trunk that adds less can do little harm, and is not tested.
BELIEFS = np.array([(1.0, 1.0), (0.0, 1.0), (0.0, 0.0)])  # the network, no trunk, the experts alone
EVIDENCE = 6.0  # nats. A network that is right loses that many in under one task of 200.
MAX_GAIN = 2.5  # nats of one row, so that it takes three to refute the network


@dataclass(frozen=True)
class Vetting:
    """The test of T tasks. It runs for a variable when that is first asked about.

    Args:
        variables: Of the table.
        experts: The family's.
        network: What is tested.
        values: The adapted rows, with their tasks' covariates, (n, V).
        points: Those rows as contexts hold them, (n, V).
        support: The rows of each task, in random order, (T, m).
        chunk_size: How many rows to ask about at once.
    """

    variables: Variables
    experts: Experts
    network: MaskedNetwork
    values: Array
    points: Array
    support: Index
    chunk_size: int
    _verdicts: dict[int, Array] = field(default_factory=dict)

    def beliefs(self, v: int) -> Array:
        """The one of `BELIEFS` that each task's cells of the variable `v` bear out, (T, 2)."""
        if v not in self._verdicts:
            gains = self._gains(v)
            gains[:, 0] = EVIDENCE
            self._verdicts[v] = BELIEFS[gains.argmax(1)]
        return self._verdicts[v]

    def _gains(self, v: int) -> Array:
        """The log-likelihood (T, beliefs) that each task's tested rows gain over the first."""
        variables = self.variables
        totals = np.zeros((len(self.support), len(BELIEFS)))
        is_untestable = variables.is_flag[v] or variables.is_covariate[v] or variables.is_total[v]
        if is_untestable or self.network.trunk_gain[v] < MIN_TRUNK_GAIN:
            return totals
        tasks, places = np.nonzero(self._halves.any(0))
        rows = self.support[tasks, places]
        which = 2 * np.unique(tasks, return_inverse=True)[1] + self._halves[1, tasks, places]
        known = np.flatnonzero(~np.isnan(self.values[rows, v]))
        for start in range(0, len(known), self.chunk_size):
            part = known[start : start + self.chunk_size]
            answerer = Answerer(
                variables, self.experts, self.network, self._contexts, which[part], self._every
            )
            values = np.where(variables.is_total, np.nan, self.values[rows[part]])
            chain = Chain.start(answerer, values, len(BELIEFS))
            law = chain.ask_as_hidden(v, np.arange(len(part))).law(v)
            cells = chain.values[..., v]
            low, high = np.broadcast_to(variables.bounds[:, v, None, None], (2, *cells.shape))
            scores = log_density(law, cells, low, high)
            gains = np.nan_to_num(scores - scores[:, :1]).clip(-MAX_GAIN, MAX_GAIN)
            np.add.at(totals, tasks[part], gains)
        return totals

    def _every(self, v: int) -> Array:
        """One of `BELIEFS` for each draw, in every context."""
        return np.broadcast_to(BELIEFS, (len(self._contexts.rows), *BELIEFS.shape))

    @cached_property
    def _halves(self) -> Mask:
        """Marks the two halves (2, T, m) of the tested rows, which are each task's first."""
        present = self.support != PADDING
        places = np.arange(present.shape[1])
        is_tested = present & (places < TESTED_ROWS) & (present.sum(1, keepdims=True) >= MIN_ROWS)
        return np.stack([is_tested & (places % 2 == half) for half in range(2)])

    @cached_property
    def _contexts(self) -> Contexts:
        """Two for each tested task, of which each lacks one of its `_halves`."""
        is_tested = self._halves.any((0, 2))
        support = np.where(self._halves, PADDING, self.support).swapaxes(0, 1)[is_tested]
        support = support.reshape(-1, support.shape[-1])
        return self.experts.contexts(padded(self.points, support), support != PADDING)
