"""The Kalman filter and smoother of `Dynamics`.

The networks and the volatility read only what the filter has seen, so given the past each step is
linear, and the product of the one-step laws is a proper density of the record.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from metagen.generative.records.dynamics import PARTS, Dynamics, Steps, learned


class Evidence(NamedTuple):
    """What is known of a grid's numbers.

    Attributes:
        times: Shape (records, length).
        covariates: Each record's standardised features.
        values: The coordinates, (records, length, numbers), with NaN for an empty cell.
        blur: The variance that each value's rounding adds.
        nodes: Marks the places that end a step, as in `Grid`. With None, all do.
    """

    times: Tensor
    covariates: Tensor
    values: Tensor
    blur: Tensor
    nodes: Tensor | None = None


class Spans(NamedTuple):
    """How far each record goes, (records,).

    Attributes:
        lengths: They must not rise, as a record leaves the batch where it ends.
        cuts: From this place on its rows are scored but not learned from, so they are forecasts.
    """

    lengths: Tensor
    cuts: Tensor


class Update(NamedTuple):
    """One row's effect on the state's covariance.

    Attributes:
        cross: The covariance of the row with the state, (..., numbers, state).
        row: The row's own covariance, (..., numbers, numbers).
        factor: The Cholesky factor for the known cells, with ones for the others.
        whiten: Its inverse, with zeros for the others.
        gain: What each whitened innovation adds to the state, (..., numbers, state).
    """

    cross: Tensor
    row: Tensor
    factor: Tensor
    whiten: Tensor
    gain: Tensor


class Place(NamedTuple):
    """What the filter knew at one place of a grid, each (records, ...).

    Attributes:
        expected: The row's mean, given the rows before it.
        drift: What the drift network adds in the whole step that the place lies in.
        log_scale: The log of the noise's scale in the step.
        normal: The normal scores of the innovations.
        accepted: The innovations as the state took them, whitened.
        state: The state's mean after the row.
        volatility: The log of the task's own scale after the row.
    """

    expected: Tensor
    drift: Tensor | None
    log_scale: Tensor
    normal: Tensor
    accepted: Tensor
    state: Tensor
    volatility: Tensor
    update: Update


class Filtered(NamedTuple):
    """A pass of the filter. Its numbers are departures from the `trend`, in typical steps."""

    places: list[Place]
    steps: Steps
    trend: Tensor
    context: Tensor
    known: Tensor
    blur: Tensor

    def stacked(self, name: str) -> Tensor:
        """One attribute of every `Place`, (records, length, ...)."""
        return torch.stack([getattr(place, name) for place in self.places], 1)


def run_filter(dynamics: Dynamics, evidence: Evidence, spans: Spans | None = None) -> Filtered:
    """Pass forwards through the records: through all their places, or as far as their `spans`."""
    records, length = evidence.times.shape
    spans = spans or Spans(*torch.full((2, records), length))
    inside = spans.lengths > torch.arange(length)[:, None]
    active = inside.sum(1).tolist()
    d = dynamics.numbers
    unit = dynamics.trend.unit
    trend = dynamics.trend(evidence.times, evidence.covariates)
    context = dynamics.context(evidence.times, evidence.covariates)
    nodes = evidence.nodes
    if nodes is None:
        nodes = torch.ones_like(evidence.times, dtype=torch.bool)
    whole_steps = bool(nodes.all())
    entry_scale = trend.new_zeros(records, d)
    if not whole_steps:
        entry = torch.arange(records, device=nodes.device), nodes.int().argmax(1)
        entry_scale = dynamics.usual_scale(trend[entry], context[entry])
    steps = dynamics.steps(evidence.times, nodes, active, entry_scale)
    tails = dynamics.tails()
    known = (~evidence.values.isnan()).to(trend)
    departures = (evidence.values.nan_to_num() - trend) / unit
    blur = evidence.blur / unit.square()

    state = trend.new_zeros(len(trend), PARTS * d)
    volatility = trend.new_zeros(len(trend), d)
    covariance = steps.first.expand(len(trend), -1, -1)
    drift = None
    log_scale = volatility
    places: list[Place] = []
    heeded = (spans.cuts[:, None] > torch.arange(length)).to(trend)[..., None]
    # Split once, a tensor costs one node of the graph, where each index would copy it whole.
    parts = [departures, known, blur, heeded, steps.nodes.roll(1, 1), steps.share]
    parts += [trend.roll(1, 1), context.take_along_dim(steps.closing, 1), steps.elapsed]
    parts += dynamics.gains(known * heeded)
    packed = (part.swapaxes(0, 1)[inside.to(trend.device)].split(active) for part in parts)
    for k, given in enumerate(zip(*packed, strict=True)):
        row, seen, rounding, heed, begins, share, last_trend, features, elapsed, *gains = given
        if len(row) < len(state):
            state, volatility, covariance = (x[: len(row)] for x in (state, volatility, covariance))
        transition = steps.transition[k]
        if k:
            controls = dynamics.controls(state, volatility, last_trend, features, elapsed)
            drift, log_scale = controls if whole_steps else kept(begins, controls, drift, log_scale)
            state = (transition * state[:, None]).sum(-1)
            if drift is not None:
                state = state + torch.nn.functional.pad(drift * share, (0, (PARTS - 1) * d))
        covariance, update = advance(covariance, steps, k, log_scale, seen, rounding, heed)
        expected = state[:, :d]
        innovation = (update.whiten * (row - expected)[:, None]).sum(-1)
        normal = tails.normal(innovation)
        accepted = torch.lerp(innovation, normal, tails.doubt)
        state = state + (accepted[..., None] * update.gain).sum(1)
        volatility = learned(volatility, normal, *gains)
        places.append(
            Place(expected, drift, log_scale, normal, accepted, state, volatility, update)
        )
    return Filtered(places, steps, trend, context, known, blur)


def kept(
    begins: Tensor, controls: tuple[Tensor | None, Tensor], drift: Tensor | None, log_scale: Tensor
) -> tuple[Tensor | None, Tensor]:
    """The new `controls` where a step `begins`, and else the step's `drift` and `log_scale`."""
    new_drift, new_scale = controls
    if new_drift is not None:
        new_drift = new_drift.where(begins, 0 if drift is None else drift)
    return new_drift, new_scale.where(begins, log_scale)


def advance(
    covariance: Tensor,
    steps: Steps,
    place: int,
    log_scale: Tensor,
    known: Tensor,
    blur: Tensor,
    heeded: Tensor | None = None,
) -> tuple[Tensor, Update]:
    """Carry the state's covariance through one step, and condition it on the `known` cells."""
    records, d = known.shape
    scales = (log_scale[:, :, None] + log_scale[:, None]).exp()
    noise = steps.noise[place].view(records, PARTS, d, PARTS, d) * scales.view(records, 1, d, 1, d)
    transition = steps.transition[place]
    covariance = torch.baddbmm(noise.view_as(covariance), transition.bmm(covariance), transition.mT)
    cross = covariance[:, :d]
    row = torch.addcmul(cross[..., :d], steps.error, scales)
    both = known[:, :, None] * known[:, None]
    # Cholesky's failure shows as NaN, and the trainer skips such a step.
    factor = torch.linalg.cholesky_ex(row * both + torch.diag_embed(1 - known + blur)).L
    whiten = torch.linalg.solve_triangular(factor, torch.diag_embed(known), upper=False)
    gain = (whiten if heeded is None else whiten * heeded[..., None]).bmm(cross)
    covariance = torch.baddbmm(covariance, gain.mT, gain, alpha=-1)
    if not covariance.requires_grad:  # Rounding would part the two halves over a long record.
        covariance = (covariance + covariance.mT) / 2
    return covariance, Update(cross, row, factor, whiten, gain)


def log_likelihood(dynamics: Dynamics, evidence: Evidence, spans: Spans) -> Tensor:
    """The log density of all the known coordinates, in typical steps, each given its past."""
    filtered = run_filter(dynamics, evidence, spans)
    places = filtered.places
    normal = torch.cat([place.normal for place in places])
    pivots = torch.cat([place.update.factor for place in places]).diagonal(dim1=1, dim2=2)
    known = torch.cat([filtered.known[: len(place.normal), k] for k, place in enumerate(places)])
    return ((dynamics.tails().log_density(normal) - pivots.log()) * known).sum()


def hindsight(filtered: Filtered, innovations: list[Tensor], first: int = 0) -> list[Tensor]:
    """What the innovations at and after each place add to the mean of its empty cells.

    This is the backward recursion of Durbin and Koopman, Time Series Analysis by State Space
    Methods, which inverts no covariance of the state.

    Args:
        filtered: Gives the gains.
        innovations: Whitened, each (records, draws, numbers), for the places from `first` on.
        first: The earliest place.
    """
    d = filtered.known.shape[-1]
    pull = innovations[0].new_zeros(*innovations[0].shape[:2], PARTS * d)
    shifts = []
    for k, innovation in reversed(list(enumerate(innovations, first))):
        cross, row, _, whiten, gain = (m.to(pull) for m in filtered.places[k].update)
        weights = (innovation - pull @ gain.mT) @ whiten
        shifts.append(weights @ row + pull @ cross.mT)
        pull[..., :d] += weights
        pull = pull @ filtered.steps.transition[k].to(pull)
    return shifts[::-1]


def smoothed(filtered: Filtered) -> tuple[Tensor, Tensor]:
    """The mean and covariance of each row's empty cells, given its record's known ones.

    Returns:
        Shapes (records, length, numbers) and (records, length, numbers, numbers), in typical steps
        from the trend. What they hold for known cells means nothing.
    """
    d = filtered.known.shape[-1]
    shifts = hindsight(filtered, [place.accepted[:, None] for place in filtered.places])
    mean = filtered.stacked("expected") + torch.cat(shifts, 1)
    precision = mean.new_zeros(len(mean), PARTS * d, PARTS * d)
    covariances = []
    unknown_from = int((filtered.known.any(2).any(0).flip(0).cumsum(0) > 0).sum())
    for k in reversed(range(mean.shape[1])):
        cross, row, _, whiten, gain = filtered.places[k].update
        if k >= unknown_from:  # Hindsight adds nothing to a forecast.
            covariances.append(row)
            continue
        explained = whiten @ row
        remaining = cross - explained.mT @ gain
        covariances.append(row - explained.mT @ explained - remaining @ precision @ remaining.mT)
        transition = filtered.steps.transition[k]
        seen = whiten @ transition[:, :d]
        passed = transition - gain.mT @ seen
        precision = seen.mT @ seen + passed.mT @ precision @ passed
    return mean, torch.stack(covariances[::-1], 1)
