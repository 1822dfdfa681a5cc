"""The stochastic differential equation that a family's records follow.

Each number is the family's trend, plus a position, plus measurement error. In units of the
number's typical step and of the family's typical gap,

    d position  = (slope + δ) dt + d transient + s σ₁ dW₁
    d slope     = −b slope dt + s σ₂ dW₂
    d transient = −a transient dt + s σ₃ dW₃

Each W is correlated across the numbers. The drift δ is a network. The scale s is the task's own
volatility, which its past innovations tell, times a second network. The state is laid out as all
the positions, then all the slopes, then all the transients.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from metagen.generative.records.timeline import SHORT_GAP, Timeline
from metagen.generative.records.trend import MEAN_SIZE, Trend, zeros
from metagen.nn.layers import mlp

PARTS = 3  # position, slope and transient
WIDTH = 32
TIME_FEATURES = 6  # networks read the time through as many overlapping ramps
# Beside its network, a number's drift has a ramp in its own value at each of these coordinates.
# A small perceptron starts nearly linear, and would take long to find such a curve.
RAMPS = (-2.25, -1.5, -0.75, 0.0, 0.75, 1.5, 2.25)
RAMP_GAIN = 3.0
MAX_LOG_SCALE = 4.0  # neither a task nor a network scales the noise by more than e⁴
MAX_STATE = 6.0  # networks read a coordinate beyond this as if it were here
MIN_ERROR = 1e-3  # of a typical step: it keeps the filter's matrices positive
MAX_SURPRISE = 4.0  # in normal scores: a wilder innovation raises the volatility no more
CORRELATION_SPREAD = (0.5, 0.2)  # the prior's, for what the noises share and for what each adds
RATE_SPREAD = 1.5  # the prior's, for the log of each rate and size

# Where training starts: standard deviations in typical steps, and rates per typical gap.
START = {
    "walk": 0.4,
    "slope": 0.25,
    "slope_rate": 0.15,
    "transient": 0.5,
    "transient_rate": 0.4,
    "error": 0.35,
    "first_position": 1.0,  # as a share of the trend's `spread`
    "first_slope": 0.25,
    "first_transient": 0.5,
    "tail": 0.4,
    "own_gain": 0.08,
    "common_gain": 0.25,
    "lasting_gain": 0.02,
}


class Steps(NamedTuple):
    """The linear part's exact steps into each place of a grid.

    Attributes:
        transition: For each place, the matrices that carry the state, (records, state, state).
        noise: For each place, the covariances that the step adds, before their scale.
        first: The covariance of the state at a record's first place, (state, state).
        error: The covariance of a measurement, before its scale, (numbers, numbers).
        elapsed: The time for which the drift acts in each place's whole step, (records, length, 1).
        share: The part of that step that lies between the place and the one before it.
        nodes: Marks the places that end a step, (records, length, 1).
        closing: The node that ends each place's step, (records, length, 1).
    """

    transition: tuple[Tensor, ...]
    noise: tuple[Tensor, ...]
    first: Tensor
    error: Tensor
    elapsed: Tensor
    share: Tensor
    nodes: Tensor
    closing: Tensor


class Tails(NamedTuple):
    """The law of a standardised innovation: sinh(κn + skew), shifted and scaled, for a normal n.

    Attributes:
        weight: κ, (numbers,). Near 0 the law is normal.
        skew: Shape (numbers,).
        doubt: How much of an innovation's excess over n the state ignores, from 0 to 1.
        offset: sinh(skew), and `slope`: κ cosh(skew). They make it n itself near 0.
    """

    weight: Tensor
    skew: Tensor
    doubt: Tensor
    offset: Tensor
    slope: Tensor

    def innovation(self, normal: Tensor) -> Tensor:
        """The innovation (..., numbers) at the same quantile as `normal`."""
        stretched = torch.addcmul(self.skew, self.weight, normal).sinh()
        return (stretched - self.offset) / self.slope

    def normal(self, innovation: Tensor) -> Tensor:
        """The inverse of `innovation`."""
        stretched = torch.addcmul(self.offset, self.slope, innovation)
        return (stretched.asinh() - self.skew) / self.weight

    def log_density(self, normal: Tensor) -> Tensor:
        """The log density of the innovation that `normal` stands for."""
        angle = (self.weight * normal + self.skew).abs()
        log_cosh = angle + nn.functional.softplus(-2 * angle) - math.log(2)
        return self.skew.cosh().log() - log_cosh - (normal.square() + math.log(2 * math.pi)) / 2


class Dynamics(nn.Module):
    """The equation's weights.

    Args:
        timeline: The family's.
        numbers: The number of coordinates.
        covariates: The number of features of a task.
        rng: Draws the networks' first weights.

    Attributes:
        networks: The names of those that are in use, of "drift" and "diffusion".
    """

    def __init__(
        self, timeline: Timeline, numbers: int, covariates: int, rng: torch.Generator
    ) -> None:
        super().__init__()
        self.timeline = timeline
        self.numbers = numbers
        self.networks: tuple[str, ...] = ()
        self.trend = Trend(timeline, numbers, covariates)
        self.log_sizes = nn.Parameter(zeros(len(START), numbers))
        self.convergence = nn.Parameter(zeros(numbers))
        self.skew = nn.Parameter(zeros(numbers))
        self.doubt = nn.Parameter(zeros(numbers))
        self.shared_correlation = nn.Parameter(zeros(numbers, numbers))
        self.own_correlations = nn.Parameter(zeros(PARTS + 2, numbers, numbers))
        inputs = (PARTS + 1) * numbers + covariates + TIME_FEATURES + 1
        widths = [inputs, WIDTH, max(numbers, 1)]  # torch warns of a layer with no output.
        self.drift = mlp(widths, rng, nn.Tanh)
        self.ramp_drifts = nn.Parameter(torch.zeros(numbers, len(RAMPS), dtype=torch.float32))
        self.diffusion = mlp(widths, rng, nn.Tanh)

    def linear_weights(self) -> list[nn.Parameter]:
        """All weights but the networks'."""
        own = (w for w in self.parameters(recurse=False) if w is not self.ramp_drifts)
        return [*own, *self.trend.parameters()]

    def network_weights(self) -> list[nn.Parameter]:
        """The weights of the networks that are in use."""
        weights = {
            "diffusion": [*self.diffusion.parameters()],
            "drift": [*self.drift.parameters(), self.ramp_drifts],
        }
        return [weight for name in self.networks for weight in weights[name]]

    def sizes(self) -> dict[str, Tensor]:
        """The present value of everything in `START`, each (numbers,)."""
        values = self.log_sizes.exp() * self.log_sizes.new_tensor([*START.values()])[:, None]
        return dict(zip(START, values, strict=True))

    def tails(self) -> Tails:
        """The law of the innovations."""
        weight = self.sizes()["tail"].tanh()
        skew = self.skew.tanh() * weight
        return Tails(weight, skew, self.doubt.sigmoid(), skew.sinh(), weight * skew.cosh())

    def penalty(self, records: int, rows: int) -> Tensor:
        """Minus the log prior of the linear part, for a family of this size."""
        shared, own = CORRELATION_SPREAD
        squares = (
            self.log_sizes.square().sum() / RATE_SPREAD**2
            + self.shared_correlation.square().sum() / shared**2
            + self.own_correlations[1:].square().sum() / own**2
            + self.own_correlations[0].square().sum()
            + sum(w.square().sum() for w in (self.convergence, self.skew, self.doubt / 2))
        )
        return squares / 2 + self.trend.penalty(records, rows)

    def steps(self, times: Tensor, nodes: Tensor, active: list[int], entry_scale: Tensor) -> Steps:
        """The steps into the places at `times` (records, length), of the first `active` records.

        The `nodes` are those of `Grid`. Before a record's first node, the log of the noise's scale
        is its `entry_scale`, (records, numbers).
        """
        size = self.sizes()
        gaps = times.diff(prepend=times[:, :1]) / self.timeline.unit
        packed = torch.cat([gaps[:count, k] for k, count in enumerate(active)])
        distinct, which = packed.unique(return_inverse=True)
        dt = distinct[:, None].clamp(min=1e-12)  # At 0, a square root has no gradient.
        rate = size["slope_rate"]
        lost = -torch.expm1(-rate * dt)
        fading = torch.expm1(-size["transient_rate"] * dt)
        one = torch.ones_like(lost)
        zero = torch.zeros_like(lost)
        transition = _blocks(
            [[one, lost / rate, fading], [zero, 1 - lost, zero], [zero, zero, 1 + fading]]
        )

        # The slope's noise moves the position too. What it leaves unexplained joins the walk.
        bend = (rate * dt / 2).tanh()
        carried = size["slope"] * lost * bend.sqrt() / rate
        unexplained = (size["slope"] / rate).square() * (2 * rate * dt - 4 * bend).clamp(min=0)
        walk = (size["walk"].square() * dt + unexplained).sqrt()
        slope = size["slope"] * (lost * (2 - lost)).sqrt()
        transient = size["transient"] * (-fading * (2 + fading)).sqrt()
        loads = _blocks([[walk, carried, transient], [zero, slope, zero], [zero, zero, transient]])
        initial, *moving, measuring = self._correlation_factors()
        factor = loads @ torch.block_diag(*moving)

        position = size["first_position"] * self.trend.spread
        slope = size["first_slope"]
        transient = size["first_transient"]
        zero = zero[0]
        converging = self.convergence * slope
        loads = _blocks(
            [[position, zero, transient], [converging, slope, zero], [zero, zero, transient]]
        )
        first = loads @ torch.block_diag(initial, *moving[1:])
        error = (size["error"] + MIN_ERROR)[:, None] * measuring
        first = first @ first.T
        carrying = transition.index_select(0, which)
        noise = (factor @ factor.mT).index_select(0, which)

        places = torch.arange(times.shape[1], device=times.device)
        opening = torch.where(nodes, places, -1).cummax(1).values.roll(1, 1)
        opening[:, 0] = -1
        closing = torch.where(nodes, places, len(places)).flip(1).cummin(1).values.flip(1)
        early = (opening < 0) & (gaps > 0)
        if early.any():
            chosen = torch.cat([early[:count, k] for k, count in enumerate(active)])
            scales = torch.cat([entry_scale[:count] for count in active])[chosen]
            carrying[chosen], noise[chosen] = self._before_entry(packed[chosen], scales, first)
        lengths = times.gather(1, closing) - times.gather(1, opening.clamp(min=0))
        lengths = lengths / self.timeline.unit
        elapsed = lengths.clamp(max=self.timeline.longest / self.timeline.unit)
        share = torch.where(lengths > 0, gaps / lengths, 0)
        layout = (part[..., None] for part in (elapsed, share, nodes, closing))
        return Steps(carrying.split(active), noise.split(active), first, error @ error.T, *layout)

    def _before_entry(
        self, gaps: Tensor, log_scales: Tensor, first: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The transitions and noises of `gaps` (n,) that lie before a record's first node.

        The state's covariance must be `first` at that node, however early a time is asked. So it
        moves there with the equation's noise and slope, and the pull that keeps it stationary.
        """
        size = self.sizes()
        slope = size["slope"] * (2 * size["slope_rate"]).sqrt()
        transient = size["transient"] * (2 * size["transient_rate"]).sqrt()
        zero = torch.zeros_like(slope)
        loads = _blocks(
            [[size["walk"], zero, transient], [zero, slope, zero], [zero, zero, transient]]
        )
        factor = loads @ torch.block_diag(*self._correlation_factors()[1:-1])
        factor = log_scales.exp().repeat(1, PARTS)[..., None] * factor
        precision = first.inverse()
        slopes = slice(self.numbers, 2 * self.numbers)
        carried = torch.zeros_like(first)  # A position follows the slope that it does not explain.
        carried[: self.numbers, slopes] = precision[slopes, slopes].inverse()
        rates = (carried - carried.T - factor @ factor.mT / 2) @ precision
        transition = torch.linalg.matrix_exp(gaps[:, None, None] * rates)
        return transition, first - transition @ first @ transition.mT

    def context(self, times: Tensor, covariates: Tensor) -> Tensor:
        """What networks read of the task and the time, (records, length, features)."""
        progress = (times - self.timeline.knots[0]) / self.timeline.span
        shifts = torch.arange(TIME_FEATURES).to(times)
        phases = (2 * (TIME_FEATURES * progress[..., None] - shifts) - 1).clamp(-1, 1)
        return torch.cat([covariates[:, None].expand(-1, times.shape[1], -1), phases], -1)

    def controls(
        self, state: Tensor, volatility: Tensor, trend: Tensor, context: Tensor, elapsed: Tensor
    ) -> tuple[Tensor | None, Tensor]:
        """How far the drift moves each position in one step, and the log of the noise's scale.

        Args:
            state: Its mean at the step's start, (..., state).
            volatility: The log of the task's own scale, (..., numbers).
            trend: At the step's start, (..., numbers).
            context: At the step's end, (..., features). It is broadcast.
            elapsed: The step's length, (..., 1).
        """
        if not self.networks:
            return None, volatility
        position, motion = state.tensor_split([self.numbers], -1)
        value = torch.addcmul(trend, position, self.trend.unit.to(state))
        known = torch.cat([context, (elapsed + SHORT_GAP).log()], -1).float()
        own = [value.clamp(-MAX_STATE, MAX_STATE), nn.functional.softsign(motion), volatility]
        inputs = torch.cat([torch.cat(own, -1).float(), known.expand(*state.shape[:-1], -1)], -1)
        drift = None
        if "drift" in self.networks:
            own_part = (ramps(inputs[..., : self.numbers]) * self.ramp_drifts).sum(-1)
            drift = elapsed * (self.drift(inputs) + RAMP_GAIN * own_part)
        if "diffusion" in self.networks:
            volatility = volatility + self.diffusion(inputs).clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE)
        return drift, volatility

    def usual_scale(self, trend: Tensor, context: Tensor) -> Tensor:
        """The noise's log scale (..., numbers) in a typical gap, for a task on its `trend`."""
        calm = torch.zeros_like(trend)
        gap = trend.new_ones(*trend.shape[:-1], 1)
        return self.controls(calm.tile(PARTS), calm, trend, context, gap)[1]

    def gains(self, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """How much each innovation tells about the volatility, where `known` (records, length, ·).

        Returns:
            Which innovations count, and the gains for a number's own and for all numbers' mean.
            A first value tells where a task is, and not how it moves. Later ones count for less
            and less, down to a floor that lets a long record change its volatility.
        """
        size = self.sizes()
        seen = known.cumsum(1)
        counted = known * (seen > 1)
        own = 1 / (seen + 1 / size["own_gain"]) + size["lasting_gain"]
        return counted, own, size["common_gain"] / (seen + 2)

    def _correlation_factors(self) -> Tensor:
        """Cholesky factors for the first positions, each part's noise, and measurement error."""
        shared = self.shared_correlation.expand(PARTS + 1, -1, -1)
        below = self.own_correlations + nn.functional.pad(shared, (0, 0, 0, 0, 1, 0))
        factors = below.tril(-1) + torch.eye(self.numbers).to(below)
        return factors / factors.norm(dim=-1, keepdim=True)


def ramps(values: Tensor) -> Tensor:
    """Smooth steps (..., RAMPS) in coordinates (...)."""
    return (2 * (values[..., None] - values.new_tensor(RAMPS))).tanh()


def learned(
    volatility: Tensor, normal: Tensor, counted: Tensor, own: Tensor, common: Tensor
) -> Tensor:
    """The volatility after innovations whose normal scores are `normal`; see `Dynamics.gains`."""
    surprise = (normal.abs().clamp(max=MAX_SURPRISE) / MEAN_SIZE - 1) * counted
    moved = volatility + own * surprise + common * surprise.mean(-1, keepdim=True)
    return moved.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE)


def _blocks(diagonals: list[list[Tensor]]) -> Tensor:
    """The matrices whose blocks are diagonal, from those `diagonals`, each (..., numbers)."""
    stacked = torch.stack([torch.stack(row, -2) for row in diagonals], -3)
    return torch.diag_embed(stacked, dim1=-3, dim2=-1).flatten(-2).flatten(-3, -2)
