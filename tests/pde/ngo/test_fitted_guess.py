"""The guess that the NGO fits to an equation when its networks' own is poor."""

import math
from dataclasses import replace

import pytest
import torch

from experiments.benchmarks.ngo_families import manufactured, mixture
from metagen import MetagenWarning, pde
from metagen.pde.equations.dynamics import Dynamics
from metagen.pde.ngo import fitting
from metagen.pde.ngo.guess import Ridge
from metagen.pde.ngo.scheme import LearnedScheme
from metagen.pde.ngo.steering import Weights
from metagen.stochastic.seeding import generator


def holds(solution, truth):
    low, high = solution.interval(0.99)
    return bool(((low <= truth) & (truth <= high)).all())


def quadratic_control(dim, weight=1.0):
    """With w = `weight`, u(0, x) = (w tanh w |x|² + dim log cosh w) / 2."""
    return pde.Equation(
        dim,
        terminal=lambda x: 0 * x.sum(-1),
        horizon=1.0,
        source=lambda t, x, u, z: ((weight * x).square().sum(-1) - z.square().sum(-1)) / 2,
    )


def fitted(equation, steps=4):
    dynamics = Dynamics(equation, 0.0, torch.zeros(1, equation.dim))
    return fitting.fit(LearnedScheme(dynamics, None), dynamics.grid(steps), 256, generator(0))


@pytest.mark.parametrize("seed", [2, 8])
def test_rotated_cosines_and_wells_to_one_percent(seed):
    case, _ = manufactured(seed)
    solution = pde.solve(*case[:3], "ngo")
    assert solution.value.item() == pytest.approx(case.truth, rel=0.01)
    assert holds(solution, case.truth)


def test_a_mixture_in_fifty_dimensions():
    case = mixture(0)
    solution = pde.solve(*case[:3], "ngo")
    assert solution.value.item() == pytest.approx(case.truth, rel=0.003)
    assert holds(solution, case.truth)


def test_a_control_that_the_payoff_does_not_show_and_its_gradients():
    weight = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    x = torch.ones(10, dtype=torch.float64, requires_grad=True)
    solution = pde.solve(quadratic_control(10, weight), 0, x, "ngo")
    truth = (weight * weight.tanh() * x.square().sum() + 10 * weight.cosh().log()) / 2
    assert solution.value.item() == pytest.approx(truth.item(), rel=0.002)
    found = torch.autograd.grad(solution.value.sum(), (weight, x))
    expected = torch.autograd.grad(truth, (weight, x))
    assert found[0].item() == pytest.approx(expected[0].item(), rel=0.02)
    assert found[1].mean().item() == pytest.approx(expected[1].mean().item(), rel=0.03)


def test_only_the_points_that_need_it_get_a_fit():
    equation = pde.problems.hjb(2)
    x = torch.tensor([[30.0, 0.0], [0.0, 0.0], [0.0, -40.0]])
    together = pde.solve(equation, 0, x, "ngo", paths=2048)
    assert holds(together, equation.exact(0, x))
    assert together.value[1] == pde.solve(equation, 0, x[1], "ngo", paths=2048).value


def test_a_source_that_jumps_in_time():
    equation = quadratic_control(2)
    early = replace(
        equation, horizon=1.5, source=lambda t, x, u, z: (t < 1) * equation.source(t, x, u, z)
    )
    truth = math.tanh(1) + math.log(math.cosh(1))
    solution = pde.solve(early, 0, [1.0, 1.0], "ngo", paths=2048)
    assert holds(solution, truth) and solution.bias < 0.01 * truth


@pytest.mark.parametrize(
    "changes",
    [
        {"terminal": lambda x: x.sin().sum(-1) + 0.3 * (x[..., 0] > 0.2)},
        {"terminal": lambda x: x.detach().sin().sum(-1)},
        {"source": lambda t, x, u, z: 1.0 * (x[..., 0] > 0.2) - z.square().sum(-1)},
    ],
)
def test_no_fit_trusts_a_gradient_that_misses_part_of_a_function(changes):
    kinked = replace(quadratic_control(2), terminal=lambda x: x.abs().sum(-1))
    assert fitted(kinked) is not None
    assert fitted(replace(kinked, **changes)) is None


def test_a_jump_in_the_payoff_is_still_warned_of():
    equation = replace(pde.problems.hjb(1), terminal=lambda x: x[..., 0].sign())
    with pytest.warns(MetagenWarning, match="guess"):
        pde.solve(equation, 0, [0.0], "ngo", paths=2048, steps=4)


def test_the_ridge_leaves_each_row_out_and_shrinks_pure_noise():
    rng = generator(0)
    design, noise = torch.randn(2, 400, 20, generator=rng)
    design = design - design.mean(0)
    noise = noise - noise.mean(0)
    signs = torch.randn(400, 1, generator=rng).sign()
    assert Ridge(design).fit(noise, signs).slopes.abs().max() < 0.02
    found = Ridge(design).fit(5 * design + noise, signs)
    # Least squares errs by features / rows of the noise's variance.
    assert found.residuals.var().item() == pytest.approx(1.05, rel=0.03)
    assert found.noise.square().mean().item() == pytest.approx(0.05, rel=0.25)


@pytest.mark.parametrize("alpha", [-40.0, -1.0, 0.0, 1e-6, 3.0])
def test_a_steps_weights_match_quadrature(alpha):
    s = torch.linspace(0, 0.25, 20_001, dtype=torch.float64)
    weights = Weights.of(torch.tensor([alpha]), torch.tensor(0.25))
    for found, share in ((weights.start, 1 - 4 * s), (weights.end, 4 * s)):
        truth = torch.trapezoid((alpha * s).exp() * share, s)
        assert found.item() == pytest.approx(truth.item(), rel=1e-4)
