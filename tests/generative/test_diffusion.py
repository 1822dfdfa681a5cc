"""The bound, the density and the samplers, against diffusions that are known in closed form."""

import math
from dataclasses import replace

import pytest
import torch
from scipy import stats

from metagen.generative import Diffusion
from metagen.generative.mixture import Mixture
from metagen.generative.presets.task_networks import TaskNetworks
from metagen.stochastic.divergence import exact, hutchinson
from metagen.stochastic.processes import Process, Schedule, brownian, ornstein_uhlenbeck
from metagen.stochastic.seeding import generator


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


# dX = −0.8X dt + 0.7 dW from N(0, 1), at T = 1 and x = 0.5.
SCHEDULE, X = Schedule.constant(tensor(0.7)), tensor([[0.5]])
NORMAL = Mixture(tensor([0]), tensor([[0]]), tensor([[[1]]]))
VARIANCE = math.exp(-1.6) + 0.49 * -math.expm1(-1.6) / 1.6
LOG_P = stats.norm.logpdf(0.5, scale=VARIANCE**0.5)
BASES = {
    "brownian": brownian(SCHEDULE),
    "ornstein-uhlenbeck": ornstein_uhlenbeck(SCHEDULE),
    "direct": Process(lambda s, y: 0.8 * y, SCHEDULE),
}
MIXTURE = Mixture(
    tensor([0, 0.5]),
    tensor([[-1, 0.3], [1, 0]]),
    tensor([[[0.3, 0.1], [0.1, 0.5]], [[0.2, 0], [0, 1]]]),
)


def linear(base, steps=200):
    return Diffusion(NORMAL, lambda s, y: -0.8 * y, BASES[base], path_steps=steps)


def true_elbo(slope):
    """E[log w] under the base dY = slope · Y ds + 0.7 dW, from its second moment."""
    rate = 2 * slope or 1e-6
    level = 0.49 / rate
    end = (0.25 + level) * math.exp(rate) - level
    integral = (0.25 + level) * math.expm1(rate) / rate - level
    return -(end + math.log(2 * math.pi)) / 2 + 0.8 - (slope - 0.8) ** 2 / 0.49 * integral / 2


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("base", BASES)
def test_the_mean_weight_is_the_density_under_any_base(base):
    log_w = linear(base).log_weight(X.expand(20_000, 1), generator(0))
    assert abs(LOG_P + 0.7956) < 1e-4
    assert float(log_w.exp().mean().log()) == pytest.approx(LOG_P, abs=0.02)


@pytest.mark.parametrize(
    ("base", "slope"), [("brownian", 0), ("ornstein-uhlenbeck", -0.245), ("direct", 0.8)]
)
@pytest.mark.parametrize("divergence", [exact, hutchinson])
def test_whole_paths_and_random_times_give_the_same_bound(base, slope, divergence):
    diffusion, rng = linear(base, steps=100), generator(0)
    paths = diffusion.log_weight(X.expand(20_000, 1), rng, divergence, martingale=False)
    times = diffusion.elbo(X.expand(100, 1), 200, rng, divergence)
    for draws in (paths, times):
        assert float(draws.mean()) == pytest.approx(true_elbo(slope), abs=0.04)
    assert true_elbo(slope) < LOG_P


def test_the_bounds_have_their_published_values_and_the_printed_formula_does_not():
    assert true_elbo(0) == pytest.approx(-0.81, abs=0.01)
    assert true_elbo(0.8) == pytest.approx(-1.33, abs=0.02)
    # As printed, the paths have drift +μ and the divergence is added.
    printed = Diffusion(NORMAL, lambda s, y: 0.8 * y, Process(lambda s, y: -0.8 * y, SCHEDULE))
    log_w = replace(printed, path_steps=200).log_weight(X.expand(20_000, 1), generator(0))
    assert float(log_w.exp().mean().log()) < LOG_P - 0.5


def test_the_bound_errs_in_proportion_to_the_step_and_not_its_square():
    still = Schedule.constant(tensor(1e-4))
    base = Process(lambda s, y: 0.8 * y, still)
    truth = stats.norm.logpdf(0.5 * math.exp(0.8)) + 0.8
    coarse, fine = (
        float(replace(linear("direct", steps), base=base).log_weight(X, generator(0))) - truth
        for steps in (10, 20)
    )
    assert coarse / fine == pytest.approx(2, abs=0.15)


def test_the_sde_sampler_has_the_closed_form_variance():
    drawn = linear("brownian").sample(40_000, generator(0), "sde")
    assert stats.kstest(drawn[:, 0], stats.norm(scale=VARIANCE**0.5).cdf).pvalue > 0.01


def test_the_ode_has_the_density_of_its_own_samples():
    # Its velocity is 0.4y, so it carries N(0, 1) to N(0, e^−0.8).
    law, diffusion = stats.norm(scale=math.exp(-0.4)), linear("brownian")
    assert float(diffusion.log_prob(X)) == pytest.approx(law.logpdf(0.5), abs=1e-6)
    assert stats.kstest(diffusion.sample(20_000, generator(0))[:, 0], law.cdf).pvalue > 0.01


@pytest.mark.parametrize(("count", "dim"), [(1, 1), (2, 7), (40, 3)])
def test_a_mixture_of_any_shape_scores_and_samples_in_either_precision(count, dim):
    rng = generator(0)
    logits, means, roots = (
        torch.randn(count, *[dim] * axes, generator=rng).double() for axes in range(3)
    )
    mixture = Mixture(logits, means, roots @ roots.mT + 0.1 * torch.eye(dim))
    law = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(logits=logits),
        torch.distributions.MultivariateNormal(means, mixture.covariances),
    )
    many = mixture.sample(20_000, rng)
    few = torch.cat([mixture.sample(25, rng) for _ in range(100)])
    for x in (many, few):
        torch.testing.assert_close(x.var(0), law.variance, rtol=0.15, atol=0)
    far = torch.cat([many[:9000], 30 * few])
    torch.testing.assert_close(mixture.log_prob(far), law.log_prob(far))
    torch.testing.assert_close(
        mixture.log_prob(few.float()), law.log_prob(few).float(), atol=1e-3, rtol=0
    )


def test_a_mixture_has_scipys_density_and_its_gradient_as_score():
    x = MIXTURE.sample(5, generator(0))
    parts = zip(MIXTURE.logits.softmax(0), MIXTURE.means, MIXTURE.covariances, strict=True)
    density = sum(float(w) * stats.multivariate_normal(m, c).pdf(x) for w, m, c in parts)
    assert MIXTURE.log_prob(x).exp().numpy() == pytest.approx(density)
    gradient = torch.autograd.functional.jacobian(lambda y: MIXTURE.log_prob(y).sum(), x)
    torch.testing.assert_close(MIXTURE.score(x), gradient)


@pytest.mark.parametrize("method", ["ode", "sde"])
def test_with_no_correction_the_diffusion_ends_at_its_mixture(method):
    diffusion = TaskNetworks(2, generator(0)).double()(MIXTURE)
    drawn, direct = diffusion.sample(4000, generator(1), method), MIXTURE.sample(4000, generator(2))
    assert stats.ks_2samp(drawn[:, 0], direct[:, 0]).pvalue > 0.01
    torch.testing.assert_close(diffusion.log_prob(direct[:9]), MIXTURE.log_prob(direct[:9]))


def test_the_shortcuts_round_a_mixture_equal_the_general_formulas(shaken):
    short = shaken(TaskNetworks(2, generator(0)), 0.05)(MIXTURE)
    end = short.marginal(tensor(short.base.schedule.horizon))
    general = Diffusion(end, short.full_drift, short.base, short.power, ode_steps=40)
    x = MIXTURE.sample(4, generator(1))
    assert (short.log_prob(x) - MIXTURE.log_prob(x)).abs().max() > 0.05
    torch.testing.assert_close(short.log_prob(x), general.log_prob(x), atol=0.005, rtol=0)

    def bound(diffusion):
        rng = generator(2)
        return torch.cat([diffusion.elbo(x, 1000, rng, exact) for _ in range(20)])

    quick, slow = bound(short), bound(general)
    assert ((quick.mean(0) - slow.mean(0)).abs() < 4 * slow.std(0) / len(slow) ** 0.5).all()
    assert (quick.std(0) < slow.std(0)).all()
    shared = MIXTURE.log_prob(x) + short.gain(short.base_points(x, 10_000, generator(3)))
    assert ((quick.mean(0) - shared.mean(0)).abs() < 6 * quick.std(0) / len(quick) ** 0.5).all()
