"""The shipped operator, on equations outside its training family, against independent truth."""

import json
import math
from dataclasses import replace

import pytest
import torch

import metagen
from experiments.common.operators import analytic_part, double_well
from experiments.common.references import linear_family
from metagen import InputError, MetagenWarning, pde
from metagen.cli import main
from metagen.pde import problems
from metagen.pde.ngo import pretraining

LENIENT = pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")


def holds(solution, truth, level=0.999):
    low, high = solution.interval(level)
    return bool(((low <= truth) & (truth <= high)).all())


@pytest.mark.parametrize("dim", [1, 20])
def test_a_double_well_at_a_long_time(dim):
    equation, x, truth = double_well(dim)
    solution = pde.solve(equation, 2.0, x, "ngo", paths=20_000 // dim)
    assert solution.value.item() == pytest.approx(truth, rel=0.02) and holds(solution, truth)


@pytest.mark.parametrize(
    ("equation", "start", "truth"),
    [
        (problems.hjb(10), [0.0] * 10, 2.157022),
        (problems.hjb(100), [0.0] * 100, 4.590162),
        (problems.burgers(1), [0.0], 0.5),
        (problems.burgers(20), [0.0] * 20, 0.5),
        (problems.barenblatt(100), [1.0, 0.5] * 50, 77.104879),
        (problems.allen_cahn(100), [0.0] * 100, 0.05278),
    ],
    ids=["hjb-10", "hjb-100", "burgers-1", "burgers-20", "barenblatt", "allen-cahn"],
)
def test_semilinear_equations_to_half_a_percent(equation, start, truth):
    solution = pde.solve(equation, 0, start, "ngo")
    assert solution.value.item() == pytest.approx(truth, rel=0.005) and holds(solution, truth)
    assert solution.paths <= 2048 and solution.ess > solution.paths / 2


@LENIENT
def test_the_step_network_removes_bias():
    equation, x, truth = double_well(5)
    ngo = pde.NGO(steps=16, pretrained=True)
    learned, analytic = (
        abs(pde.solve(equation, 2.0, x, each, paths=20_000).value.item() - truth)
        for each in (ngo, analytic_part(ngo))
    )
    assert learned < analytic / 2


def test_the_gaussian_base_spares_calls_of_the_drift():
    rows = []

    def drift(t, x):
        rows.append(len(x))
        return x.roll(1, -1).tanh() / 2 - x

    equation = pde.Equation(5, initial=lambda x: x[..., 0].relu(), drift=drift)
    ngo = pde.solve(equation, 0.5, [0.3] * 5, "ngo", paths=512, steps=4)
    calls, rows[:] = sum(rows), []
    direct = pde.solve(equation, 0.5, [0.3] * 5, paths=8192, steps=4)
    assert calls < sum(rows) / 15 and ngo.stderr < direct.stderr
    assert abs(ngo.value - direct.value) < 4 * ngo.stderr.hypot(direct.stderr)


@pytest.mark.parametrize("source", [None, lambda t, x, u, z: -z.square().sum(-1) / 4])
def test_error_bars_match_the_spread_over_seeds(source):
    equation = replace(problems.random_linear(3, seed=5), source=source)
    runs = [
        pde.solve(equation, 0.25, [0.3] * 3, "ngo", paths=256, steps=4, seed=s) for s in range(30)
    ]
    values, errors = (torch.cat([getattr(r, name) for r in runs]) for name in ("value", "stderr"))
    assert 0.55 < values.std() / errors.square().mean().sqrt() < 1.3  # Small runs are widened.


@LENIENT
def test_the_bias_is_that_of_the_equation_at_hand():
    equation, x, truth = double_well(5)
    coarse = pde.solve(
        equation, 2.0, x, analytic_part(pde.NGO(steps=16, pretrained=True)), paths=4096
    )
    assert 1.96 * coarse.stderr < abs(coarse.value - truth) < 1.96 * coarse.stderr + coarse.bias
    exact = pde.solve(replace(equation, drift=0.5), 2.0, x, "ngo", steps=16, paths=512)
    assert exact.bias < 1e-4 * exact.value


def test_many_points_and_times_with_correlated_noise():
    equation = problems.black_scholes(3, correlation=0.4, volatility=[0.2, 0.3, 0.4])
    t, x = torch.tensor([[0.0], [0.5], [1.0]]), torch.linspace(95, 130, 150).reshape(50, 3)
    solution = pde.solve(equation, t, x, "ngo", paths=512)
    assert torch.allclose(solution.value.double(), equation.exact(t, x), rtol=0.03)
    equation, x = problems.burgers(2), torch.linspace(-2, 2, 10).reshape(5, 2).double()
    assert holds(pde.solve(equation, 0, x, "ngo", paths=512), equation.exact(0, x))


def test_a_change_of_units_changes_nothing():
    def value(length, time):
        equation = pde.Equation(
            2,
            initial=lambda x: (x / length).cos().sum(-1),
            drift=lambda t, x: -((x / length) ** 3) * length / time,
            volatility=length / math.sqrt(time),
            source=lambda t, x, u, z: z.square().sum(-1) / 4,
        )
        x = torch.tensor([0.3, -0.2]).double() * length
        return pde.solve(equation, time / 2, x, "ngo", paths=256, steps=8).value.item()

    assert value(1e3, 1e-2) == pytest.approx(value(1, 1), rel=1e-4)


@pytest.mark.parametrize("source", [None, lambda t, x, u, z: 0 * u])
def test_a_short_event_and_a_cycle(source):
    call = pde.Equation(
        1,
        terminal=lambda x: (x[..., 0] - 100).relu(),
        horizon=1.0,
        volatility=lambda t, x: x * torch.where((t >= 0.3) & (t < 0.3 + 7 / 365), 1.0, 0.2),
        source=source,
    )
    solution = pde.solve(call, 0, [100.0], "ngo", paths=4096)
    assert holds(solution, 9.618) and solution.stderr < 0.1
    bond = pde.Equation(
        1,
        terminal=lambda x: 1.0,
        horizon=28.0,
        rate=lambda t, x: 0.05 + 0.03 * (2 * math.pi * t).cos(),
        source=source,
    )
    assert pde.solve(bond, 0, [0.0], "ngo", paths=64).value.item() == pytest.approx(0.2466, 2e-3)


@pytest.mark.parametrize("strength", [0.0, 0.4])
def test_gradients_in_the_point_and_the_coefficients(strength):
    """With f = k|z|², exp(2ku) solves the linear equation."""
    c, x = torch.full((3,), 0.5, requires_grad=True), torch.tensor([[0.3]], requires_grad=True)
    source = (lambda t, x, u, z: strength * z.square().sum(-1)) if strength else None
    equation = replace(problems.random_linear(1, c), source=source)
    pde.solve(equation, 0.25, x, "ngo", paths=8000).value.sum().backward()

    def exact(c, x):
        if not strength:
            return linear_family(c, [0.25], x)
        tilted = linear_family(c, [0.25], x, lambda y: (2 * strength * torch.tensor(y).sin()).exp())
        return tilted.log() / (2 * strength)

    def slope(dc, dx):
        up, down = (exact(c + s * dc, x.detach() + s * dx) for s in (0.01, -0.01))
        return (up - down).item() / 0.02

    assert x.grad.item() == pytest.approx(slope(0, 1), rel=0.03)
    assert c.grad[0].item() == pytest.approx(slope(torch.eye(3)[0], 0), rel=0.05)


@pytest.mark.parametrize(
    ("changes", "steps", "message"),
    [
        ({"drift": lambda t, x: -30 * x}, 4, "outside the range of stiffness"),
        ({"drift": lambda t, x: 2 * x * x}, 64, "exploded"),
        ({"terminal": lambda x: (x > 9).to(x)}, None, "few of its paths pay"),
        ({"terminal": lambda x: x.sign(), "source": problems.hjb(1).source}, None, "guess"),
    ],
)
def test_it_warns_outside_its_range(changes, steps, message):
    equation = replace(pde.Equation(1, terminal=torch.cos, horizon=1.0), **changes)
    with pytest.warns(MetagenWarning, match=message):
        pde.solve(equation, 0, [0.0], "ngo", paths=512, steps=steps)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain": pde.Ball(1.0)}, "no boundary"),
        ({"domain": pde.Box(0.0, 1.0, walls="reflecting")}, "wall"),
        ({"obstacle": lambda t, x: 0.0}, "obstacle"),
        ({"volatility": lambda t, x: 2 + x.sin()}, "Lamperti"),
        ({"terminal": torch.log}, "NaN or infinity"),
        ({"terminal": torch.log, "source": problems.hjb(1).source}, "NaN or infinity"),
    ],
)
def test_equations_that_it_cannot_serve(changes, message):
    equation = replace(pde.Equation(1, terminal=abs, horizon=0.25), **changes)
    with pytest.raises(InputError, match=message):
        pde.solve(equation, 0, [0.3], "ngo", paths=64, steps=4)


def test_the_commands_that_use_it_and_train_it_again(tmp_path, capsys):
    assert main(["pde", "hjb", "--dim", "10", "--method", "ngo", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["method"] == "ngo" and result["value"] == pytest.approx(2.157022, rel=0.005)
    first, again = tmp_path / "first", tmp_path / "again"
    for path in (first, again):
        pretraining.main([str(path), "--seed", "1", "--iterations", "2"])
    assert first.read_bytes() == again.read_bytes()
    shipped = pde.NGO(pretrained=True).describe()
    assert metagen.load(first).describe()["parameters"] == shipped["parameters"] < 2000
