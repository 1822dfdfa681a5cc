"""The time of `log_prob` on `letter`, with and without a task's drift and diffusion networks."""

import numpy as np

import metagen
from experiments.common import harness
from experiments.common.fewshot import fitted
from experiments.common.harness import typical

FINE_STEPS = 64  # of the ODE, for the reference values


def run(quick: bool) -> harness.Outcome:
    """Score 500 rows. With networks, also compare with a far finer solution of the ODE."""
    train, test = metagen.datasets.load("letter").split(test=0.25, seed=0)
    prior, rng = fitted(train, 2 if quick else None), np.random.default_rng(0)
    rows = rng.permutation(next(iter(test.values())))
    queries, steps = (rows[-3:], 2) if quick else (rows[-500:], 300)
    numbers = {}
    for shots, length in ((20, None), (20, steps), (200, None), (200, steps))[: 2 if quick else 4]:
        model = prior.adapt(rows[:shots], length)
        scores, seconds = typical(5, model.log_prob, queries)
        found = numbers[f"{shots} rows, steps={length}"] = {"seconds": seconds}
        if model.density.networks is not None:
            model.density.networks.ode_steps = FINE_STEPS
            errors = np.abs(scores - model.log_prob(queries))
            found |= {"mean_error": errors.mean(), "largest_error": errors.max()}
    return numbers, None


if __name__ == "__main__":
    harness.main("density_speed", run)
