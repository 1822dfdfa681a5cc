"""The pools of questions that training draws from: one for each round of steps."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from metagen.generative.table.episodes import Batch
from metagen.stochastic.modes import callers_threads


class Pools:
    """Draws each round's pool. If the caller allows two threads, the next is drawn meanwhile.

    A pool depends on its round alone, so the result is the same either way. Neither thread waits
    by spinning, so a busy machine loses nothing.

    Args:
        draw: Gives the pool of a round.
        rounds: How many there are at most.
    """

    def __init__(self, draw: Callable[[int], Batch], rounds: int) -> None:
        self.draw = draw
        self.rounds = rounds
        self.worker = ThreadPoolExecutor(1) if callers_threads() > 1 else None
        self.present: dict[int, Batch] = {}
        self.coming: dict[int, Future[Batch]] = {}

    def __enter__(self) -> "Pools":
        return self

    def __exit__(self, *exception: object) -> None:
        if self.worker is not None:
            self.worker.shutdown(cancel_futures=True)

    def __getitem__(self, turn: int) -> Batch:
        if turn not in self.present:
            future = self.coming.pop(turn, None)
            self.present = {turn: self.draw(turn) if future is None else future.result()}
            if self.worker is not None and turn + 1 < self.rounds:
                self.coming = {turn + 1: self.worker.submit(self.draw, turn + 1)}
        return self.present[turn]
