"""Densities with walls, and with a volatility that varies or is singular."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, stats

from metagen import InputError, MetagenWarning, pde
from metagen.pde.problems import fokker_planck

PATHS = 16_000
MIRRORS = pde.Box(-1, 1, "reflecting")


def check(solution, truth, precision):
    """The truth is within the error bar, and that is within `precision` of the largest value."""
    truth = torch.as_tensor(truth)
    assert ((solution.value - truth).abs() <= 3.5 * solution.stderr + solution.bias).all()
    assert (solution.stderr + solution.bias).max() < precision * truth.max()


def normalised(shape, low, high, x):
    return shape(np.asarray(x)) / integrate.quad(shape, low, high)[0]


def finite_volumes(drift, variance, initial, ends, t, x, cells=200):
    """The density on [0, 1], from the fluxes μp − ½(σ²p)′ between cells."""
    edges = np.linspace(0, 1, cells + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    mass, spread = np.eye(cells), np.diag(variance(centres))
    fluxes = np.zeros((cells + 1, cells))
    fluxes[1:-1] = drift(edges[1:-1])[:, None] * (mass[1:] + mass[:-1]) / 2
    fluxes[1:-1] -= np.diff(spread, axis=0) * cells / 2
    fluxes[0] = -spread[0] * cells * (ends[0] == "absorbing")
    fluxes[-1] = spread[-1] * cells * (ends[1] == "absorbing")
    density = linalg.expm(-t * cells * np.diff(fluxes, axis=0)) @ initial(centres)
    return np.interp(x, centres, density)


def test_no_probability_passes_a_reflecting_wall():
    equation = replace(fokker_planck(1, lambda t, x: -x, lambda x: 0.5), domain=MIRRORS)
    x = np.linspace(-1, 1, 11)
    found = pde.solve(equation, 4.0, x, paths=PATHS)
    check(found, normalised(lambda x: np.exp(-(x**2)), -1, 1, x), 0.04)
    assert found.value[5].item() == pytest.approx(0.6695, rel=0.03)
    assert integrate.simpson(found.value, x=x) == pytest.approx(1, abs=0.01)


def test_the_default_drift_between_reflecting_walls():
    equation = replace(fokker_planck(initial=lambda x: 0.5), domain=MIRRORS)
    truth = normalised(lambda x: np.exp(x**2), -1, 1, [0, 1])
    check(pde.solve(equation, 4.0, [0.0, 1.0], paths=PATHS), truth, 0.05)


def test_a_ring_settles_to_the_von_mises_law():
    ring = pde.Box(-math.pi, math.pi, "periodic")
    equation = replace(
        fokker_planck(1, lambda t, x: -x.sin(), lambda x: 0.5 / math.pi), domain=ring
    )
    x = np.linspace(-math.pi, math.pi, 16, endpoint=False)
    found = pde.solve(equation, 20.0, x, paths=PATHS)
    check(found, stats.vonmises(2).pdf(x), 0.04)
    assert 2 * math.pi * found.value.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "ends", [("reflecting", "reflecting"), ("reflecting", "absorbing"), ("absorbing", "absorbing")]
)
def test_a_varying_volatility_between_any_walls(ends):
    terms = lambda x: 1 - 2 * x, lambda x: (0.5 + 0.7 * x) ** 2, lambda x: 2 * x
    equation = fokker_planck(1, lambda t, x: terms[0](x), terms[2], lambda t, x: 0.5 + 0.7 * x)
    x = [0.0, 0.2, 0.6, 0.95]
    found = pde.solve(replace(equation, domain=pde.Box(0, 1, [ends])), 0.3, x, paths=PATHS)
    truth = finite_volumes(*terms, ends, 0.3, x)
    truth[0] *= ends[0] == "reflecting"
    check(found, truth, 0.06)


def test_the_density_on_a_wall_where_the_volatility_has_a_slope():
    """Steps with a frozen volatility would be several times as far off."""
    equation = fokker_planck(1, lambda t, x: 0.0, lambda x: (2 + x) ** -2, lambda t, x: 1 + x / 2)
    found = pde.solve(
        replace(equation, domain=MIRRORS), 2.0, [-1.0, 1.0], paths=6 * PATHS, steps=64
    )
    assert found.value.tolist() == pytest.approx([1, 1 / 9], rel=0.05)


def test_a_volatility_that_grows_with_the_state_gives_heavy_tails():
    equation = replace(
        fokker_planck(1, lambda t, x: -x), volatility=lambda t, x: (1 + x**2 / 2).sqrt()
    )
    x = [0.0, 1.0, 2.0]
    truth = normalised(lambda x: (1 + x**2 / 2) ** -3, -99, 99, x)
    check(pde.solve(equation, 6.0, x, paths=PATHS), truth, 0.03)


@pytest.mark.parametrize("volatility", [pde.Geometric(0.4), lambda t, x: 0.4 * x])
@pytest.mark.parametrize("method", ["second-order", "girsanov"])
def test_a_lognormal_density_by_forward_and_by_backward_paths(volatility, method):
    def start(x):
        return ((-x.log().square() / 0.18).exp() / (x * 0.3 * math.sqrt(2 * math.pi))).nan_to_num()

    equation, x = fokker_planck(1, lambda t, x: 0.18 * x, start, volatility), [0.6, 1.5]
    truth = stats.lognorm(0.5, scale=math.exp(0.1)).pdf(x)
    check(pde.solve(equation, 1.0, x, method, paths=PATHS // 2), truth, 0.05)


@pytest.mark.parametrize("method", ["second-order", "girsanov"])
def test_a_matrix_volatility_keeps_the_density_that_balances_it(method):
    """With the drift ½ ∇·a + ½ a∇log p, the flux of p vanishes."""

    def root(t, x):
        one = torch.ones_like(x[..., 0])
        return torch.stack([one, 0 * one, x[..., 0] / 2, one], -1).unflatten(-1, (2, 2))

    def drift(t, x):
        a = root(t, x) @ root(t, x).mT
        return x.new_tensor([0.0, 0.25]) - (a * x[..., None, :]).sum(-1) / 2

    equation, x = fokker_planck(2, drift, None, pde.MatrixVolatility(root)), [0.5, -0.7]
    found = pde.solve(equation, 0.4, x, method, paths=PATHS // 8)
    check(found, stats.norm.pdf(x).prod(), 0.15)


def test_langevins_equation_over_a_long_time():
    def drift(t, x):
        position, velocity = x.unbind(-1)
        return torch.stack([velocity, -position - velocity], -1)

    x = np.array([[0.0, 0.0], [0.7, -0.5]], dtype=np.float32)
    found = pde.solve(fokker_planck(2, drift, volatility=[0.0, 1.0]), 10.0, x, paths=PATHS)
    check(found, np.exp(-(x**2).sum(1)) / math.pi, 0.05)


def test_a_drift_that_jumps_has_no_divergence_to_read():
    equation = fokker_planck(1, lambda t, x: -x.sign(), lambda x: (-2 * x.abs()).exp())
    check(pde.solve(equation, 0.3, [0.2], paths=PATHS // 4), [math.exp(-0.4)], 0.06)
    with pytest.warns(MetagenWarning, match="jumps or has a kink"):
        pde.solve(equation, 0.3, [0.2], "girsanov", paths=200)


def test_a_reflecting_ball():
    equation = fokker_planck(2, lambda t, x: -x, lambda x: (-x.square().sum(-1)).exp())
    disc = replace(equation, domain=pde.Ball(walls="reflecting"))
    check(pde.solve(disc, 0.5, [[0.0, 0.0], [0.6, 0.8]], paths=PATHS), [1, math.exp(-1)], 0.06)


def test_backward_paths_stop_the_flux_too():
    """A source rules out forward paths. This one raises the steady density exp(−x²) by half."""
    steady = fokker_planck(1, lambda t, x: -x, lambda x: (-x.square()).exp())
    equation = replace(steady, domain=MIRRORS, source=lambda t, x, u, z: (-x.square()).exp())
    found = pde.solve(equation, 0.5, [0.0, 1.0], paths=PATHS // 4)
    check(found, [1.5, 1.5 / math.e], 0.05)


def test_probability_that_piles_up_on_a_wall_is_refused():
    equation = replace(fokker_planck(1, lambda t, x: 1 + 0 * x, volatility=0.0), domain=MIRRORS)
    with pytest.raises(InputError, match="piles up"):
        pde.solve(equation, 1.0, [0.0], paths=200)


def test_paths_that_collapse_onto_a_point_are_refused():
    equation = fokker_planck(1, lambda t, x: 1 - x, volatility=0.0)
    with pytest.raises(InputError, match="collapsed"):
        pde.solve(equation, 40.0, [1.0], paths=200)


def test_a_gradient_reaches_the_drift_through_forward_paths():
    slope = torch.tensor(1.0, requires_grad=True)
    equation = replace(fokker_planck(1, lambda t, x: -slope * x, lambda x: 0.5), domain=MIRRORS)
    pde.solve(equation, 3.0, [0.0], paths=PATHS, steps=64).value.sum().backward()
    above, below = (normalised(lambda x, k=k: np.exp(-k * x**2), -1, 1, 0) for k in (1.01, 0.99))
    assert slope.grad.item() == pytest.approx((above - below) / 0.02, rel=0.2)
