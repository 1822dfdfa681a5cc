"""Whole paths of the numbers, given what is known of a record."""

from functools import cache

import torch
from torch import Tensor

from metagen.generative.records.dynamics import PARTS, Dynamics, Tails, learned
from metagen.generative.records.kalman import Filtered, advance, hindsight
from metagen.stochastic.seeding import generator, normal, permutation

EVEN_DIMENSIONS = 512  # of one Sobol sequence; a longer path takes it again, in another order


def deviations(
    dynamics: Dynamics, filtered: Filtered, wanted: Tensor, draws: int, rng: torch.Generator | None
) -> Tensor:
    """Draw how far the `wanted` cells lie from the smoother's mean, in typical steps.

    A path is simulated as the filter would see it, one innovation after another. Up to a record's
    last known number, the drift and the scale are the filter's, and the smoother takes out what
    the known cells would have explained (Durbin and Koopman's simulation smoother). After it, each
    path has its own drift and scale, so a forecast follows the nonlinear equation.

    Args:
        dynamics: The equation.
        filtered: Its pass over the known cells.
        wanted: Marks some empty cells, (records, length, numbers).
        draws: The number of paths.
        rng: Draws independent paths. With None they are evenly spread, and always the same.

    Returns:
        Shape (wanted cells, draws), in float32 and in the order of `wanted.nonzero()`.
    """
    records, _, d = wanted.shape
    steps = filtered.steps
    informed = filtered.known.flip(1).cumsum(1).flip(1).sum(-1, keepdim=True) > 0
    drawn = (wanted | ~informed).to(filtered.known)
    bridging = bool((wanted & informed).any())  # Else the known cells have nothing to take out.
    seen = torch.maximum(filtered.known, drawn)
    first = int(drawn.any(-1).any(0).int().argmax())
    tails = Tails(*(part.float() for part in dynamics.tails()))
    gains = [gain.float()[:, :, None] for gain in dynamics.gains(seen)]

    covariance = steps.first.expand(records, -1, -1)
    error = torch.zeros(records, draws, PARTS * d, device=wanted.device, dtype=torch.float32)
    volatility = error[..., :d].clone()
    simulated, innovations = [], []
    for k, place in enumerate(filtered.places):
        transition = steps.transition[k]
        covariance, update = advance(
            covariance, steps, k, place.log_scale, seen[:, k], filtered.blur[:, k]
        )
        if k < first:
            continue
        free = ~informed[:, k, None]
        noise = (
            _even(draws, k, d).to(error) if rng is None else normal(volatility.shape, error, rng)
        )
        if not bridging and not free.all():  # Those records' paths have not begun.
            noise = noise * free
        innovation = tails.innovation(noise)
        accepted = torch.lerp(innovation, noise, tails.doubt * free)
        moved = error @ transition.mT.float()
        if k and free.any():
            last = filtered.places[k - 1]
            own = last.volatility[:, None].float() + volatility
            given = (filtered.trend[:, k - 1], filtered.context[:, k], steps.elapsed[:, k])
            drift, log_scale = dynamics.controls(
                last.state[:, None].float() + error, own, *(g[:, None].float() for g in given)
            )
            if drift is not None and place.drift is not None:
                moved[..., :d] += (drift - place.drift[:, None].float()) * free
            ratio = ((log_scale - place.log_scale[:, None].float()) * free).exp()
            innovation = innovation * ratio
            accepted = accepted * ratio
            counted, *rates = (gain[:, k] for gain in gains)
            volatility = volatility + learned(own, noise, counted * free, *rates) - own
        row = moved[..., :d] + innovation @ update.factor.mT.float()
        error = moved + accepted @ update.gain.float()
        simulated.append(row)
        if bridging and informed[:, k].any():
            innovations.append(row @ place.update.whiten.mT.float())
            error -= innovations[-1] @ place.update.gain.float()
    if innovations:
        for row, shift in zip(simulated, hindsight(filtered, innovations, first), strict=False):
            row -= shift
    return torch.stack(simulated, 1).mT[wanted[:, first:]]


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
    ranks = points.argsort(0).argsort(0)
    return torch.special.ndtri((ranks.double() + 0.5) / draws).float()
