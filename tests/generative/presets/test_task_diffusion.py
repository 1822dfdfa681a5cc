"""`preset="diffusion"`."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import metagen
from metagen.generative import Diffusion, TaskDiffusion
from metagen.generative.mixture import Mixture
from metagen.generative.presets.diffusion.networks import PriorNetworks
from metagen.stochastic.seeding import generator

NOISE = Mixture.standard(2).double()
POINTS = torch.tensor([[1.0, -2.0], [1.3, -1.6], [0.5, -2.2]], dtype=torch.float64)


@pytest.fixture(scope="module")
def gaussians(fit):
    return fit(metagen.datasets.load("gaussians"), 100, preset="diffusion")


@pytest.fixture(scope="module")
def bent(shaken):
    """A narrow task far from the prior, with a perceptron and a volatility that matter."""
    networks = shaken(PriorNetworks(2, generator(0)), 0.05)
    networks.linear.restart(POINTS[0], torch.tensor([[0.4, 0], [0.2, 0.3]]))
    return networks(NOISE)


def two_clusters(n, seed):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.choice([[5, 7], [7, 5]], n), 0.4)


@torch.no_grad()
def test_untrained_networks_leave_the_meta_prior_as_it_is():
    diffusion = PriorNetworks(2, generator(0)).double()(NOISE)
    truth = stats.norm.logpdf(POINTS).sum(1)
    np.testing.assert_allclose(diffusion.log_prob(POINTS), truth, atol=1e-5)
    np.testing.assert_allclose(diffusion.elbo(POINTS, 4, generator(0)).mean(0), truth, atol=1e-5)


@torch.no_grad()
def test_the_closed_forms_agree_with_the_plain_diffusion_from_the_prior(bent):
    plain = Diffusion(NOISE, bent.full_drift, bent.base, bent.power, ode_steps=40)
    np.testing.assert_allclose(bent.log_prob(POINTS), plain.log_prob(POINTS), atol=0.01)
    assert (bent.log_prob(POINTS) - bent.start.log_prob(POINTS)).abs().max() > 0.1
    draws = plain.elbo(POINTS, 20_000, generator(0))
    for bound in (
        bent.elbo(POINTS, 2000, generator(1)).mean(0),
        bent.traced_elbo(POINTS, 2000, generator(2)),
    ):
        assert ((bound - draws.mean(0)).abs() < 4 * draws.std(0) / len(draws) ** 0.5).all()


@torch.no_grad()
def test_the_density_integrates_to_one_and_is_that_of_the_samples(bent):
    axis = torch.linspace(-2.5, 2.5, 41, dtype=torch.float64)
    grid = POINTS[0] + torch.cartesian_prod(axis, axis)
    chances = bent.log_prob(grid).exp() * (axis[1] - axis[0]) ** 2
    assert float(chances.sum()) == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(bent.sample(2000, generator(0)).mean(0), chances @ grid, atol=0.04)


@pytest.mark.parametrize("mean", [7.5, 12.0])
def test_sixty_rows_carry_the_prior_all_the_way_to_a_gaussian(gaussians, mean):
    rows, rest = np.split(np.random.default_rng(1).normal(mean, 1, (560, 2)), [60])
    model = gaussians.adapt(rows)
    assert model.log_prob(rest).mean() > stats.norm(mean).logpdf(rest).sum(1).mean() - 0.15
    for method in ("ode", "sde"):
        drawn = model.sample(1000, method=method)
        np.testing.assert_allclose(drawn.mean(0), rows.mean(0), atol=0.15)
        np.testing.assert_allclose(drawn.std(0), 1, atol=0.2)


def test_the_networks_learn_two_clusters_and_the_questions_see_them(gaussians, tmp_path):
    before = copy.deepcopy(gaussians.network.state_dict())
    rest = two_clusters(300, 1)
    model = gaussians.adapt(two_clusters(90, 0))
    best_gaussian = stats.multivariate_normal(rest.mean(0), np.cov(rest.T)).logpdf(rest).mean()
    assert model.log_prob(rest).mean() > best_gaussian + 0.2
    assert all(before[k].equal(v) for k, v in gaussians.network.state_dict().items())

    assert model.impute(np.array([[5, np.nan]]))[0, 1] == pytest.approx(7, abs=0.3)
    usual, between = model.outliers(np.array([[5.0, 7.0], [6.0, 6.0]])).iloc[:, 0]
    assert between < 0.2 < usual

    model.save(tmp_path / "model")
    loaded = metagen.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.log_prob(rest[:9]), model.log_prob(rest[:9]))


def test_the_learned_start_knows_the_familys_shape(fit):
    rng = np.random.default_rng(0)
    family = {k: rng.normal(0, 3, 2) + rng.normal(0, [1, 0.1], (40, 2)) for k in range(10)}
    rows, rest = np.split(rng.normal(1, [1, 0.1], (205, 2)), [5])
    learned, blank = (
        fit(family, 20, preset=TaskDiffusion(meta_start=start)).adapt(rows).log_prob(rest).mean()
        for start in (True, False)
    )
    assert learned > blank + 2


def test_wide_tasks_keep_their_spread_along_the_axis_on_which_the_family_varies(fit):
    family = metagen.datasets.load("gaussians", dim=40)
    model = fit(family, 0, preset="diffusion").adapt(family["7"], steps=0)
    assert model.sample(200).mean(1).std() == pytest.approx(40**-0.5, rel=0.25)


def test_it_is_evaluated(gaussians):
    rows, rest = np.split(np.random.default_rng(1).normal(3, 1, (105, 2)), [5])
    bits = -stats.norm(3).logpdf(rest).mean() / np.log(2)
    assert metagen.evaluate(gaussians.adapt(rows), rest).bits_per_dim == pytest.approx(
        bits, abs=0.3
    )


@pytest.mark.parametrize("trains", [True, False])
def test_the_diffusion_network_learns_only_if_it_is_on(fit, trains):
    family = metagen.datasets.load("gaussians", tasks=2, rows=10)
    prior = fit(family, 0, preset=TaskDiffusion(meta_prior=False, task_diffusion=trains))
    rates = prior.adapt(family["1"], 3).density.networks.volatility().rates
    assert bool((rates != 1).any()) == trains


@pytest.mark.parametrize("fault", ["one row", "wild", "constant", "twin"])
def test_awkward_rows_give_a_finite_model(gaussians, fault):
    rows = two_clusters(1 if fault == "one row" else 12, 0)
    if fault == "wild":
        rows[0, 0] = 1e30
    elif fault != "one row":
        rows[:, 1] = 3 if fault == "constant" else rows[:, 0]
    model = gaussians.adapt(rows)
    assert np.isfinite(model.sample(50)).all() and np.isfinite(model.log_prob(rows[-1:])).all()


def test_a_mixed_table_with_one_number_is_modelled_and_saved(tmp_path):
    rng = np.random.default_rng(0)
    task = np.repeat(np.arange(6), 30)
    table = pd.DataFrame({"task": task, "x": rng.normal(3 * task, 1), "on": rng.random(180) < 0.5})
    prior = metagen.MetaPrior(steps=20, preset="diffusion", progress=False)
    prior.fit(table, "task", schema="auto").save(tmp_path / "prior")
    rows = table[task == 4].drop(columns="task")
    model = metagen.load(tmp_path / "prior").adapt(rows)
    assert model.sample(500).x.mean() == pytest.approx(rows.x.mean(), abs=0.3)
    assert model.predict(rows[:1], "x")["median"].iloc[0] == pytest.approx(12, abs=0.7)
