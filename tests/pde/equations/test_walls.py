"""Reflecting and periodic walls."""

import math

import pytest
import torch
from scipy import special

from metagen import InputError, MetagenWarning, pde


def check(solution, truth, precision):
    assert ((solution.value - truth).abs() <= 4 * solution.stderr + solution.bias).all()
    assert (solution.stderr + solution.bias).max() < precision


def wave(x):
    return (math.pi * x[..., 0]).cos()


@pytest.mark.parametrize("method", ["second-order", "euler", "girsanov", "multilevel"])
def test_heat_between_reflecting_walls(method):
    x = torch.tensor([[0.0], [0.3], [1.0]])
    equation = pde.Equation(1, initial=wave, domain=pde.Box(0, 1, walls="reflecting"))
    solution = pde.solve(equation, 0.2, x, method, paths=20_000)
    check(solution, math.exp(-(math.pi**2) * 0.1) * wave(x), 0.01)


def test_a_drift_between_mirrors_reaches_its_stationary_law():
    """Long steps would spread the paths evenly, and give 1/2."""
    walls = pde.Box(0, 1, walls="reflecting")
    equation = pde.Equation(1, initial=lambda x: x[..., 0], drift=1.0, domain=walls)
    check(pde.solve(equation, 8.0, [0.3], paths=10_000), -1 / math.expm1(-2) - 0.5, 0.02)


def test_a_periodic_wave_travels_round():
    def start(x):
        return torch.where((x >= 0) & (x <= 2), (math.pi * x).cos(), torch.nan)

    ring = pde.Box(0, 2, walls="periodic")
    equation = pde.Equation(1, initial=start, drift=9.0, volatility=0.5, domain=ring)
    truth = math.exp(-(math.pi**2) / 16) * math.cos(math.pi * 4.8)
    check(pde.solve(equation, 0.5, [0.3], paths=10_000), truth, 0.02)


def test_each_coordinate_has_its_own_walls():
    def mode(x):
        return wave(x) * (math.pi * x[..., 1]).sin() * (2 * math.pi * x[..., 2]).sin()

    box, x = pde.Box(0, 1, ["reflecting", "absorbing", "periodic"]), torch.tensor([0.1, 0.3, 0.8])
    solution = pde.solve(pde.Equation(3, initial=mode, domain=box), 0.04, x, paths=10_000)
    check(solution, math.exp(-0.12 * math.pi**2) * mode(x), 0.01)


def test_a_mode_of_the_reflecting_ball():
    root = 4.493409  # tan k = k, so sin(kr)/kr is flat at the wall.
    ball = pde.Ball(walls="reflecting")
    equation = pde.Equation(
        3, initial=lambda x: (root / math.pi * x.norm(dim=-1)).sinc(), domain=ball
    )
    truth = math.exp(-(root**2) * 0.05) * special.spherical_jn(0, 0.2 * root)
    check(pde.solve(equation, 0.1, [0.2, 0, 0], paths=20_000), truth, 0.01)


def test_no_flux_passes_when_the_noise_is_correlated():
    """Heat is conserved, so u ends at its mean. A mirror along the normal would give about 0.28."""
    box = pde.Box(0, 1, "reflecting")
    equation = pde.Equation(2, initial=lambda x: x.prod(-1), correlation=0.7, domain=box)
    check(pde.solve(equation, 3.0, [0.5, 0.5], paths=4000), 0.25, 0.02)


def test_elliptic_equations_with_mirrors():
    walls = pde.Box(0, 1, "reflecting")
    equation = pde.Equation(1, domain=walls, rate=2.0, source=lambda t, x, u, z: wave(x))
    check(pde.solve(equation, x=[0.0], paths=4000), 1 / (2 + math.pi**2 / 2), 0.01)


def test_a_semilinear_equation_between_mirrors():
    """exp(−u) solves the heat equation."""
    equation = pde.Equation(
        1,
        initial=lambda x: -(1 + wave(x) / 2).log(),
        source=lambda t, x, u, z: -z[..., 0].square() / 2,
        domain=pde.Box(0, 1, "reflecting"),
    )
    truth = -math.log(1 + math.exp(-(math.pi**2) / 20) / 2)
    check(pde.solve(equation, 0.1, [0.0], paths=500), truth, 0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: {"domain": pde.Box(0, 2, "sticky")}, "unknown walls"),
        (lambda: {"domain": pde.Ball(2, walls="periodic")}, "walls for a Ball"),
        (lambda: {"domain": pde.Box(0, walls="periodic")}, "two finite sides"),
        (lambda: {"domain": pde.Box(0, 2, ["periodic"] * 3)}, "walls has shape"),
        (lambda: {"domain": pde.Box(2, 3, "reflecting")}, "outside the domain"),
        (lambda: {"domain": pde.Box(0, 2, "reflecting"), "boundary": 1.0}, "has none"),
        (lambda: {"domain": pde.Box(0, 2, "reflecting"), "initial": None}, "positive rate"),
        (
            lambda: {"domain": pde.Ball(2, 1, "reflecting"), "volatility": pde.Geometric(1)},
            "not served",
        ),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        pde.solve(pde.Equation(2, **{"initial": wave, **settings()}), 1.0, [1.0, 1.0])


@pytest.mark.parametrize("flipped", [False, True])
def test_a_rod_insulated_at_one_end_and_held_at_the_other(flipped):
    ends = ("absorbing", "reflecting") if flipped else ("reflecting", "absorbing")

    def mode(x):
        return (math.pi / 2 * (x[..., 0] - float(flipped))).cos()

    rod = pde.Equation(1, initial=lambda x: 2 + mode(x), domain=pde.Box(0, 1, [ends]), boundary=2.0)
    x = torch.tensor([[0.0], [0.4], [1.0]])
    check(pde.solve(rod, 0.7, x, paths=10_000), 2 + math.exp(-0.7 * math.pi**2 / 8) * mode(x), 0.01)


def test_the_mean_time_to_leave_by_the_only_open_end():
    box = pde.Box(0, 1, [("reflecting", "absorbing"), "periodic"])
    equation = pde.Equation(2, domain=box, source=lambda t, x, u, z: 1.0)
    check(pde.solve(equation, x=[0.5, 0.5], paths=4000), 0.75, 0.03)


@pytest.mark.parametrize(
    ("walls", "message"),
    [
        ([("periodic", "absorbing")], "both ends"),
        ([("reflecting",) * 3], "two ends"),
        ([("reflecting", "sticky")], "unknown walls"),
        (("reflecting", "absorbing"), "a pair within the list"),
    ],
)
def test_bad_ends(walls, message):
    with pytest.raises(InputError, match=message):
        pde.solve(pde.Equation(1, initial=wave, domain=pde.Box(0, 1, walls)), 1.0, [0.5])


def test_a_point_beyond_an_absorbing_wall_pays_the_boundary_value():
    box = pde.Box(0, 1, [("reflecting", "absorbing")])
    rod = pde.Equation(1, initial=wave, domain=box, boundary=lambda t, x: t * x.square())
    found = pde.solve(rod, 0.5, [3.0, 0.5], paths=200)
    assert (found.value[0], found.stderr[0], found.bias[0]) == (4.5, 0, 0)
    assert found.value[1] == pde.solve(rod, 0.5, [0.5], paths=200).value
    slopes = pde.derivatives(rod, 0.5, [3.0])
    assert (slopes.gradient.value, slopes.hessian_diagonal.value) == (3, 1)
    with pytest.raises(InputError, match="outside the domain"):
        pde.solve(rod, 0.5, [-1.0])


def test_a_distance_of_the_wrong_sign_is_suspected():
    inverted = pde.Equation(2, domain=pde.Domain(lambda x: 1 - x.norm(dim=-1)), boundary=1.0)
    with pytest.warns(MetagenWarning, match="negative inside"):
        assert pde.solve(inverted, x=[0.0, 0.0]).value == 1
