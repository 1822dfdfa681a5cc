"""Operators that a user fits, on equations that they were not trained on."""

import json
import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import metagen
from experiments.common.operators import analytic_part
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
    return fitted(2, iterations=100, steps=2)


@pytest.mark.parametrize("dim", [1, 10])
def test_new_drifts_in_any_dimension(ngo, dim):
    assert error(ngo, dim) < 0.005


def test_training_earns_accuracy(ngo):
    assert error(ngo, 10) < error(analytic_part(ngo), 10) / 1.5


def test_fit_starts_from_the_pretrained_operator_and_leaves_it_alone():
    def value(method):
        return pde.solve(problems.random_semilinear(2), 0, [0.3, 0.4], method, paths=256).value

    def tuned(iterations):
        ngo = pde.NGO(iterations=iterations, progress=False, pretrained=True)
        return ngo.fit(lambda seed: problems.random_linear(2, seed=seed), t=0.25, x=points(8, 2))

    before = value("ngo")
    assert value(tuned(0)) == before != value(after := tuned(10))
    assert value("ngo") == before and after.describe()["error"] < 0.01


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
    ("c", "t", "message"),
    [([0.5, 0.5, 0.1], 0.4, "the time 0.4 is outside"), ([0.5, -12.0, 0.0], 0.25, "stiffness")],
)
def test_it_warns_outside_its_range(ngo, c, t, message):
    with pytest.warns(MetagenWarning, match=message):
        pde.solve(problems.random_linear(1, c), t, [0.3], ngo, paths=500)


def test_fit_warns_when_the_result_is_poor():
    with pytest.warns(MetagenWarning, match="off on new equations"):
        poor = fitted(1, "paper", iterations=0)
    assert poor.describe()["error"] > 0.1


@LENIENT
def test_an_operator_of_format_1_follows_cycles_refuses_jumps_and_is_saved_again(tmp_path):
    old = metagen.load(Path(__file__).parents[2] / "saved/format-1/ngo.safetensors")
    old.save(tmp_path / "again")
    bond = pde.Equation(
        1, terminal=lambda x: 1.0, horizon=0.1, rate=lambda t, x: 5 + 3 * (80 * math.pi * t).cos()
    )
    for each in (old, metagen.load(tmp_path / "again")):
        value = pde.solve(bond, 0, [0.0], each, paths=8).value
        assert value.item() == pytest.approx(math.exp(-0.5), rel=1e-3)
    with pytest.raises(InputError, match="no jump in time"):
        pde.solve(replace(bond, rate=lambda t, x: 1.0 * (t > 0.03)), 0, [0.0], old)


@LENIENT
@pytest.mark.parametrize("source", [None, lambda t, x, u, z: -z.square().sum(-1)])
def test_no_operator_serves_a_volatility_that_changes_far_from_the_first_point(source):
    equation = pde.Equation(1, initial=torch.sin, volatility=lambda t, x: 1.0 + (x > 20))
    old = metagen.load(Path(__file__).parents[2] / "saved/format-1/ngo.safetensors")
    for operator in ("ngo", old, fitted(1, "paper", iterations=0)):
        with pytest.raises(InputError, match="does not depend on the state"):
            pde.solve(replace(equation, source=source), 0.1, [[0.0], [40.0]], operator, paths=64)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: error(pde.NGO(), 1), "call fit first"),
        (lambda: pde.NGO("paper", pretrained=True), "only the default"),
        (lambda: pde.solve(problems.hjb(1), 0, 0, fitted(1, iterations=0)), "on linear equations"),
        (lambda: pde.solve(problems.hjb(1), 0, 0, "ngo", tolerance=0.1), "takes only"),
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
    assert main([*solve, "--train-ngo", path, "--iterations", "10"]) == 0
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
