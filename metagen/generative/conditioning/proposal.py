"""Each row's proposal: a mixture that draws the unknown coordinates within their intervals."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from metagen.generative.conditioning.evidence import INTERVAL, OPEN, POINT, Evidence
from metagen.generative.mixture import Mixture

LOGISTIC = 0.6  # the scale of a logistic that covers a standard normal
DOF = 20.0  # of the Student-t that the surrogate's components are read as


@dataclass(frozen=True)
class Proposal:
    """A mixture of K laws over each of n rows' m free coordinates.

    A component is mean + scale_tril @ noise. The noise is logistic, for its tails, and is truncated
    one coordinate after another so that the draw stays in its box, as in the simulator of Geweke,
    Hajivassiliou and Keane.

    Args:
        free: Which coordinates these are, (n, m).
        start: The box's lower corner, (n, m).
        end: Its upper corner.
        logits: The components' log weights, (n, K).
        means: (n, K, m).
        scale_tril: (n, K, m, m).
    """

    free: Tensor
    start: Tensor
    end: Tensor
    logits: Tensor
    means: Tensor
    scale_tril: Tensor

    @classmethod
    def of(cls, surrogate: Mixture, evidence: Evidence) -> "Proposal":
        """Condition `surrogate` on rows that all have equally many points and free coordinates."""
        roles = evidence.roles
        p = int((roles[0] == POINT).sum())
        m = int(((roles == INTERVAL) | (roles == OPEN))[0].sum())
        width = (evidence.end - evidence.start).clamp_max(1e3)
        order = (roles * 1e4 + width).argsort(dim=1, stable=True)[:, : p + m]
        covariances = surrogate.covariances[:, order[..., None], order[:, None]].movedim(0, 1)
        root = torch.linalg.cholesky(covariances)
        means = surrogate.means[:, order].movedim(0, 1)
        offsets = evidence.centre.gather(1, order[:, :p])[:, None] - means[..., :p]
        noise = torch.linalg.solve_triangular(root[..., :p, :p], offsets[..., None], upper=False)
        distance = DOF + noise.square().sum((-2, -1))
        log_dets = root.diagonal(0, -2, -1)[..., :p].log().sum(-1)
        proposal = cls(
            order[:, p:],
            evidence.start.gather(1, order[:, p:]),
            evidence.end.gather(1, order[:, p:]),
            surrogate.logits - log_dets - (DOF + p) / 2 * distance.log(),
            means[..., p:] + (root[..., p:, :p] @ noise)[..., 0],
            root[..., p:, p:] * (distance / (DOF + p)).sqrt()[..., None, None],
        )
        # A component counts as far as the box holds its mass, judged along its median path.
        each = torch.arange(means.shape[1], device=means.device).expand(len(means), -1)
        path = proposal._walk(each, torch.full_like(proposal.means, 0.5))
        log_mass = proposal._terms(path)[1].diagonal(0, -2, -1)
        return replace(proposal, logits=(proposal.logits + log_mass).log_softmax(-1))

    def __getitem__(self, index: Any) -> "Proposal":
        return Proposal(*(getattr(self, field.name)[index] for field in fields(self)))

    def sample(self, uniform: Tensor) -> Tensor:
        """Turn uniform numbers (n, draws, 1 + m) into draws (n, draws, m)."""
        ladder = self.logits.exp().cumsum(-1)[:, :-1].contiguous()
        return self._walk(
            torch.searchsorted(ladder, uniform[..., 0].contiguous()), uniform[..., 1:]
        )

    def log_joint(self, x: Tensor) -> Tensor:
        """log(weight · density) of each component, (n, K, draws), at `x` (n, draws, m)."""
        log_density, log_mass = self._terms(x)
        return self.logits[..., None] + log_density - log_mass

    def refitted(self, x: Tensor, log_joint: Tensor, log_weights: Tensor) -> "Proposal":
        """One step of mixture population Monte Carlo (Cappé et al., 2008) on weighted draws.

        The weights are tempered until enough draws count, so a distant target is neared by degrees.
        """
        m = x.shape[-1]
        powers = 0.5 ** torch.arange(24, device=x.device)[:, None]
        tempered = (powers * log_weights[:, None].nan_to_num(-1e30, 0, -1e30)).softmax(-1)
        sizes = 1 / tempered.square().sum(-1)
        first = (sizes < x.shape[1] / 10).sum(-1).clamp_max(len(powers) - 1)
        rows = torch.arange(len(x), device=x.device)
        shares = log_joint.softmax(1) * (tempered[rows, first] * sizes[rows, first, None])[:, None]
        counts = shares.sum(-1, keepdim=True)
        means = (shares @ x + self.means / 2) / (counts + 1 / 2)
        offsets = (x[:, None] - means[:, :, None]) * shares.sqrt()[..., None]
        old = self.scale_tril @ self.scale_tril.mT
        covariances = (offsets.mT @ offsets + (m + 1) * old) / (counts[..., None] + m + 1)
        root, failed = torch.linalg.cholesky_ex(covariances)
        weights = 0.9 * counts[..., 0] / counts.sum(1) + 0.1 * self.logits.exp()
        root = torch.where(failed[..., None, None] > 0, self.scale_tril, root)
        return replace(self, logits=weights.log(), means=means, scale_tril=root)

    def _walk(self, components: Tensor, uniform: Tensor) -> Tensor:
        """Draw from the given `components` (n, draws), one coordinate at a time."""
        rows = torch.arange(len(components), device=components.device)[:, None]
        x = self.means[rows, components]
        noise = torch.zeros_like(uniform)
        for j in range(x.shape[-1]):
            row = LOGISTIC * self.scale_tril[:, :, j, : j + 1][rows, components]
            centre = x[..., j] + (row[..., :j] * noise[..., :j]).sum(-1)
            u = uniform[..., j]
            start = self.start[:, j, None]
            end = self.end[:, j, None]
            a, b = (((edge - centre) / row[..., j]).clamp(-600, 600) for edge in (start, end))
            odds = torch.lerp(a.sigmoid(), b.sigmoid(), u) / torch.lerp(
                (-a).sigmoid(), (-b).sigmoid(), u
            )
            x[..., j] = (centre + row[..., j] * odds.log()).clamp(start, end)
            noise[..., j] = (x[..., j] - centre) / row[..., j]
        return x

    def _terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's log density at `x` before truncation, and the log mass that is kept."""
        root = LOGISTIC * self.scale_tril
        m = x.shape[-1]
        eye = torch.eye(m, dtype=x.dtype, device=x.device)
        x = x.mT[:, None]
        scales = root.diagonal(0, -2, -1)[..., None]
        inverse = torch.linalg.solve_triangular(root, eye, upper=False)
        noise = (inverse @ (x - self.means[..., None])).float()
        log_density = (2 * logsigmoid(noise) - noise).sum(-2) - scales.log().sum(-2)
        bounded = (self.start.isfinite() | self.end.isfinite()).any(0)
        start, end = (edge[:, None, bounded, None] for edge in (self.start, self.end))
        x = x[:, :, bounded]
        scales = scales[:, :, bounded]
        noise = noise[:, :, bounded]
        # σ(b) − σ(a) = σ(b) σ(−a) (1 − exp(a − b)), which loses no digits in either tail.
        below = (x - start).float()
        above = (end - x).float()
        sharpness = (1 / scales).float()
        ends = logsigmoid(noise + above * sharpness) + logsigmoid(below * sharpness - noise)
        gap = (-torch.expm1((start - end) / scales)).clamp_min(math.ulp(0)).log()
        return log_density, ends.sum(-2) + gap.sum(-2)
