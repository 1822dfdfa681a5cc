"""What a row's law must offer. `fit` and `load` choose one, and nothing above tests its type.

A `Law` is what a family's tasks share, and never changes. Adapting it gives `Tasks`, a batch. A
`TaskModel` is a batch of one, and a prior answers as a batch of none. Laws see codes only: reading
cells, checking arguments and shaping results belong to their callers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from metagen.datasets import Schema
from metagen.datasets.codes import Array, Index, Mask, Rows

__all__ = ["NO_TWIN", "Array", "Asked", "Boxes", "Index", "Law", "Mask", "Rows", "Saved", "Tasks"]

Saved = tuple[dict[str, Any], dict[str, Tensor]]  # a file's settings, as JSON values, and tensors

NO_TWIN = -1


@dataclass(frozen=True)
class Asked(Rows):
    """The rows that a question is about. An owner beyond the batch is a task with no rows yet.

    Args:
        twins: Each row's position among the rows that `adapt` was given, if it is one of them, and
            else `NO_TWIN`. Several rows may have one twin.
    """

    twins: Index


class Boxes(NamedTuple):
    """The ways to meet some conditions: each cell's least and greatest code, (boxes, columns)."""

    low: Array
    high: Array


class Tasks(Protocol):
    """A batch of tasks that one `Law` has been adapted to."""

    @property
    def schema(self) -> Schema:
        """The family's, with the rows' new levels and without the guesses that they refute."""

    @property
    def rows(self) -> Rows:
        """The rows that it was adapted to."""

    @property
    def count(self) -> int:
        """The number of tasks."""

    def select(self, task: int) -> "Tasks":
        """The batch of the one task at this position. Its rows keep their order."""

    def impute(self, asked: Asked, draws: int | None, seed: int) -> Array:
        """The rows with their gaps filled, (draws, n, columns). One draw is one world.

        With None, (1, n, columns) of medians and likeliest levels.
        """

    def predict(self, asked: Asked, columns: Sequence[int], level: float) -> list[Array]:
        """The law of each of `columns`, which are NaN in `asked`.

        A number gets the codes of its mean, median, low and high, (n, 4). A category gets the
        chances of the schema's levels, (n, levels).
        """

    def outliers(self, asked: Asked, seed: int) -> tuple[Array, Index]:
        """Each row's p-value, and the column of its oddest cell, or −1 if it is empty."""

    def log_prob(self, asked: Asked) -> Array:
        """The log density of each row's known cells, (n,). Twins are not left out."""

    def elbo(self, asked: Asked, paths: int, seed: int) -> tuple[Array, Array]:
        """A lower bound on `log_prob` and its standard error, each (n,)."""

    def sample(self, owners: Index, given: Boxes | None, method: str, seed: int) -> Array:
        """One independent row for each of `owners` (n,), as codes (n, columns)."""

    def saved(self) -> Saved:
        """What a file needs besides the law, the schema and the rows, such as tuned weights."""


class Law(Protocol):
    """What the tasks of a family share."""

    @property
    def name(self) -> str:
        """What saved files call this kind of law."""

    @property
    def schema(self) -> Schema:
        """The family's columns."""

    def adapt(
        self, schema: Schema, rows: Rows, count: int, steps: int | None, seed: int, progress: bool
    ) -> Tasks:
        """The batch of `count` tasks that have these `rows`, which are codes of `schema`."""

    def restore_tasks(self, schema: Schema, rows: Rows, count: int, saved: Saved) -> Tasks:
        """The batch whose `Tasks.saved` gave `saved`."""

    def sample_tasks(self, count: int, given: Boxes | None, seed: int) -> Rows:
        """New tasks, with their own covariates, sizes, times and empty cells."""

    def saved(self) -> Saved:
        """What a file needs to rebuild the law, besides the schema."""
