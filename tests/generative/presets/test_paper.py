"""`preset="paper"`."""

import numpy as np
import pytest
import torch
from torch import nn

import metagen
from metagen import InputError
from metagen.generative import Paper
from metagen.stochastic.seeding import generator

FAMILY = metagen.datasets.load("gaussians", tasks=3, rows=20)


def weights(module):
    return nn.utils.parameters_to_vector(module.parameters())


def test_it_has_the_appendixs_settings(fit):
    prior = fit(FAMILY, 0, preset="paper")
    diffusion = prior.network.networks(prior.network.start)
    y = torch.ones(1, 2, dtype=torch.float64)
    assert len(diffusion.start.couplings) == 32 and prior.preset.paths == 75
    assert (diffusion.path_steps, diffusion.sde_steps) == (40, 50)
    assert diffusion.base.schedule.horizon == 0.1 and not diffusion.base.drift(y[0, 0], y).any()


@pytest.mark.parametrize("options", [{}, {"bound": "direct"}, {"meta_drift": True}])
def test_random_times_and_the_grid_agree_in_the_mean(fit, shaken, options):
    network = fit(FAMILY, 0, preset=Paper(meta_prior=False, **options)).network
    networks = shaken(network.networks, 0.15).float()
    rows, start = torch.tensor([[0.5, -1.0]]), network.start.float()

    def draws(grid, count):
        preset, rng = Paper(grid=grid, paths=5, **options), generator(len(count))
        losses = [preset.losses(lambda: networks(start), rows.expand(16, 2), rng) for _ in count]
        return np.array([float(sum(parts).detach()) for parts in losses])

    grid, random = draws(True, range(8)), draws(False, range(40))
    noise = np.sqrt(grid.var() / len(grid) + random.var() / len(random))
    assert abs(grid.mean() - random.mean()) < 4 * noise
    assert abs(grid.mean() + float(start.log_prob(rows))) > 10 * noise  # The drift matters.


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("part", ["meta_prior", "meta_drift", "meta_volatility"])
def test_a_meta_parameter_is_learned_only_if_it_is_on(fit, part, joint):
    preset = Paper(**{"meta_prior": False, part: True}, joint=joint, paths=1)
    before, after = (fit(FAMILY, steps, preset=preset).network for steps in (0, 4))
    moved = {
        name.removeprefix("networks.").split(".")[0]
        for name, weight in after.named_parameters()
        if not weight.equal(before.get_parameter(name))
    }
    assert moved == {{"meta_prior": "start", "meta_volatility": "volatility"}.get(part, part)}


@pytest.mark.parametrize("bound", ["is", "direct"])
def test_adapting_raises_the_bound_and_leaves_the_prior_alone(fit, bound):
    prior = fit(FAMILY, 0, preset=Paper(bound, meta_prior=False, paths=2))
    before, rows = weights(prior.network), FAMILY["2"]
    untrained, trained = (prior.adapt(rows, steps).elbo(rows, 64).value.mean() for steps in (0, 25))
    assert trained > untrained + 0.05 and weights(prior.network).equal(before)


def test_an_unknown_bound_is_refused():
    with pytest.raises(InputError, match="unknown bound 'tight'"):
        Paper("tight")
