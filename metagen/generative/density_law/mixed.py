"""The density law of a table that has a schema: a density of its numbers, and classifiers."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import nn

from metagen import storage
from metagen.datasets import Schema, TaskFamily
from metagen.generative.conditioning import likelihood, sampling
from metagen.generative.density import Density
from metagen.generative.density_law.base import (
    FARTHEST,
    DensityLaw,
    FittedNetwork,
    restored_parts,
    shuffled_tasks,
)
from metagen.generative.density_law.task import Task
from metagen.generative.law import Array, Saved
from metagen.generative.mixed.categories import Categories, Inputs, TaskCategories
from metagen.generative.mixed.encoder import SchemaEncoder
from metagen.generative.mixed.filling import RandomEffects
from metagen.generative.mixed.joint import Joint, warped
from metagen.generative.mixed.training import fit_categories
from metagen.generative.training import Training
from metagen.stochastic.seeding import generator

CHUNK = 16_384  # rows at a time
REACH = 10  # standard deviations, beyond which a number tells a classifier nothing more


class MixedParts(nn.Module):
    """`effects` gives every cell a coordinate, and `categories` models the levels."""

    def __init__(self, encoder: SchemaEncoder) -> None:
        super().__init__()
        self.effects = RandomEffects(encoder)
        self.categories = Categories.blank(encoder.coordinates, encoder.discrete, generator(0))
        self.requires_grad_(False)


@dataclass(frozen=True)
class MixedLaw(DensityLaw):
    """A row's density is that of its numbers, times the chances of its levels given those.

    Args:
        mixed: The modules for levels and empty cells.
    """

    name: ClassVar[str] = "density"
    encoder: SchemaEncoder
    mixed: MixedParts

    @classmethod
    def fit(cls, schema: Schema, family: TaskFamily, training: Training) -> "MixedLaw":
        """Learn from a `family`, whose rows are codes of `schema`."""
        rng = np.random.default_rng(training.seed)
        tasks = shuffled_tasks(family, rng)
        codes = np.concatenate(tasks)
        sizes = [len(rows) for rows in tasks]
        encoder = SchemaEncoder.fit(schema, tasks)
        mixed = MixedParts(encoder)
        z = mixed.effects.fill(encoder, codes, rng, sizes).clip(-FARTHEST, FARTHEST)
        trainer = training.trainer(z.tobytes() + codes.tobytes() + str(sizes).encode())
        fitted = FittedNetwork.of(
            z, tasks, training.steps if encoder.varying else 0, training, trainer
        )
        density = training.preset.unadapted(fitted.network)
        inputs = _classifier_inputs(encoder, density, codes, z, training.device)
        mixed.categories = fit_categories(encoder, inputs, sizes, training.steps, trainer)
        return cls(encoder, training.preset, fitted, training.device, mixed)

    @classmethod
    def restore(cls, schema: Schema, saved: Saved, device: torch.device) -> "MixedLaw":
        """The law whose `saved` gave `saved`."""
        settings, tensors = saved
        encoder = SchemaEncoder.from_dict(settings["columns"])
        mixed = storage.restored(lambda: MixedParts(encoder), storage.under("mixed.", tensors))
        preset, fitted = restored_parts(saved, encoder.coordinates, device)
        return cls(encoder, preset, fitted, device, mixed.requires_grad_(False))

    @property
    def schema(self) -> Schema:
        return self.encoder.schema

    def saved(self) -> Saved:
        settings, tensors = super().saved()
        return settings, tensors | self.mixed.state_dict(prefix="mixed.")

    def encoder_for(self, schema: Schema) -> SchemaEncoder:
        return self.encoder.for_schema(schema)

    def assembled(self, encoder: SchemaEncoder, density: Density, codes: Array, z: Array) -> Task:
        return MixedTask(encoder, density, codes, z, self.device, self.mixed)

    def _encoded(
        self, schema: Schema, codes: Array, rng: np.random.Generator
    ) -> tuple[SchemaEncoder, Array]:
        encoder = self.encoder_for(schema).for_task(codes)
        return encoder, self.mixed.effects.fill(encoder, codes, rng)


@dataclass
class MixedTask(Task):
    """Samples and scores through `joint`, which keeps the bounds and rules."""

    encoder: SchemaEncoder
    mixed: MixedParts

    def score(self, codes: Array, paths: int = 0, seed: int = 0) -> tuple[Array, Array]:
        return likelihood.log_prob(self.joint, codes, paths, generator(seed) if paths else None)

    def _joint(self) -> Joint:
        encoder = self.encoder
        inputs = _classifier_inputs(
            encoder, self.density, self.codes, self.coordinates, self.device
        )
        levels = TaskCategories(self.mixed.categories.to(self.device), encoder.discrete, inputs)
        return Joint(encoder, self.density, levels, self.device)

    def _draw(self, n: int, method: str, seed: int) -> Array:
        return sampling.sample(self.joint, n, generator(seed), method)


def _classifier_inputs(
    encoder: SchemaEncoder, density: Density, codes: Array, z: Array, device: torch.device
) -> Inputs:
    """What the classifiers read of `codes` (n, columns) and their coordinates `z` (n, d)."""
    warp, _ = density.split_warp()
    x = torch.cat([warped(warp, part, device) for part in np.split(z, range(CHUNK, len(z), CHUNK))])
    filled = np.zeros(z.shape, np.float32)
    filled[:, : len(encoder.varying)] = np.isnan(codes[:, [c.index for c in encoder.varying]])
    return Inputs(
        x.clamp(-REACH, REACH).float(),
        torch.as_tensor(filled, device=device),
        torch.as_tensor(encoder.levels(codes), device=device),
    )
