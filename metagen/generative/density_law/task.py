"""One task's density, and its answers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from metagen.generative.conditioning import answers, sampling
from metagen.generative.density import Density
from metagen.generative.law import Array, Boxes
from metagen.generative.mixed.joint import Joint
from metagen.stochastic.seeding import generator


@dataclass
class Task:
    """The law of one task's rows.

    Args:
        encoder: The family's, with the task's own constants and levels.
        density: The density of the rows' coordinates.
        codes: The task's rows, (n, columns).
        coordinates: Their coordinates (n, d), with empty cells filled, if the law needs them.
        device: Where the density lives.
    """

    encoder: Any
    density: Density
    codes: Array
    coordinates: Array
    device: torch.device

    @cached_property
    def joint(self) -> Joint:
        """The law of a whole row, in the form that the questions are put to."""
        return self._joint()

    def release(self) -> None:
        """Let go of `joint`, whose reference draws take far more memory than the density."""
        self.__dict__.pop("joint", None)

    def impute(self, codes: Array, draws: int | None, seed: int) -> Array:
        """The rows `codes` with their gaps filled, (draws, n, columns)."""
        completed = answers.impute(self.joint, codes, draws, generator(seed))
        self._check_signs(np.where(np.isnan(codes), completed.min(0), 0))
        return completed

    def predict(self, codes: Array, column: int, level: float) -> Array:
        """The law of one column, as `Tasks.predict` gives it."""
        table = answers.predict(self.joint, codes, column, level)
        if not self.joint.encoder.schema.fields[column].categorical:
            _, _, low, _ = table.T
            self._check_signs(np.outer(low, np.arange(codes.shape[1]) == column))
        return table

    def sample(self, n: int, given: Boxes | None, method: str, seed: int) -> Array:
        """Draw `n` rows, (n, columns)."""
        if given is None:
            codes = self._draw(n, method, seed)
        else:
            codes = sampling.sample_given(self.joint, n, given, generator(seed))
        self._check_signs(codes)
        return codes

    def score(self, codes: Array, paths: int = 0, seed: int = 0) -> tuple[Array, Array]:
        """Each row's log density and an error of 0, or with `paths` its ELBO and that's error."""
        raise NotImplementedError

    def _joint(self) -> Joint:
        raise NotImplementedError

    def _draw(self, n: int, method: str, seed: int) -> Array:
        raise NotImplementedError

    def _check_signs(self, codes: Array) -> None:
        """Warn of answers (n, columns) that a bound would have prevented."""
