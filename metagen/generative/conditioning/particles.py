"""Weighted draws of rows' unknown cells, under the model's own density."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from metagen.generative.conditioning.evidence import SOLVED, Evidence
from metagen.generative.conditioning.proposal import Proposal
from metagen.generative.law import Array
from metagen.generative.mixed.joint import Joint, warped
from metagen.stochastic.girsanov import effective_sample_size


@dataclass(frozen=True)
class Particles:
    """For each of n rows, draws of the whole row that agree with its evidence.

    Args:
        x: The coordinates, (n, draws, d).
        levels: (n, draws, discrete).
        log_target: The log density of `x` and the known levels, (n, draws).
        log_joint: The proposal's log density, by component, (n, K, draws).
        violation: By how much each draw misses the rules and the bounds of computed cells.
    """

    evidence: Evidence
    proposal: Proposal
    x: Tensor
    levels: Tensor
    log_target: Tensor
    log_joint: Tensor
    violation: Tensor

    @classmethod
    def draw(
        cls, joint: Joint, evidence: Evidence, proposal: Proposal, uniform: Tensor
    ) -> "Particles":
        """Draw by `uniform` numbers (n, draws, `uniform_width`), for rows of one pattern."""
        n, draws, _ = uniform.shape
        m = proposal.free.shape[1]
        free = proposal.sample(uniform[..., : 1 + m])
        x = evidence.centre[:, None].repeat(1, draws, 1)
        x.scatter_(2, proposal.free[:, None].expand_as(free), free)
        levels = evidence.levels[:, None].expand(-1, draws, -1)
        columns = evidence.levels.shape[1]
        log_target = x.new_zeros(n, draws)
        for_levels = uniform[..., 1 + m :].flatten(0, 1)
        if solved := (evidence.roles[0] == SOLVED).nonzero()[:, 0].tolist():
            # An equality may hold a task's constant, which is then drawn first.
            guess = joint.categories.draw(x.flatten(0, 1), levels.flatten(0, 1), for_levels)[0]
            codes = _codes(joint, evidence, x, guess.view_as(levels)).reshape(n * draws, -1)
            cells = joint.encoder.cells(codes, codes)
            start, end = (
                warped(joint.warp, e, x.device).view_as(x)[..., solved] for e in cells[:2]
            )
            x[..., solved] = torch.lerp(start, end, uniform[..., 1 + m + columns :])
            log_size = x.new_tensor(cells.log_size).view_as(x)[..., solved]
            log_target += ((end - start).log() - log_size).sum(-1)
        if m or solved:
            log_target += joint.log_density(x)
        else:
            log_target += joint.density.log_prob(x[:, 0])[:, None]
        chosen, log_chance = joint.categories.draw(
            x.flatten(0, 1), levels.flatten(0, 1), for_levels
        )
        levels = chosen.view_as(levels)
        log_target = log_target + log_chance.view(n, draws)
        violation = _violation(joint, evidence, x, levels)
        return cls(evidence, proposal, x, levels, log_target, proposal.log_joint(free), violation)

    def __getitem__(self, index: Any) -> "Particles":
        return Particles(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def log_weights(self) -> Tensor:
        """Log importance weights (n, draws). Their mean is the density of the evidence."""
        ratio = self.log_target - self.log_joint.logsumexp(1) + self.evidence.log_scale[:, None]
        return ratio.masked_fill((self.violation > 0) | ratio.isnan(), -torch.inf)

    @property
    def log_evidence(self) -> Tensor:
        """The log density (n,) of what is known of each row."""
        return self.log_weights.logsumexp(-1) - math.log(self.x.shape[1])

    @property
    def effective_size(self) -> Tensor:
        """How many independent draws (n,) each row's are worth."""
        weights = self.log_weights.softmax(-1)
        return effective_sample_size(weights.sum(-1), weights.square().sum(-1)).nan_to_num()

    @property
    def weights(self) -> Tensor:
        """The weights, summing to 1 in each row. With no valid draw, the nearest one has it all."""
        weights = self.log_weights.softmax(-1)
        nearest = (-1e30 * self.violation.argsort().argsort().to(weights)).softmax(-1)
        return torch.where(weights.isnan(), nearest, weights)

    def refitted(self) -> Proposal:
        """A better proposal. Draws that break a rule count for less the more they break it."""
        worst = self.violation.amax(-1, keepdim=True).clamp_min(1e-300)
        penalty = 1e3 * ((self.violation > 0) + self.violation / worst)
        free = self.x.gather(2, self.proposal.free[:, None].expand(-1, self.x.shape[1], -1))
        ratio = self.log_target - self.log_joint.logsumexp(1)
        return self.proposal.refitted(free, self.log_joint, ratio - penalty)

    def reweighted(self, joint: Joint, picks: Tensor) -> "Particles":
        """Weigh by `joint` the draws at `picks` (n, count), resampled under `joint.plain`."""
        x, levels = self.pick(picks)
        log_target = self.log_target.gather(1, picks)
        log_proposal = log_target - (self.log_evidence - self.evidence.log_scale)[:, None]
        log_target = log_target + joint.log_density(x) - joint.plain.log_density(x)
        parts = x, levels, log_target, log_proposal[:, None], self.violation.gather(1, picks)
        return Particles(self.evidence, self.proposal, *parts)

    def pick(self, picks: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates and levels of each row's draws at the places `picks` (n, count)."""
        rows = torch.arange(len(picks), device=picks.device)[:, None]
        return self.x[rows, picks], self.levels[rows, picks]

    def codes(self, joint: Joint, picks: Tensor | None = None) -> Array:
        """The draws, or those at `picks` (n, count), as codes (n, draws, columns)."""
        chosen = (self.x, self.levels) if picks is None else self.pick(picks)
        return _codes(joint, self.evidence, *chosen)


def uniform_width(evidence: Evidence) -> int:
    """How many uniform numbers one draw takes: a component, the coordinates and the levels."""
    return 1 + int(evidence.roles[0].count_nonzero()) + evidence.levels.shape[1]


def _codes(joint: Joint, evidence: Evidence, x: Tensor, levels: Tensor) -> Array:
    codes = joint.decode(x, levels).clip(evidence.low[:, None], evidence.high[:, None])
    np.copyto(codes, evidence.low[:, None], where=~evidence.unknown[:, None])
    return joint.encoder.constraints.eliminate(evidence.unknown[0]).apply(codes)


def _violation(joint: Joint, evidence: Evidence, x: Tensor, levels: Tensor) -> Tensor:
    """A rule whose cells are all known is waived: no draw can mend it."""
    constraints = joint.encoder.constraints
    violation = x.new_zeros(x.shape[:2])
    active = evidence.unknown @ (constraints.matrix != 0).T
    if len(rows := np.flatnonzero(active.any(1))):
        evidence = evidence[rows]
        codes = _codes(joint, evidence, x[rows], levels[rows])
        beyond = np.abs(codes - codes.clip(evidence.low[:, None], evidence.high[:, None]))
        beyond *= beyond > 1e-9 * np.abs(codes).max(-1, keepdims=True) * constraints.equal.any()
        excess = (constraints.excess(codes) * active[rows, None]).sum(-1) + beyond.sum(-1)
        violation[rows] = x.new_tensor(excess)
    return violation
