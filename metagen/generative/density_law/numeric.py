"""The density law of a table that has no schema: complete rows of numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch

from metagen.datasets import Schema, TaskFamily
from metagen.datasets.encoder import TableEncoder
from metagen.errors import warn
from metagen.generative.density import Density
from metagen.generative.density_law.base import (
    FARTHEST,
    NAMED_COLUMNS,
    DensityLaw,
    FittedNetwork,
    restored_parts,
    shuffled_tasks,
)
from metagen.generative.density_law.batch import DensityTasks
from metagen.generative.density_law.task import Task
from metagen.generative.law import Array, Mask, Saved
from metagen.generative.mixed.categories import Constants
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.generative.mixed.joint import Joint
from metagen.generative.training import Training
from metagen.stochastic.seeding import generator

CHUNK = 16_384  # rows at a time
LARGEST = 1e100  # of a coordinate, so that its square is finite


@dataclass(frozen=True)
class NumericLaw(DensityLaw):
    """The columns that are constant within every task are set aside, and the rest get a density."""

    name: ClassVar[str] = "numeric"
    encoder: TableEncoder

    @classmethod
    def fit(cls, family: TaskFamily, training: Training) -> "NumericLaw":
        """Learn from a `family` that has no schema."""
        rng = np.random.default_rng(training.seed)
        tasks = shuffled_tasks(family, rng)
        sizes = [len(rows) for rows in tasks]
        encoder = TableEncoder.fit(family, training.bounds)
        z, _ = encoder.encode(encoder.dequantise(np.concatenate(tasks), rng))
        z = z.clip(-FARTHEST, FARTHEST)
        trainer = training.trainer(z.tobytes() + str(sizes).encode())
        fitted = FittedNetwork.of(z, tasks, training.steps, training, trainer)
        return cls(encoder, training.preset, fitted, training.device)

    @classmethod
    def restore(cls, schema: Schema | None, saved: Saved, device: torch.device) -> "NumericLaw":
        """The law whose `saved` gave `saved`. Its columns are in there, so `schema` is not read."""
        encoder = TableEncoder.from_dict(saved[0]["columns"])
        return cls(encoder, *restored_parts(saved, encoder.coordinates, device), device)

    @cached_property
    def schema(self) -> Schema:
        return SchemaEncoder.of_numeric(self.encoder).schema

    def check_tasks(self, batch: DensityTasks) -> None:
        for position in range(batch.count):
            if len(codes := batch.codes_of(position)):
                self.encoder.for_task(codes)

    def encoder_for(self, schema: Schema) -> TableEncoder:
        return self.encoder

    def assembled(self, encoder: TableEncoder, density: Density, codes: Array, z: Array) -> Task:
        return NumericTask(encoder, density, codes, z[:0], self.device)

    def _encoded(
        self, schema: Schema, codes: Array, rng: np.random.Generator
    ) -> tuple[TableEncoder, Array]:
        encoder = self.encoder.for_task(codes)
        return encoder, encoder.encode(encoder.dequantise(codes, rng))[0]


@dataclass
class NumericTask(Task):
    """Samples and scores straight from the density, as no cell needs integrating out."""

    encoder: TableEncoder

    def score(self, codes: Array, paths: int = 0, seed: int = 0) -> tuple[Array, Array]:
        incomplete = np.isnan(codes).sum(1) > 0
        outside = self.encoder.impossible(codes) & ~incomplete[:, None]
        value = np.where(incomplete, np.nan, -np.inf)
        stderr = np.where(incomplete, np.nan, 0.0)
        rng = generator(seed)
        scored = np.flatnonzero(~incomplete & ~outside.any(1))
        for start in range(0, len(scored), CHUNK):
            rows = scored[start : start + CHUNK]
            z, log_det = self.encoder.encode(codes[rows])
            x = torch.as_tensor(z.clip(-LARGEST, LARGEST), device=self.device)
            if paths:
                log_density, error = self.density.elbo(x, paths, rng)
                stderr[rows] = error.cpu().numpy()
            else:
                log_density = self.density.log_prob(x)
            value[rows] = log_density.cpu().numpy() + log_det
        self._report(incomplete, outside, np.isnan(value) & ~incomplete)
        return value, stderr

    def _report(self, incomplete: Mask, outside: Mask, failed: Mask) -> None:
        """Warn of the rows that have no finite score."""
        of_all = f"of {len(incomplete):,} rows"
        if incomplete.any():
            warn(
                f"{incomplete.sum():,} {of_all} have an empty cell, and score NaN: fit "
                'with schema="auto" (--schema auto) to score their known cells'
            )
        if outside.any():
            broken = np.flatnonzero(outside.any(0)).tolist()
            warn(
                f"{outside.any(1).sum():,} {of_all} score -inf: they break the bounds "
                f"or the constant value of {', '.join(map(self.encoder.label, broken))}"
            )
        if failed.any():
            warn(f"{failed.sum():,} {of_all} lie too far out to be scored, and score NaN")

    def _joint(self) -> Joint:
        encoder = self.encoder
        columns = SchemaEncoder.of_numeric(encoder)
        codes = np.zeros((len(encoder.levels), encoder.dim))
        codes[:, list(encoder.constant)] = encoder.levels
        settings = torch.as_tensor(columns.levels(codes), device=self.device)
        return Joint(columns, self.density, Constants(columns.discrete, settings), self.device)

    def _draw(self, n: int, method: str, seed: int) -> Array:
        rng = generator(seed)
        picker = np.random.default_rng(seed)
        rows = np.empty((n, self.encoder.dim))
        for start in range(0, n, CHUNK):
            z = self.density.sample(min(CHUNK, n - start), rng, method)
            rows[start : start + CHUNK] = self.encoder.decode(z.cpu().numpy(), picker)
        return rows

    def _check_signs(self, codes: Array) -> None:
        negative = codes.min(0, initial=0) < 0
        lost = [c.index for c in self.encoder.varying if c.nonnegative and negative[c.index]]
        if lost:
            labels = ", ".join(map(self.encoder.label, lost[:NAMED_COLUMNS]))
            warn(
                f"some samples are negative in {labels}, where the data were never negative: fit "
                'with schema="auto" (--schema auto), or give bounds'
            )
