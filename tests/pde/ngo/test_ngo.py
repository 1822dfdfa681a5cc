"""The Neural Girsanov Operator, on equations that it was not trained on."""

import json
import math
from dataclasses import replace

import pytest
import torch

import metagen
from experiments.common.operators import analytic_part, plain_girsanov
from experiments.common.references import linear_family, relative_error
from metagen import InputError, MetagenWarning, pde
from metagen.cli import main
from metagen.pde import problems

FAMILY = pde.DriftFamily.polynomial()
LENIENT = pytest.mark.filterwarnings("ignore::metagen.MetagenWarning")


def points(count, dim, seed=0):
    return 0.1 + 0.5 * torch.rand(count, dim, generator=torch.Generator().manual_seed(seed))


def fitted(dim, preset="default", **settings):
    ngo = pde.NGO(preset, progress=False, **settings)
    return ngo.fit(problems.random_linear(dim, [0, 0, 0]), FAMILY, 0.25, points(32, dim))


def error(method, dim, paths=4000):
    x, c = points(1, dim, seed=1), FAMILY.sample(12, seed=1)
    values = [
        pde.solve(problems.random_linear(dim, row), 0.25, x, method, paths=paths, seed=seed).value
        for seed, row in enumerate(c)
    ]
    return relative_error(torch.stack(values), torch.cat([linear_family(r, [0.25], x) for r in c]))


@pytest.fixture(scope="module")
def ngo():
    return fitted(2, iterations=500)


@pytest.fixture(scope="module")
def semilinear():
    operator = pde.NGO(iterations=200, progress=False)
    return operator.fit(lambda seed: problems.random_semilinear(2, seed=seed), x=points(32, 2))


@pytest.mark.parametrize("dim", [1, 2, 10])
def test_new_drifts_in_any_dimension(ngo, dim):
    assert error(ngo, dim) < 0.01


@LENIENT
def test_training_earns_the_accuracy(ngo):
    trained = error(ngo, 10, 10_000)
    assert trained < error(analytic_part(ngo), 10, 10_000) / 2
    assert trained < error(plain_girsanov(ngo), 10, 10_000) / 4


def test_error_bars_match_the_spread_over_seeds(ngo):
    equation = problems.random_linear(2, seed=5)
    runs = [pde.solve(equation, 0.25, [0.3, 0.4], ngo, paths=500, seed=s) for s in range(40)]
    values, errors = (torch.cat([getattr(r, name) for r in runs]) for name in ("value", "stderr"))
    assert 0.7 < values.std() / errors.square().mean().sqrt() < 1.4
    assert values[0] == pde.solve(equation, 0.25, [0.3, 0.4], ngo, paths=500).value


@LENIENT
@pytest.mark.parametrize(
    ("equation", "t", "start"),
    [
        (problems.fokker_planck(10), 0.25, 0.3),
        (problems.best_of_call(10, horizon=0.25), 0.0, 100.0),
        (problems.hjb(10, horizon=0.25), 0.0, 0.3),
        (problems.barenblatt(10, horizon=0.25), 0.0, 1.0),
    ],
    ids=["fokker-planck", "black-scholes", "hjb", "barenblatt"],
)
def test_the_canonical_equations(semilinear, equation, t, start):
    x = torch.full((10,), start)
    solution = pde.solve(equation, t, x, semilinear, paths=8000)
    exact = equation.exact(t, x).item()
    assert abs(solution.value - exact) < 0.02 * exact + 2 * solution.stderr
    if equation.source is not None:
        dropped = pde.solve(replace(equation, source=None), t, x, steps=1).value.item()
        assert abs(solution.value.item() - exact) < abs(dropped - exact) / 3


def test_a_semilinear_equation_with_a_cole_hopf_solution(semilinear):
    """With f = c|z|², exp(2cu) solves the linear equation."""
    c, x = torch.tensor([0.5, 0.4, 0.3, 0.0, 0.8, 0.0]), points(1, 2, seed=1)
    factors = linear_family(
        c[:3], [0.25], x.T, lambda y: math.e ** (1.6 * torch.tensor(y).sin().numpy())
    )
    solution = pde.solve(problems.random_semilinear(2, c), 0, x, semilinear, paths=20_000)
    assert solution.value.item() == pytest.approx(factors.log().sum().item() / 1.6, rel=0.01)


def test_gradients_in_the_point_and_the_coefficients(ngo):
    c, x = (
        torch.tensor([0.5, 0.5, 0.5], requires_grad=True),
        torch.tensor([[0.3]], requires_grad=True),
    )
    pde.solve(problems.random_linear(1, c), 0.25, x, ngo, paths=20_000).value.sum().backward()

    def slope(dc, dx):
        up, down = (linear_family(c + s * dc, [0.25], x.detach() + s * dx) for s in (0.01, -0.01))
        return (up - down).item() / 0.02

    assert x.grad.item() == pytest.approx(slope(0, 1), rel=0.03)
    assert c.grad[0].item() == pytest.approx(slope(torch.eye(3)[0], 0), rel=0.05)


@LENIENT
def test_the_paper_preset():
    paper = fitted(1, "paper", iterations=300)
    assert paper.describe()["parameters"] == 15_676  # Table 1 says 15.7K.
    assert error(paper, 1, 2000) < error(fitted(1, "paper", iterations=0), 1, 2000) / 2
    with pytest.raises(InputError, match="cannot serve dim=2"):
        error(paper, 2)


@LENIENT
def test_the_paper_preset_adds_up_a_source():
    equation, x = problems.burgers(1, horizon=0.25), [[0.0]]
    paper = pde.NGO("paper", iterations=60, progress=False).fit(lambda seed: equation, x=x)
    without = pde.solve(replace(equation, source=None), 0, x).value
    assert abs(pde.solve(equation, 0, x, paper, paths=4000).value - 0.5) < abs(without - 0.5) / 2


@pytest.mark.parametrize(
    ("c", "t", "x", "message"),
    [
        ([0.5, 0.5, 0.1], 0.4, 0.3, "the time 0.4 is outside"),
        ([9.0, 0.0, 0.0], 0.25, 0.3, "coefficients are outside"),
        ([0.5, -8.0, 0.0], 0.25, 0.3, "coefficients are outside"),
        ([0.5, 0.5, 0.9], 0.25, 2.0, "coefficients are outside"),
    ],
)
def test_it_warns_outside_its_range(ngo, c, t, x, message):
    with pytest.warns(MetagenWarning, match=message):
        pde.solve(problems.random_linear(1, c), t, [x], ngo, paths=500)


def test_fit_warns_when_the_result_is_poor():
    with pytest.warns(MetagenWarning, match="off on new equations"):
        poor = fitted(1, "paper", iterations=0)
    assert poor.describe()["error"] > 0.1


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        (problems.hjb(1, 0.25), "fitted on linear equations"),
        (pde.Equation(1, terminal=abs, horizon=0.25, domain=pde.Ball(1.0)), "no boundary"),
        (
            pde.Equation(1, terminal=abs, horizon=0.25, volatility=lambda t, x: 2 + x.sin()),
            "Lamperti",
        ),
        (pde.Equation(1, terminal=torch.log, horizon=0.25), "NaN or infinity"),
    ],
)
def test_equations_that_it_cannot_serve(ngo, equation, message):
    with pytest.raises(InputError, match=message):
        pde.solve(equation, 0, [0.3], ngo, paths=500)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: error(pde.NGO(), 1), "call fit first"),
        (lambda: pde.NGO("large"), "unknown preset"),
        (lambda: pde.NGO().fit(problems.random_linear(1), t=1, x=0), "pde.DriftFamily"),
        (lambda: pde.NGO().fit(problems.random_linear(2), FAMILY, 1, [0, 0, 0]), "points of 2"),
        (lambda: pde.NGO().fit(problems.random_linear(1), FAMILY, 0, [0]), "another t"),
        (lambda: pde.NGO().fit(lambda seed: seed, t=1, x=0), "must return a pde.Equation"),
    ],
)
def test_bad_settings_name_their_cause(use, message):
    with pytest.raises(InputError, match=message):
        use()


def test_a_saved_operator_gives_the_same_numbers_and_damage_is_found(ngo, tmp_path):
    ngo.save(path := tmp_path / "operator.safetensors")
    loaded = metagen.load(path)
    assert loaded.describe() == ngo.describe() and error(loaded, 1, 100) == error(ngo, 1, 100)
    content = path.read_bytes()
    for damaged, message in ((content[:-9], "cut short"), (content[:-4] + b"oops", "damaged")):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=message):
            metagen.load(path)


def test_the_command_trains_and_uses_an_operator(tmp_path, capsys):
    path, solve = (
        str(tmp_path / "ngo.safetensors"),
        ["pde", "random-linear", "--dim", "2", "--json"],
    )
    assert main([*solve, "--train-ngo", path, "--iterations", "100"]) == 0
    capsys.readouterr()
    assert main([*solve, "--ngo", path, "--set", "coefficients=0.2,0.7,0.4"]) == 0
    result = json.loads(capsys.readouterr().out)
    truth = linear_family(torch.tensor([0.2, 0.7, 0.4]), [0.25], torch.full((1, 2), 0.3)).item()
    assert result["method"] == "ngo" and result["value"] == pytest.approx(truth, rel=0.01)
    for flags, message in (
        (["--ngo", path, "--steps", "4"], "leave out --steps"),
        (["--preset", "paper"], "--train-ngo"),
        (["--ngo", __file__], "not a metagen file"),
        (["--train-ngo", str(tmp_path / "missing" / "ngo")], "cannot write"),
    ):
        assert main([*solve, *flags]) == 1 and message in capsys.readouterr().err
