"""The default preset's parts that learn from a task's own rows."""

import copy

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.datasets import make_moons
from sklearn.neighbors import KernelDensity

import metagen
from metagen.generative import Default
from metagen.generative.mixture_fitting import expectation_maximisation
from metagen.progress import silenced
from metagen.stochastic.seeding import generator

MOONS = make_moons(1500, noise=0.1, random_state=0)[0]  # Their entropy is 1.0 nats.
CENTRES = np.array([[2, 2], [5, 3], [3, 6]])


@pytest.fixture(scope="module")
def gaussians(fit):
    return fit(metagen.datasets.load("gaussians"), 100)


def with_only(prior, *parts):
    prior = copy.copy(prior)
    names = ("stacking", "task_diffusion", "fine_tuning", "spline", "task_drift")
    prior.preset = Default(**{name: name in parts for name in names})
    return prior


def clusters(n, seed):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.choice(CENTRES, n), 0.2)


def test_thirty_rows_from_outside_the_family_match_the_best_kernel_estimate(gaussians):
    rows, rest = clusters(30, 0), clusters(1000, 1)
    best = max(KernelDensity(bandwidth=h).fit(rows).score(rest) for h in (0.1, 0.15, 0.2, 0.3))
    assert gaussians.adapt(rows).log_prob(rest).mean() > best / len(rest) - 0.1


def test_more_rows_bring_the_truth_steadily_nearer(gaussians):
    nats = [-gaussians.adapt(MOONS[:n]).log_prob(MOONS[500:]).mean() for n in (10, 60, 400)]
    assert nats == sorted(nats, reverse=True) and nats[-1] < 1.2


def test_fine_tuning_does_not_spoil_clusters_that_a_mixture_fits(gaussians):
    rest = clusters(2000, 1)
    truth = np.log(np.mean([stats.norm(c, 0.2).pdf(rest).prod(1) for c in CENTRES], 0))
    assert (truth - gaussians.adapt(clusters(400, 0)).log_prob(rest)).mean() < 0.06


@pytest.mark.parametrize(
    "parts", [("fine_tuning",), ("fine_tuning", "spline"), ("stacking",), ("task_drift",)]
)
def test_each_part_gains_alone_and_is_saved(gaussians, parts, tmp_path):
    rows, rest = clusters(250, 0), clusters(300, 1)
    before = gaussians.log_prob(rest)
    model = with_only(gaussians, *parts).adapt(rows)
    assert model.log_prob(rest).mean() > gaussians.adapt(rows, 0).log_prob(rest).mean() + 0.1
    assert model.describe()["networks"] == ("task_drift" in parts)
    assert ("spline" in model.describe()["stages"]) == ("spline" in parts)
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(
        metagen.load(tmp_path / "model").log_prob(rest), model.log_prob(rest)
    )
    np.testing.assert_array_equal(gaussians.log_prob(rest), before)


@pytest.mark.parametrize("n", [30, 200])
def test_a_task_like_its_family_keeps_the_one_pass_model(gaussians, n):
    x = np.random.default_rng(1).normal(4, 1, (n, 2))
    np.testing.assert_array_equal(gaussians.adapt(x).log_prob(x), gaussians.adapt(x, 0).log_prob(x))


@pytest.mark.parametrize("n", [1, 2, 7])
def test_steps_that_are_asked_for_are_taken_on_any_rows(gaussians, n):
    model = gaussians.adapt(MOONS[:n], steps=2)
    assert model.describe()["networks"] and np.isfinite(model.log_prob(MOONS[:9])).all()


def test_copies_of_rows_do_not_pass_for_new_ones(gaussians):
    rows, rest = np.random.default_rng(2).normal(4, 1, (2, 40, 2))
    model = gaussians.adapt(np.repeat(rows, 5, axis=0))
    assert model.log_prob(rest).mean() > stats.norm(4).logpdf(rest).sum(1).mean() - 0.25


@pytest.mark.parametrize("fault", ["wild", "constant", "twin"])
def test_awkward_rows_give_a_finite_model(gaussians, fault):
    rows = clusters(120, 0)
    if fault == "wild":
        rows[:3, 0] = 1e30, -1e6, 50
    else:
        rows[:, 1] = 3 if fault == "constant" else rows[:, 0]
    model = gaussians.adapt(rows)
    assert np.isfinite(model.sample(500)).all()
    assert (
        model.log_prob(rows[3:]).mean() > gaussians.adapt(rows, 0).log_prob(rows[3:]).mean() - 0.1
    )


def test_expectation_maximisation_finds_known_clusters():
    u = torch.tensor(clusters(900, 0) - 3.5).float()
    fits = expectation_maximisation(u, torch.ones(8, 900), 3, generator(0))
    best = fits.at(int(fits.log_prob(u).mean(1).argmax()))
    np.testing.assert_allclose(
        sorted(best.means.tolist()), sorted((CENTRES - 3.5).tolist()), atol=0.05
    )
    np.testing.assert_allclose(best.covariances, [0.04 * np.eye(2)] * 3, atol=0.01)


def test_long_adapting_shows_progress(gaussians, capsys, monkeypatch):
    monkeypatch.setattr("metagen.generative.presets.default.adapting.QUIET_SECONDS", 0)
    monkeypatch.setattr(gaussians, "progress", True)
    with silenced():
        gaussians.adapt(MOONS[:70])
    assert not capsys.readouterr().err
    gaussians.adapt(MOONS[:70])
    assert "fine-tuning" in capsys.readouterr().err
