import numpy as np
import pytest
import torch
from scipy import integrate, stats

from metagen import InputError, datasets
from metagen.evaluation import baselines
from metagen.evaluation.baselines.densities import KernelDensity, PosteriorPredictive
from metagen.stochastic.seeding import generator


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=generator(seed))


def perturbed(kind):
    """A 3-d density with every weight moved from its start."""
    density = kind([normal(30, 3) @ normal(3, 3, seed=1)]).requires_grad_(False)
    for seed, weight in enumerate(density.parameters()):
        weight += 0.3 * normal(*weight.shape, seed=seed)
    return density


def test_kernels_are_scipys_student_t():
    density, support, query = perturbed(KernelDensity), normal(7, 3, seed=2), normal(5, 3, seed=3)
    shape = density.scale().T @ density.scale() * 7 ** (-2 * density.decay)
    kernels = [stats.multivariate_t(row, shape, float(density.log_dof.exp())) for row in support]
    truth = np.mean([kernel.pdf(query) for kernel in kernels], axis=0)
    np.testing.assert_allclose(density(support, query).exp(), truth)


@pytest.mark.parametrize("shots", [1, 2, 30])
def test_the_predictive_is_bayes_rule_applied_row_by_row(shots):
    density, support, query = (
        perturbed(PosteriorPredictive),
        normal(shots, 3, seed=2),
        normal(5, 3, seed=3),
    )
    kappa, dof, mean = 0.7, 4.0, density.mean.numpy()
    density.log_settings[:] = torch.tensor([kappa, dof, np.inf, 1], dtype=torch.float64).log()
    density.powers.zero_()
    scatter = dof * (density.scale().T @ density.scale()).numpy()
    for row in support.numpy():
        scatter = scatter + kappa / (kappa + 1) * np.outer(row - mean, row - mean)
        mean, kappa, dof = mean + (row - mean) / (kappa + 1), kappa + 1, dof + 1
    truth = stats.multivariate_t(mean, scatter * (kappa + 1) / (kappa * dof), dof)
    np.testing.assert_allclose(density(support, query), truth.logpdf(query))


@pytest.fixture(scope="module", params=baselines.BASELINES)
def fitted(request, family):
    return baselines.BASELINES[request.param](steps=16, shots=10).fit(family)


def test_the_density_integrates_to_one_in_the_datas_units(fitted, family):
    few = family["task 0"][:10]
    x, y = (centre + 3 * np.sinh(np.linspace(-5, 5, 121)) for centre in few.mean(0))
    grid = np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2)
    density = np.exp(fitted.adapt(few).log_prob(grid)).reshape(len(x), len(y))
    assert integrate.simpson(integrate.simpson(density, y), x) == pytest.approx(1, abs=0.005)


def test_adapting_uses_the_rows_and_leaves_the_baseline_alone(fitted, family):
    own, other = family["task 0"], family["task 1"]
    scores = fitted.adapt(own[:10]).log_prob(own[10:])
    assert scores.mean() > fitted.adapt(other[:10]).log_prob(own[10:]).mean()
    np.testing.assert_array_equal(fitted.adapt(own[:10]).log_prob(own[10:]), scores)


def test_one_row_is_enough(fitted, family):
    rows = family["task 0"]
    assert np.isfinite(fitted.adapt(rows[:1]).log_prob(rows)).all()


def test_a_bound_keeps_all_the_mass_within_it():
    rng = np.random.default_rng(0)
    tasks = {k: rng.gamma(2, 1 + k / 5, (30, 1)) for k in range(6)}
    model = baselines.WarpedStudentT(steps=16, bounds={0: (0, None)}).fit(tasks).adapt(tasks[0])
    x = np.geomspace(1e-9, 1e4, 2000)
    assert integrate.simpson(np.exp(model.log_prob(x[:, None])), x) == pytest.approx(1, abs=0.005)
    np.testing.assert_array_equal(model.log_prob([[-1.0], [np.nan]]), [-np.inf, np.nan])


def test_training_brings_the_student_t_close_to_the_ideal_predictive():
    tasks = datasets.load("gaussians", tasks=20)
    rows = 4.5 + normal(20, 300, 2).numpy()
    # The best that five rows allow, if the variance is known and the mean may be anywhere.
    ideal = stats.norm(rows[:, :5].mean(1, keepdims=True), 1.2**0.5)
    truth = ideal.logpdf(rows[:, 5:]).sum(-1).mean()

    def loss(steps):
        baseline = baselines.StudentT(steps=steps, shots=5).fit(tasks)
        return truth - np.mean([baseline.adapt(x[:5]).log_prob(x[5:]).mean() for x in rows])

    assert abs(loss(150)) < 0.04 < loss(0)


def test_fine_tuning_for_longer_fits_the_rows_closer(family):
    flow, few = baselines.FineTunedFlow(steps=4, shots=10).fit(family), family["task 0"][:10]
    scores = [flow.adapt(few, steps).log_prob(few).mean() for steps in (0, 5, 20)]
    assert scores[0] < scores[1] < scores[2]


def test_equal_seeds_agree_and_others_differ(family):
    rows = family["task 0"]
    fits = [baselines.KDE(seed, steps=8).fit(family) for seed in (0, 0, 1)]
    first, again, other = (fit.adapt(rows[:5]).log_prob(rows).tolist() for fit in fits)
    assert first == again != other


def test_training_has_a_budget_and_ends_once_it_has_converged(family, monkeypatch):
    monkeypatch.setattr("metagen.evaluation.baselines.base.STEPS", 640)
    baseline = baselines.StudentT(shots=5).fit(family)
    *earlier, last = baseline.learning_curve.values()
    assert baseline.steps == 640 > max(baseline.learning_curve) >= 80
    assert last > min(earlier) - 0.01


def test_a_lone_task_with_twin_columns_and_a_wild_row_gives_finite_scores():
    rows = normal(12, 1).numpy().repeat(2, 1)
    rows[0] = 1e9
    for kind in baselines.BASELINES.values():
        model = kind(steps=4, shots=3).fit({"only": rows}).adapt(rows[:3])
        assert np.isfinite(model.log_prob(rows[3:])).all()


def test_bad_input_is_refused(family):
    with pytest.raises(InputError, match="not fitted"):
        baselines.KDE().adapt(family["task 0"])
    with pytest.raises(InputError, match="at least 2 rows"):
        baselines.KDE().fit({name: rows[:1] for name, rows in family.items()})
    with pytest.raises(InputError, match="MIXED_BASELINES"):
        baselines.KDE().fit(datasets.as_family(family, schema="auto"))
    with pytest.raises(InputError, match="3 columns"):
        baselines.KDE(steps=0).fit(family).adapt(np.ones((5, 3)))
    for setting, value in [("seed", -1), ("steps", 0.5), ("shots", ()), ("shots", [5, 0])]:
        with pytest.raises(InputError, match=setting):
            baselines.KDE(**{setting: value})
