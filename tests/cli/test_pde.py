"""`metagen pde`."""

import json

import pytest

from metagen.cli import main
from metagen.cli.pde import SETTINGS
from metagen.pde import problems


def test_every_ready_made_equation_has_a_name():
    assert [name.replace("-", "_") for name in SETTINGS] == problems.__all__


@pytest.mark.parametrize("name", SETTINGS)
def test_every_name_solves(name, capsys):
    """Semi-linear solves are slow and tested elsewhere, so all but one start at their horizon."""
    flags = [
        "--dim",
        "1" if name == "cir-bond" else "2",
        "--paths",
        "500",
        "--steps",
        "8",
        "--json",
    ]
    if name in ("allen-cahn", "barenblatt", "burgers", "default-risk", "random-semilinear"):
        flags += ["--set", "horizon=0.5", "--t", "0.5"]
    assert main(["pde", name, *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["interval"][0] <= result["value"] <= result["interval"][1]
    if result["exact"] is not None:
        assert result["value"] == pytest.approx(result["exact"], 0.02, 4 * result["stderr"])


def test_parameters_reach_the_equation_and_the_result_is_readable(capsys):
    settings = ["--set", "strike=65", "--set", "rate=0.08", "--set", "horizon=0.25"]
    assert main(["pde", "black_scholes", "--x", "60", *settings, "--sampling", "sobol"]) == 0
    lines = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert float(lines["exact"]) == pytest.approx(2.1334, abs=1e-4)
    assert float(lines["value"]) == pytest.approx(2.1334, abs=4 * float(lines["stderr"]) + 1e-4)


@pytest.mark.parametrize("name", ["fokker-planck", "exit-time", "random-linear", "cir-bond"])
def test_a_slice_is_drawn(name, tmp_path):
    assert main(["pde", name, "--paths", "1000", "--plot", str(tmp_path / "slice.png")]) == 0
    assert (tmp_path / "slice.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--t 2", "outside the equation's horizon"),
        ("--dim 3 --x 1 2", "--x has 2 numbers"),
        ("--dim 0", "dim must be"),
        ("--set colour=1", "unknown parameter 'colour'"),
        ("--set strike=1,2", "one number"),
        ("--paths 2000000000", "the limit is"),
        ("--plot missing/slice.png", "cannot write"),
    ],
)
def test_bad_flags_end_in_one_message(flags, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["pde", "best-of-call", *flags.split()]) == 1
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("heston --dim 3", "has 2 coordinates"),
        ("heston --x 90", "price and a variance"),
        ("american-put --method girsanov", "not served"),
        ("exit-time --t 5", "has no time"),
        ("barenblatt --set volatility=0.2,0.3", "one number"),
    ],
)
def test_a_flag_that_the_equation_cannot_use_is_refused(line, message, capsys):
    assert main(["pde", *line.split()]) == 1
    assert message in capsys.readouterr().err
