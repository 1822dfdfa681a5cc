"""Linear equations against formulas that the library does not hold."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats

from metagen import pde
from metagen.pde import problems

METHODS = ["second-order", "euler", "girsanov", "multilevel"]


def agrees(solution, truth):
    """Within four standard errors and the stated bias."""
    error = (solution.value - torch.as_tensor(truth)).abs()
    return bool((error <= 4 * solution.stderr + solution.bias).all())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dim", "spot", "settings", "price"),
    [
        (1, 60.0, {"strike": 65.0, "rate": 0.08, "horizon": 0.25}, 2.1334),
        (2, 100.0, {}, 21.619),
        (3, 100.0, {"rate": 0.1, "volatility": 0.2}, 22.672),
    ],
)
def test_published_option_prices(method, dim, spot, settings, price):
    equation = problems.best_of_call(dim, **settings)
    solution = pde.solve(equation, 0, [spot] * dim, method)
    assert agrees(solution, price)
    assert solution.stderr < 0.01 * price
    assert equation.exact(0, [spot] * dim).item() == pytest.approx(price, rel=3e-5)


def test_the_geometric_basket_matches_its_formula():
    plain = problems.black_scholes(strike=65.0, rate=0.08, horizon=0.25)
    assert plain.exact(0, [60.0]).item() == pytest.approx(2.1334, abs=1e-4)
    equation = problems.black_scholes(
        3, volatility=[0.2, 0.3, 0.5], correlation=-0.3, dividend=[0.0, 0.02, 0.04]
    )
    x = [[90.0, 100.0, 120.0], [100.0, 130.0, 150.0]]
    assert agrees(pde.solve(equation, 0.25, x, sampling="sobol"), equation.exact(0.25, x))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [1, 10])
def test_fokker_planck_example(method, dim):
    t, x = 0.25, np.linspace(0, 0.6, 3)[:, None] * np.ones(dim)
    truth = stats.norm(0, math.sqrt((3 * math.exp(2 * t) - 1) / 2)).pdf(x).prod(-1)
    solution = pde.solve(problems.fokker_planck(dim), t, x, method, paths=10_000)
    assert agrees(solution, truth)
    assert (solution.stderr.numpy() < 0.03 * truth).all()
    assert problems.fokker_planck(dim).exact(t, x).numpy() == pytest.approx(truth)


def test_fokker_planck_keeps_the_stationary_density_of_a_double_well():
    def density(x):
        return torch.exp(x.square() - x**4 / 2).prod(-1)

    x = torch.tensor([[0.0, 0.0], [1.0, -0.5]])
    equation = problems.fokker_planck(2, drift=lambda t, x: x - x**3, initial=density)
    solution = pde.solve(equation, 0.2, x, paths=10_000)
    assert agrees(solution, density(x))
    assert solution.stderr.max() < 0.02


@pytest.mark.parametrize("method", METHODS)
def test_each_form_reads_its_coefficients_at_the_right_times(method):
    """With μ = 2t − x, the mean of X depends on the order in which the times are met."""
    shared = {"drift": lambda t, x: 2 * t[..., None] - x, "rate": lambda t, x: t}
    forward = pde.Equation(1, initial=lambda x: x[..., 0], **shared)
    backward = pde.Equation(1, terminal=lambda x: x[..., 0], horizon=1.0, **shared)
    for equation, t, mean in ((forward, 1.0, 2 - 4 / math.e), (backward, 0.0, 2 / math.e)):
        assert agrees(pde.solve(equation, t, [0.0], method, paths=20_000), math.exp(-0.5) * mean)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_random_linear_systems_match_the_matrix_exponential(method, seed):
    rng = np.random.default_rng(seed)
    dim, t = seed + 1, 0.4
    slope, sigma = (
        0.5 * rng.normal(size=(dim, dim)),
        np.eye(dim) + 0.2 * rng.normal(size=(dim,) * 2),
    )
    x, wave = rng.normal(size=dim), rng.normal(size=dim)
    blocks = linalg.expm(t * np.block([[-slope, sigma @ sigma.T], [0 * slope, slope.T]]))
    growth = blocks[dim:, dim:].T
    variance = wave @ growth @ blocks[:dim, dim:] @ wave
    truth = math.exp(-0.3 * t - variance / 2) * math.cos(wave @ growth @ x)
    equation = pde.Equation(
        dim,
        initial=lambda x: (x @ torch.tensor(wave)).cos(),
        drift=lambda t, x: x @ torch.tensor(slope).T,
        volatility=sigma,
        rate=0.3,
    )
    assert agrees(pde.solve(equation, t, x, method, paths=20_000, seed=seed), truth)


def test_every_way_to_write_one_correlated_volatility_agrees():
    scale, correlation = torch.tensor([0.5, 2.0]), torch.tensor([[1.0, -0.6], [-0.6, 1.0]])
    matrix = scale[:, None] * torch.linalg.cholesky(correlation)
    for form in (
        {"volatility": matrix},
        {"volatility": scale, "correlation": correlation},
        {"volatility": lambda t, x: scale, "correlation": -0.6},
        {"volatility": pde.MatrixVolatility(lambda t, x: matrix)},
    ):
        equation = pde.Equation(2, initial=lambda x: x.prod(-1), **form)
        assert agrees(pde.solve(equation, 1.0, [1.0, 2.0], paths=20_000), 2 - 0.6)


@pytest.mark.parametrize(
    "volatility",
    [
        lambda t, x: 0.1 * x.clamp_min(0).sqrt(),
        pde.Lamperti(lambda x: 2 * x.sqrt(), lambda y: y.square() / 4, 0.1),
    ],
)
def test_cox_ingersoll_ross_bond(volatility):
    equation = pde.Equation(
        1,
        terminal=lambda x: 1.0,
        horizon=2.0,
        drift=lambda t, x: 0.5 * (0.05 - x),
        volatility=volatility,
        rate=lambda t, x: x[..., 0],
    )
    root = math.sqrt(0.5**2 + 2 * 0.1**2)
    below = 2 * root + (0.5 + root) * math.expm1(2 * root)
    level = (2 * root * math.exp(0.5 + root) / below) ** (2 * 0.5 * 0.05 / 0.1**2)
    truth = level * math.exp(-0.04 * 2 * math.expm1(2 * root) / below)
    assert agrees(pde.solve(equation, 0, [0.04], paths=20_000), truth)


@pytest.mark.parametrize("volatility", [pde.Geometric(0.8), lambda t, x: 0.8 * x])
def test_geometric_brownian_motion_is_exact_in_two_steps(volatility):
    equation = pde.Equation(
        1, initial=lambda x: x[..., 0].log(), drift=lambda t, x: 0.1 * x, volatility=volatility
    )
    solution = pde.solve(equation, 5.0, np.array([2.0]), paths=100, steps=2)
    assert solution.value.item() == pytest.approx(math.log(2) + 5 * (0.1 - 0.32), abs=1e-9)


def test_a_source_is_discounted_along_the_path():
    equation = pde.Equation(
        1, initial=lambda x: 0.0, rate=1.0, source=lambda t, x, u, z: x[..., 0].square()
    )
    assert agrees(pde.solve(equation, 1.0, [0.0], paths=20_000), 1 - 2 / math.e)


def test_times_broadcast_against_points():
    equation, x = problems.fokker_planck(), torch.tensor([[-1.0], [0.0], [2.0]])
    for t in (torch.tensor([[0.5], [0.0], [0.2], [0.5]]), torch.tensor([0.3, 0.0, 0.1])):
        solution = pde.solve(equation, t, x, paths=4000)
        assert solution.value.shape == solution.stderr.shape == (t + x[:, 0]).shape
        assert ((solution.value - equation.exact(t, x)).abs() <= 4 * solution.stderr + 1e-4).all()


def test_more_points_than_one_block_keep_their_order():
    x = torch.linspace(-3, 3, 1500, dtype=torch.float64)
    solution = pde.solve(pde.Equation(1, initial=lambda x: x[..., 0], drift=2.0), 1, x, paths=4)
    assert torch.allclose(solution.value, x + 2)


def test_the_effective_sample_size_follows_the_distance_from_the_base():
    """For a constant a = σ⁻¹δμ, E w² = exp(|a|²t). Weighting by Σ⁻¹δμ would miss the mean."""
    equation = pde.Equation(1, initial=lambda x: x[..., 0], drift=1.5, volatility=2.0)
    for base, a in ((None, 0.75), (0.5, 0.5), (lambda t, x: 1.5, 0.0)):
        solution = pde.solve(equation, 1.0, [0.0], "girsanov", paths=40_000, base=base)
        assert agrees(solution, 1.5)
        assert solution.ess.item() == pytest.approx(40_000 * math.exp(-(a**2)), rel=0.05)


@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_seeds_decide_the_result(sampling):
    first, again, other = (
        pde.solve(problems.random_linear(2), 0.25, [0.1, 0.2], paths=512, sampling=sampling, seed=s)
        for s in (1, 1, 2)
    )
    assert first.value == again.value != other.value


def test_inference_mode_gives_the_same_value():
    equation = problems.fokker_planck(drift=lambda t, x: x.sin())
    expected = pde.solve(equation, 0.3, [0.5], paths=200).value
    with torch.inference_mode():
        assert pde.solve(equation, 0.3, torch.tensor([0.5]), paths=200).value == expected
