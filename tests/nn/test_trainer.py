"""The training loop's guards, and its use step by step."""

import math
import warnings

import pytest
import torch

from metagen import InputError, MetagenWarning
from metagen.nn.layers import mlp
from metagen.nn.trainer import Stage, Trainer, warn_if_cut_short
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


def test_iterating_yields_the_average_of_clipped_and_scheduled_steps():
    network = mlp([1, 1], generator(0))
    stage = Stage(
        "bias",
        3,
        lambda live: torch.optim.SGD(live.parameters(), 1.0),
        lambda live, step, rng: [-100 * live[0].bias.sum()],
        schedule=lambda step, steps: steps - step,
        max_norm=1.0,
        average=lambda step: 1 / (step + 1),
    )
    biases = [float(mean[0].bias) for mean in Trainer(0).iterate(network, stage)]
    assert biases == pytest.approx([0, 3, (3 + 5) / 2, (3 + 5 + 6) / 3])
    assert not network[0].bias.any()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_training_ignores_the_callers_grad_mode(mode):
    with mode():
        assert trained(lambda b, step: (b - 3) ** 2) == pytest.approx(3)
        assert not torch.is_grad_enabled()


def test_a_stage_runs_on_one_thread_and_gives_the_callers_back():
    seen = []

    def failing(bias, step):
        seen.append(torch.get_num_threads())
        raise KeyboardInterrupt

    torch.set_num_threads(2)
    try:
        with pytest.raises(KeyboardInterrupt):
            trained(failing)
        assert (seen, torch.get_num_threads()) == ([1], 2)
    finally:
        torch.set_num_threads(1)


def test_only_steps_that_stop_a_gaining_stage_give_a_warning():
    def outcome(steps):
        stage = Stage(
            "bias",
            steps,
            lambda live: torch.optim.SGD(live.parameters(), 0.1),
            lambda live, step, rng: [-live[0].bias.sum()],
            lambda live: abs(float(live[0].bias) - 10),
        )
        return Trainer(0).run(mlp([1, 1], generator(0)), stage)

    short = outcome(50)
    with pytest.warns(MetagenWarning, match="^steps= cut the fit short: after 50 steps"):
        warn_if_cut_short(50, 1000, [short])
    with warnings.catch_warnings(action="error"):
        warn_if_cut_short(None, 50, [short])
        warn_if_cut_short(50, 50, [short])
        warn_if_cut_short(200, 1000, [outcome(200)])
