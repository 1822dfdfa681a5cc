"""Whole paths of the numbers, given what is known of a record."""

from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from metagen.generative.records.correction import MIN_VARIANCE
from metagen.generative.records.dynamics import PARTS, Dynamics, Tails, learned
from metagen.generative.records.kalman import Filtered, Update, advance, hindsight, kept, smoothed
from metagen.stochastic.seeding import generator, normal, permutation

EVEN_DIMENSIONS = 512  # of one Sobol sequence; a longer path takes it again, in another order

Path = dict[int, Tensor]  # (records, draws, numbers) at each place, from some place to the last


def deviations(
    dynamics: Dynamics,
    filtered: Filtered,
    wanted: Tensor,
    draws: int,
    rng: torch.Generator | None,
    covariances: Tensor | None = None,
) -> Tensor:
    """Draw how far the `wanted` cells lie from the smoother's mean, in typical steps.

    Up to a record's last known number, a path is the linear equation's, with the filter's drift
    and scale, and each cell is then given the innovations' tails. After it, each path has its own
    drift and scale, so a forecast follows the nonlinear equation. In neither part does a cell's
    law depend on which others are wanted.

    Args:
        dynamics: The equation.
        filtered: Its pass over the known cells.
        wanted: Marks some empty cells, (records, length, numbers).
        draws: The number of paths.
        rng: Draws independent paths. With None, each cell's draws are evenly spread and always
            the same, and they need not join into paths.
        covariances: The smoother's, if they are at hand.

    Returns:
        Shape (wanted cells, draws), in float32 and in the order of `wanted.nonzero()`.
    """
    known_later = filtered.known.flip(1).cumsum(1).flip(1) > 0
    free = ~known_later.any(-1, keepdim=True)
    bridged = wanted & ~free
    # A forecast takes its noise from the linear path if it must join other draws.
    if rng is None:
        joined = (bridged & ~known_later).flatten(1).any(1)
    else:
        joined = (bridged | (free & ~filtered.steps.nodes)).flatten(1).any(1)
    result = torch.empty(int(wanted.sum()), draws, device=wanted.device, dtype=torch.float32)
    linear = {}
    if bridged.any() or joined.any():
        linear = _linear_path(filtered, bridged | (free & joined[:, None, None]), draws, rng)
    if bridged.any():
        covariances = smoothed(filtered)[1] if covariances is None else covariances
        variances = covariances.diagonal(dim1=-2, dim2=-1).clamp(min=MIN_VARIANCE)
        spreads = variances.sqrt().float()[..., None]
        scores = _picked(linear, bridged) / spreads[bridged]
        if rng is None:
            scores = _quantiles(scores.argsort(1).argsort(1), draws)
        tails = Tails(*(part.float()[bridged.nonzero()[:, 2], None] for part in dynamics.tails()))
        result[bridged[wanted]] = tails.innovation(scores) * spreads[bridged]
    if (ahead := wanted & free).any():
        noises = _noises(filtered, free, joined, linear, draws, rng)
        result[ahead[wanted]] = _picked(_forecast(dynamics, filtered, free, noises), ahead)
    return result


def _linear_path(
    filtered: Filtered, drawn: Tensor, draws: int, rng: torch.Generator | None
) -> Path:
    """Normal deviations of the `drawn` cells, by Durbin and Koopman's simulation smoother.

    A path is simulated as the filter would see it, one innovation after another, and the smoother
    takes out what the known cells would have explained.
    """
    records, _, d = drawn.shape
    first = _first(drawn)
    error = torch.zeros(records, draws, PARTS * d, device=drawn.device, dtype=torch.float32)
    informed_until = int((filtered.known.any(2).any(0).flip(0).cumsum(0) > 0).sum())
    path = {}
    innovations = []
    for k, update in _updates(filtered, drawn, torch.ones_like(filtered.steps.nodes), first):
        own = filtered.places[k].update
        noise = (
            _even(draws, k, d).to(error) if rng is None else normal((records, draws, d), error, rng)
        )
        moved = error @ filtered.steps.transition[k].mT.float()
        path[k] = moved[..., :d] + noise @ update.factor.mT.float()
        error = moved + noise @ update.gain.float()
        if k < informed_until:
            innovations.append(path[k] @ own.whiten.mT.float())
            error -= innovations[-1] @ own.gain.float()
    if innovations:
        for k, shift in enumerate(hindsight(filtered, innovations, first), first):
            path[k] -= shift
    return path


def _noises(
    filtered: Filtered,
    free: Tensor,
    joined: Tensor,
    linear: Path,
    draws: int,
    rng: torch.Generator | None,
) -> Iterator[tuple[int, Update, Tensor]]:
    """Each place from the first `free` one, its update, and normal scores (records, draws, ·).

    A place's scores are independent of the earlier nodes'. The records marked `joined` take them
    from their `linear` path, which ties a place within a step to its neighbours.
    """
    records, _, d = filtered.known.shape
    nodes = filtered.steps.nodes
    turns = (nodes.cumsum(1) - nodes.long())[..., 0]
    guess = torch.zeros(records, draws, PARTS * d, device=free.device, dtype=torch.float32)
    for k, update in _updates(filtered, free, nodes, _first(free)):
        if rng is None:
            distinct, which = turns[:, k].unique(return_inverse=True)
            noise = torch.stack([_even(draws, turn, d) for turn in distinct.tolist()])
            noise = noise.to(guess)[which]
        else:
            noise = normal((records, draws, d), guess, rng)
        if k in linear:
            guess = guess @ filtered.steps.transition[k].mT.float()
            whitened = (linear[k] - guess[..., :d]) @ update.whiten.mT.float() * free[:, k, None]
            guess = guess + whitened @ update.gain.float()
            noise = whitened.where(joined[:, None, None], noise)
        yield k, update, noise * free[:, k, None]


def _forecast(
    dynamics: Dynamics,
    filtered: Filtered,
    free: Tensor,
    noises: Iterator[tuple[int, Update, Tensor]],
) -> Path:
    """Deviations at the `free` places, each one step on from its path's last node.

    A node's innovation moves the path's state and volatility as a row's would. Its tails are
    skewed and partly ignored, so the law of a path depends on how many nodes it has.
    """
    records, _, d = filtered.known.shape
    steps = filtered.steps
    tails = Tails(*(part.float() for part in dynamics.tails()))
    seen = torch.maximum(filtered.known, (free & steps.nodes).to(filtered.known))
    gains = [gain.float()[:, :, None] for gain in dynamics.gains(seen)]
    context = filtered.context.take_along_dim(steps.closing, 1)

    error = filtered.known.new_zeros(records, 1, PARTS * d, dtype=torch.float32)
    volatility = error[..., :d].clone()
    drift = None
    log_scale = volatility
    path = {}
    for k, update, noise in noises:
        place = filtered.places[k]
        is_free = free[:, k, None]
        moved = error @ steps.transition[k].mT.float()
        ratio: Tensor | float = 1.0
        if k:
            last = filtered.places[k - 1]
            own = last.volatility[:, None].float() + volatility
            given = (filtered.trend[:, k - 1], context[:, k], steps.elapsed[:, k])
            controls = dynamics.controls(
                last.state[:, None].float() + error, own, *(g[:, None].float() for g in given)
            )
            drift, log_scale = kept(steps.nodes[:, k - 1, None], controls, drift, log_scale)
            if drift is not None and place.drift is not None:
                share = steps.share[:, k, None].float() * is_free
                moved[..., :d] += (drift - place.drift[:, None].float()) * share
            ratio = ((log_scale - place.log_scale[:, None].float()) * is_free).exp()
            counted, *rates = (gain[:, k] for gain in gains)
            volatility = volatility + learned(own, noise, counted * is_free, *rates) - own
        innovation = tails.innovation(noise) * is_free
        accepted = torch.lerp(innovation, noise, tails.doubt)
        path[k] = moved[..., :d] + (innovation * ratio) @ update.factor.mT.float()
        error = moved + (accepted * ratio) @ update.gain.float()
        volatility = volatility.expand_as(noise)
    return path


def _updates(
    filtered: Filtered, drawn: Tensor, heeded: Tensor, first: int
) -> Iterator[tuple[int, Update]]:
    """The places from `first` on, with their updates if the `drawn` cells were known too.

    Only the places marked `heeded` (records, length, 1) move the state.
    """
    steps = filtered.steps
    seen = torch.maximum(filtered.known, drawn.to(filtered.known))
    heeded = heeded.to(seen)
    covariance = steps.first.expand(len(seen), -1, -1)
    for k, place in enumerate(filtered.places):
        covariance, update = advance(
            covariance, steps, k, place.log_scale, seen[:, k], filtered.blur[:, k], heeded[:, k]
        )
        if k >= first:
            yield k, update


def _first(cells: Tensor) -> int:
    """The first place at which any record has one of the `cells` (records, length, ·)."""
    return int(cells.any(-1).any(0).int().argmax())


def _picked(path: Path, cells: Tensor) -> Tensor:
    """The draws (n, draws) of the marked `cells` (records, length, numbers)."""
    return torch.stack([*path.values()], 1).mT[cells[:, min(path) :]]


def _even(draws: int, place: int, numbers: int) -> Tensor:
    """Evenly spread normal draws for one place, (draws, numbers)."""
    places = max(EVEN_DIMENSIONS // numbers, 1)
    turn, within = divmod(place, places)
    points = _sobol(draws, places * numbers)[:, within * numbers : (within + 1) * numbers]
    return points[permutation(draws, generator(0, turn))] if turn else points


@cache
def _sobol(draws: int, dimensions: int) -> Tensor:
    """Each dimension holds the same normal quantiles, in the order of a Sobol sequence."""
    points = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0).draw(draws)
    return _quantiles(points.argsort(0).argsort(0), draws)


def _quantiles(ranks: Tensor, draws: int) -> Tensor:
    """The normal quantile in the middle of each of `ranks`, among as many `draws`."""
    return torch.special.ndtri((ranks.double() + 0.5) / draws).float()
