import re
import shlex
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from metagen.cli import main


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """A long table, a new task's rows, and the prior and the model that the command makes."""
    folder = tmp_path_factory.mktemp("saved")
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(9), 30)
    table = pd.DataFrame(
        {
            "site": [f"00{k}" for k in site],
            "age": rng.poisson(40 + site),
            "=pay $": rng.gamma(2, 1 + site / 9).round(4),
        }
    )
    table[site != 4].to_csv(folder / "long.csv", index=False)
    table[site == 4][:10].drop(columns="site").to_csv(folder / "few.csv", index=False)
    table[site == 4][10:].drop(columns="site").to_csv(folder / "rest.csv", index=False)
    fit = ["fit", folder / "long.csv", "--task=site", "--bound==pay $=0:", "--steps=10"]
    adapt = ["adapt", folder / "prior", folder / "few.csv"]
    for words, output in ((fit, "prior"), (adapt, "model")):
        assert main([*map(str, words), "-q", "-o", str(folder / output)]) == 0
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def run(saved, tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds the `saved` files."""
    monkeypatch.chdir(tmp_path)
    for name, content in saved.items():
        (tmp_path / name).write_bytes(content)

    def run(line, code=0):
        try:
            returned = main(shlex.split(line))
        except SystemExit as stop:
            returned = stop.code
        out, err = capsys.readouterr()
        assert returned == code, err
        err = re.sub(
            r"metagen: warning: steps= cut the fit short.*\n", "", err
        )  # Most fits here are.
        return SimpleNamespace(out=out, err=err)

    return run
