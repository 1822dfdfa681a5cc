"""Share a question's tasks among the processes of a torch.distributed group."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from metagen import distributed
from metagen.generative.law import Array, Asked, Boxes, Index, Saved, Tasks


class SharedTasks:
    """`Tasks` whose every question all processes ask together. Each gets the whole answer.

    A task's rows stay with one process, so that one draw is still one world.
    """

    def __init__(self, tasks: Tasks) -> None:
        self.tasks = tasks
        self.schema = tasks.schema
        self.rows = tasks.rows
        self.count = tasks.count

    def select(self, task: int) -> Tasks:
        return self.tasks.select(task)

    def saved(self) -> Saved:
        return self.tasks.saved()

    def impute(self, asked: Asked, draws: int | None, seed: int) -> Array:
        def answer(part: Asked, seed: int) -> list[Array]:
            return [self.tasks.impute(part, draws, seed).swapaxes(0, 1)]

        return self._ask(asked, answer, seed)[0].swapaxes(0, 1)

    def predict(self, asked: Asked, columns: Sequence[int], level: float) -> list[Array]:
        return self._ask(asked, lambda part, _: self.tasks.predict(part, columns, level))

    def outliers(self, asked: Asked, seed: int) -> tuple[Array, Index]:
        p_values, oddest = self._ask(asked, self.tasks.outliers, seed)
        return p_values, oddest

    def log_prob(self, asked: Asked) -> Array:
        return self._ask(asked, lambda part, _: [self.tasks.log_prob(part)])[0]

    def elbo(self, asked: Asked, paths: int, seed: int) -> tuple[Array, Array]:
        value, stderr = self._ask(asked, lambda part, own: self.tasks.elbo(part, paths, own), seed)
        return value, stderr

    def sample(self, owners: Index, given: Boxes | None, method: str, seed: int) -> Array:
        def answer(rows: Index, seed: int) -> list[Array]:
            return [self.tasks.sample(owners[rows], given, method, seed)]

        if not len(owners):
            return self.tasks.sample(owners, given, method, seed)
        return self._gathered(owners, owners.tobytes(), answer, seed)[0]

    def _ask(
        self, asked: Asked, answer: Callable[[Asked, int], Sequence[Any]], seed: int = 0
    ) -> list[Any]:
        def of_rows(rows: Index, seed: int) -> Sequence[Any]:
            return answer(Asked(asked.codes[rows], asked.owners[rows], asked.twins[rows]), seed)

        question = asked.codes.tobytes() + asked.owners.tobytes()
        return self._gathered(asked.owners, question, of_rows, seed)

    def _gathered(
        self, owners: Index, question: bytes, answer: Callable[[Index, int], Any], seed: int
    ) -> list[Any]:
        """The arrays (n, ...) that `answer` gives for each process's rows, in the rows' order."""
        distributed.check_same("rows", self.rows.codes.tobytes() + question)
        size = distributed.size()
        shares = [np.flatnonzero(owners % size == rank) for rank in range(size)]
        rows = shares[distributed.rank()]
        try:
            result = answer(rows, seed * size + distributed.rank()) if len(rows) else None
        except ValueError as error:  # The others would wait for this process for ever.
            result = error
        results = [result for result in distributed.gathered(result) if result is not None]
        for result in results:
            if isinstance(result, ValueError):
                raise result
        places = np.concatenate(shares).argsort()
        return [np.concatenate(parts)[places] for parts in zip(*results, strict=True)]
