"""Trained models are densities: they integrate to one, and their samples follow them."""

import numpy as np
import pytest
from scipy import stats

import metagen
from metagen.generative import Paper


def lumpy(dim, rng):
    """Two lumps in each task, bent and skewed so that every stage has work to do."""
    x = rng.choice([-1, 1], (150, 1)) + 0.4 * rng.standard_normal((150, dim))
    x[:, -1] += 0.3 * x[:, 0] ** 2
    return x + rng.normal(0, 0.5, dim)


@pytest.fixture(scope="module", params=[1, 2], ids=["1-d", "2-d"])
def models(request, fit):
    rng = np.random.default_rng(0)
    *tasks, new = (lumpy(request.param, rng) for _ in range(9))
    family = dict(zip("abcdefgh", tasks, strict=True))
    prior = fit(family, 200)
    heaped = np.concatenate([new, new]).round() + 0.15 * rng.standard_normal((300, request.param))
    return {
        "prior": prior,
        "one row": prior.adapt(new[:1]),
        "few rows": prior.adapt(new[:20]),
        "fine-tuned": prior.adapt(heaped),
        "own networks": prior.adapt(new[:40], steps=60),
    }


def cells(model, side):
    """The centres of cells that widen away from the origin, their edges, and each cell's mass."""
    edges = np.sinh(np.linspace(-4, 4, side + 1))
    centres = np.sinh(np.linspace(-4, 4, 2 * side + 1)[1::2])
    grid = np.stack(np.meshgrid(*[centres] * model.dim, indexing="ij"), -1)
    volume = np.prod(np.meshgrid(*[np.diff(edges)] * model.dim), axis=0)
    return edges, np.exp(model.log_prob(grid.reshape(-1, model.dim))).reshape(volume.shape) * volume


@pytest.mark.parametrize("name", ["prior", "one row", "few rows", "fine-tuned", "own networks"])
def test_the_density_integrates_to_one_and_samples_follow_it(models, name):
    model = models[name]
    edges, mass = cells(model, 400 if model.dim == 1 else 96)
    assert mass.sum() == pytest.approx(1, abs=0.01)
    drawn = model.sample(16_000, seed=1)
    observed = np.histogramdd(drawn, [edges] * model.dim)[0] / len(drawn)
    gap = observed - mass
    for axis in range(model.dim):
        gap = gap.cumsum(axis)
    assert np.abs(gap).max() < 0.03


def test_the_sde_draws_nearly_what_the_ode_does(models):
    model = models["own networks"]
    ode, sde = (model.sample(2000, method=method) for method in ("ode", "sde"))
    assert not np.array_equal(ode, sde)
    assert stats.ks_2samp(ode[:, 0], sde[:, 0]).statistic < 0.07


def test_the_bound_is_close_to_the_density_and_its_error_bar_is_honest(models):
    model = models["own networks"]
    x = model.sample(30)
    value, stderr = np.stack([model.elbo(x, seed=seed) for seed in range(8)], 1)
    assert value.std(0, ddof=1).mean() == pytest.approx(stderr.mean(), rel=0.25)
    assert value.mean() == pytest.approx(model.log_prob(x).mean(), abs=0.15)


def test_with_no_networks_the_bound_is_the_density(models):
    model = models["few rows"]
    x = model.sample(5)
    np.testing.assert_array_equal(model.elbo(x), [model.log_prob(x), np.zeros(5)])


def test_the_papers_model_integrates_to_one(fit):
    family = metagen.datasets.load("gaussians", dim=1, tasks=3)
    model = fit(family, 5, preset=Paper(paths=4)).adapt(family["0"], steps=20)
    assert cells(model, 200)[1].sum() == pytest.approx(1, abs=0.01)


def test_a_bounded_density_integrates_to_one_within_its_bounds(fit):
    rng = np.random.default_rng(0)
    family = {name: rng.beta(2, 2 + rng.random() * 4, (80, 1)) for name in "abcdef"}
    model = fit(family, 60, bounds={0: (0, 1)}).adapt(family["a"][:10])
    grid = (np.arange(4000)[:, None] + 0.5) / 4000
    assert np.exp(model.log_prob(grid)).mean() == pytest.approx(1, abs=0.01)
    drawn = model.sample(5000)
    assert drawn.min() >= 0 and drawn.max() <= 1


def test_gaussian_tasks_are_learned_nearly_to_their_true_density(fit):
    rng = np.random.default_rng(0)
    root = np.array([[1, 0, 0], [0.9, 0.4, 0], [0, -1, 2]])
    *tasks, new = (rng.normal(0, 3, 3) + rng.standard_normal((400, 3)) @ root.T for _ in range(13))
    model = fit(dict(enumerate(tasks)), 200).adapt(new[:20])
    truth = stats.multivariate_normal(new.mean(0), root @ root.T).logpdf(new[20:]).mean()
    assert truth - 0.25 < model.log_prob(new[20:]).mean() < truth + 0.03
