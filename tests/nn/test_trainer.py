"""The training loop's guards, and a fit that stops and goes on."""

import math

import numpy as np
import pytest
import torch

from metagen import InputError, MetagenWarning, MetaPrior
from metagen.nn.layers import mlp
from metagen.nn.trainer import Stage, Trainer
from metagen.stochastic.seeding import generator


def trained(loss, validate=None):
    """One bias, from 0, after up to 600 steps on `loss(bias, step)`."""
    network = mlp([1, 1], generator(0))
    stage = Stage(
        "bias",
        600,
        lambda live: torch.optim.SGD(live.parameters(), 0.1),
        lambda live, step, rng: [loss(live[0].bias.sum(), step)],
        validate and (lambda live: validate(float(live[0].bias))),
        anneal=False,
    )
    Trainer(0).run(network, stage)
    return float(network[0].bias.detach())


@pytest.mark.parametrize(
    "fault", [lambda b: b * math.nan, lambda b: b + math.inf, lambda b: (b - b.detach()).sqrt()]
)
def test_a_loss_or_a_gradient_that_is_not_finite_never_reaches_the_weights(fault):
    with pytest.warns(MetagenWarning, match="200 of the 600 steps"):
        bias = trained(lambda b, step: (b - 3) ** 2 if step % 3 else fault(b))
    assert bias == pytest.approx(3)
    with pytest.raises(InputError, match="no finite loss"):
        trained(lambda b, step: fault(b))


def test_training_stops_early_and_keeps_the_best_weights():
    steps = []
    bias = trained(lambda b, step: steps.append(step) or -b, validate=lambda b: abs(b - 10))
    assert bias == pytest.approx(10, abs=1e-3) and len(steps) == 300


def test_a_resumed_fit_equals_an_unbroken_one(visits, rows, tmp_path, monkeypatch):
    def fit(steps=300, **options):
        return MetaPrior(steps=steps, progress=False).fit(visits, "patient", **options)

    step, path = Trainer._step, tmp_path / "state"

    def interrupted(self, network, stage, optimiser, place):
        if place == 55:
            raise KeyboardInterrupt
        return step(self, network, stage, optimiser, place)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "_step", interrupted)
        fit(checkpoint=path)
    with pytest.raises(InputError, match="other steps"):
        fit(301, checkpoint=path, resume=True)
    resumed = fit(checkpoint=path, resume=True)
    np.testing.assert_array_equal(resumed.log_prob(rows), fit().log_prob(rows))
