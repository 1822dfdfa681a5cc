"""Bad input gets an error that names its cause, and a doubtful result gets a warning."""

import math

import pytest
import torch

from metagen import InputError, MetagenWarning, pde
from metagen.pde import problems


def total(x):
    return x.sum(-1)


def one(t, x, u, z):
    return 1.0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"initial": None}, "give one of"),
        ({"terminal": total, "horizon": 1.0}, "give one of"),
        ({"initial": None, "terminal": total}, "needs horizon"),
        ({"initial": 3.0}, "initial must be a function"),
        ({"horizon": -1.0}, "horizon must be a positive"),
        ({"drift": [1.0, 2.0, 3.0]}, r"drift has shape \(3,\)"),
        ({"rate": float("nan")}, "rate holds NaN"),
        ({"correlation": 1.5}, "positive semi-definite"),
        ({"volatility": torch.eye(2), "correlation": 0.5}, "holds its own correlation"),
        ({"boundary": 1.0}, "needs domain"),
        ({"initial": lambda x: x}, "initial returned shape"),
        ({"drift": lambda t, x: x.sum(-1)}, "drift returned shape"),
        ({"drift": lambda x: x}, "drift failed"),
        ({"rate": lambda t, x: {}["r"]}, "rate failed.*KeyError"),
        ({"source": lambda t, x, u, z: 1 / 0}, "source failed.*ZeroDivisionError"),
        ({"volatility": pde.Lamperti(math.sqrt, torch.square)}, "Lamperti map forward failed"),
        ({"rate": lambda t, x: x}, "rate returned shape"),
        ({"source": lambda t, x, u, z: z}, "source returned shape"),
        ({"volatility": lambda t, x: torch.diag_embed(x)}, "MatrixVolatility"),
        ({"volatility": pde.Geometric(0.2)}, "positive points"),
        ({"domain": pde.Ball(0.5, [3.0, 3.0], "reflecting")}, "outside the domain"),
        ({"domain": pde.Ball(1.0, [0.0] * 3)}, "centre has shape"),
    ],
)
def test_a_bad_equation(settings, message):
    with pytest.raises(InputError, match=message):
        pde.solve(pde.Equation(2, **{"initial": total, **settings}), 1.0, [0.0, 0.0], paths=10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"t": 1.5}, "outside the equation's horizon"),
        ({"t": -0.1}, "outside the equation's horizon"),
        ({"t": [0.1, 0.2], "x": [[0.0, 0.0]] * 3}, "t has shape"),
        ({"x": [0.0, 0.0, 0.0]}, "points of 2 numbers"),
        ({"x": [0.0, float("inf")]}, "infinity"),
        ({"x": None}, "needs the points"),
        ({"method": "milstein"}, "unknown method"),
        ({"sampling": "halton"}, "unknown sampling"),
        ({"paths": 1}, "at least 2"),
        ({"paths": 10**9 + 1}, "limit is 1,000,000,000"),
        ({"steps": 10**6 + 1}, "limit is 1,000,000"),
        ({"tolerance": 1e-9}, "looser tolerance"),
        ({"tolerance": 0}, "positive number"),
        ({"tolerance": 0.1, "paths": 100}, "leave those out"),
        ({"method": "multilevel", "steps": 8}, "its own steps"),
        ({"base": 1.0}, "girsanov"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_call(call, message):
    equation = pde.Equation(2, terminal=lambda x: x.cos().sum(-1), horizon=1.0)
    with pytest.raises(InputError, match=message):
        pde.solve(equation, **{"t": 0.0, "x": [0.0, 0.0], **call})


@pytest.mark.parametrize("volatility", [[1.0, 0.0], [[1.0, 1.0], [1.0, 1.0]]])
def test_a_singular_volatility_stops_girsanov_alone(volatility):
    equation = pde.Equation(2, initial=total, drift=1.0, volatility=volatility)
    assert pde.solve(equation, 1.0, [0.0, 0.0], paths=100).value.item() == pytest.approx(2)
    with pytest.raises(InputError, match="singular"):
        pde.solve(equation, 1.0, [0.0, 0.0], "girsanov", paths=100)


def test_a_function_in_place_of_a_number_is_named():
    with pytest.raises(InputError, match=r"rate must be a number.*not a function"):
        problems.black_scholes(rate=lambda t, x: 0.05)
    with pytest.raises(InputError, match=r"high must be a number.*not a function"):
        pde.Box(0, [1.0, lambda t: 1 + t])


def test_exploding_paths_are_counted_or_refused():
    equation = problems.random_linear(2, [1.0, 1.0, 1.0])
    with pytest.warns(MetagenWarning, match=r"\d+ of 20,000 paths .* exploded"):
        assert pde.solve(equation, 0.6, [0.3, 0.3], paths=20_000, steps=40).value.isfinite().all()
    with pytest.raises(InputError, match="exploded"):
        pde.solve(equation, 1.0, [1.0, 1.0], paths=200)


def test_paths_that_never_exit_are_counted_or_refused():
    equation = pde.Equation(1, domain=pde.Box(low=0.0), drift=1.0, boundary=1.0)
    with pytest.warns(MetagenWarning, match=r"\d+ of 2,000 paths .* never left"):
        assert pde.solve(equation, x=[0.1], paths=2000).value == pytest.approx(0.8187, abs=0.03)
    with pytest.raises(InputError, match="never left"):
        pde.solve(equation, x=[2.0], paths=2000)


def test_an_infinite_mean_is_flagged():
    equation = pde.Equation(1, domain=pde.Box(low=0.0), source=one)
    with pytest.warns(MetagenWarning, match="a handful of paths"):
        pde.solve(equation, x=[1.0], paths=2000, steps=8)


def test_collapsed_weights_are_flagged():
    equation = pde.Equation(10, initial=total, drift=2.0)
    with pytest.warns(MetagenWarning, match="effective paths"):
        pde.solve(equation, 1.0, [0.0] * 10, "girsanov", paths=2000)


def test_a_base_that_leads_to_a_rare_payoff_is_not_flagged():
    call = problems.black_scholes(strike=300.0, volatility=0.2)
    found = pde.solve(call, 0.0, [100.0], "girsanov", base=lambda t, x: 1.1 * x, paths=4000)
    assert found.ess < 100
    assert found.value.item() == pytest.approx(call.exact(0.0, [100.0]).item(), rel=0.15)


def test_a_base_that_misses_part_of_the_payoff_is_flagged():
    tails = pde.Equation(1, initial=lambda x: (total(x) > 5) | (total(x) < -1.5), volatility=1.0)
    with pytest.warns(MetagenWarning, match="effective paths"):
        pde.solve(tails, 1.0, [0.0], "girsanov", base=5.0, paths=4000)


def test_semilinear_limits():
    with pytest.raises(InputError, match="free of u and z"):
        pde.solve(problems.hjb(2), 0, [0.0, 0.0], "girsanov")
    with pytest.raises(InputError, match="limit for a semi-linear equation"):
        pde.solve(problems.hjb(1001), 0, [0.0] * 1001)


def test_a_payoff_that_no_path_reaches_is_not_returned_as_exactly_zero():
    call = pde.Equation(1, initial=lambda x: (total(x) - 6).relu())
    with pytest.warns(MetagenWarning, match="paid 0"):
        pde.solve(call, 1.0, [[6.0], [0.0]], tolerance=0.01)
    assert pde.solve(call, 0.0, [0.0]).value == 0  # With no time to pass, 0 is exact.


def test_a_point_that_explodes_costs_the_others_nothing():
    equation = pde.Equation(1, initial=total, drift=lambda t, x: x.square(), volatility=0.01)
    alone = pde.solve(equation, 1.0, [-1.0, 0.2], paths=200)
    with pytest.warns(MetagenWarning, match=r"NaN at 1 of the points, such as \[5.0\].* exploded"):
        solution = pde.solve(equation, 1.0, [-1.0, 5.0, 0.2], paths=200, steps=alone.steps)
    assert solution.value[[0, 2]].tolist() == pytest.approx([-0.5, 0.25], abs=1e-3)
    assert torch.equal(solution.value[[0, 2]], alone.value)
    assert solution.value[1].isnan() and solution.stderr[1].isinf()
    with pytest.warns(MetagenWarning, match=r"NaN at 1 of the points, such as \[5.0\].* exploded"):
        solution = pde.solve(equation, 1.0, [-1.0, 5.0, 0.2], "ngo", paths=200)
    assert solution.value.tolist() == pytest.approx([-0.5, torch.nan, 0.25], abs=2e-3, nan_ok=True)


def test_a_point_that_never_exits_costs_the_others_nothing():
    equation = pde.Equation(
        1, domain=pde.Box(low=0.0), drift=lambda t, x: 2 * (x - 5).sign(), boundary=1.0
    )
    with pytest.warns(MetagenWarning, match="NaN at 1 of the points.* never left"):
        solution = pde.solve(equation, x=[0.5, 12.0], paths=200)
    assert solution.value[0].item() == pytest.approx(1, abs=0.01)
