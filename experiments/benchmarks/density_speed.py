"""Exact `log_prob` on `letter`, beside one autograd pass a coordinate through an adaptive ODE."""

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

import metagen
from experiments.common import harness
from experiments.common.fewshot import fitted
from experiments.common.harness import timed, typical
from metagen.generative.presets.default.task_networks import TaskNetworks
from metagen.stochastic.divergence import exact
from metagen.stochastic.seeding import generator

TIMED, TRUSTED = 1e-5, 1e-7  # dopri5's tolerances: for its time, and for its values


@torch.no_grad()
def by_autograd(model: metagen.TaskModel, rows: np.ndarray, tolerance: float) -> np.ndarray:
    """The same density, from the whole velocity and its Jacobian. Fresh networks add nothing."""
    x, log_det = model.encoder.encode(rows)
    density = model.density
    u, shared_log_det = density.transform(torch.from_numpy(x))
    networks = density.networks or TaskNetworks(u.shape[1], generator(0)).double()
    diffusion = networks(density.start)
    horizon = u.new_tensor(diffusion.base.schedule.horizon)

    def field(s: Tensor, state: Tensor) -> Tensor:
        velocity, spread = exact(lambda y: diffusion.velocity(s, y), state[:, :-1])
        return torch.cat([velocity, spread[:, None]], 1)

    start, times = torch.nn.functional.pad(u, (0, 1)), torch.stack([0 * horizon, horizon])
    end = odeint(field, start, times, rtol=tolerance, atol=tolerance)[-1]
    at_end = diffusion.marginal(horizon).log_prob(end[:, :-1])
    return (at_end + end[:, -1] + shared_log_det).numpy() + log_det


def run(quick: bool) -> harness.Outcome:
    """Time both on 500 rows, for a 20-shot model and for ones with networks of their own."""
    train, test = metagen.datasets.load("letter").split(test=0.25, seed=0)
    prior, rng = fitted(train, 2 if quick else None), np.random.default_rng(0)
    rows = rng.permutation(next(iter(test.values())))
    queries, steps = (rows[-3:], 2) if quick else (rows[-500:], 300)
    numbers = {}
    for shots, length in ((20, None), (20, steps), (200, steps))[: 2 if quick else 3]:
        model = prior.adapt(rows[:shots], length)
        ours, seconds = typical(3, model.log_prob, queries)
        slower = timed(by_autograd, model, queries, TIMED)[1]
        reference = by_autograd(model, queries, TRUSTED)
        numbers[f"{shots} rows, steps={length}"] = {
            "seconds": seconds,
            "ratio": slower / seconds,
            "mean_difference": np.abs(ours - reference).mean(),
            "largest_difference": np.abs(ours - reference).max(),
        }
    return numbers, None


if __name__ == "__main__":
    harness.main("density_speed", run)
