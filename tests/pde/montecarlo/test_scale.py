"""Memory at many paths, and paths shared between processes."""

import json
import socket
import subprocess
import sys

import pytest
import torch

from metagen import pde
from metagen.pde import problems

PEAKS = """
import torch
from metagen import pde

x = torch.zeros(10, requires_grad=True)
for paths in (80_000, 800_000):
    pde.solve(pde.problems.random_linear(), 0.25, x, paths=paths, steps=2).value.sum().backward()
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""

SHARED = """
import json, sys, torch
from metagen import InputError, cli, distributed, pde

def payoff(x):
    rows.append(len(x))
    return x.sum(-1)

with distributed.launched():
    rows, x, rank = [], torch.zeros(4, requires_grad=True), distributed.rank()
    equation = pde.Equation(4, initial=payoff)
    big = pde.solve(equation, 1.0, x, "euler", paths=150_000, steps=1)
    big.value.sum().backward()
    result = {"big": [big.value.item(), big.stderr.item()], "rows": sum(rows)}
    result["gradient"] = x.grad.tolist()
    chosen = pde.solve(pde.problems.best_of_call(), 0, [100.0, 100.0], tolerance=0.1)
    small = pde.solve(equation, 1.0, [0.0] * 4, "euler", paths=100)
    for name, solution in (("chosen", chosen), ("small", small)):
        result[name] = [solution.value.item(), solution.stderr.item()]
    try:
        pde.solve(equation, 1.0, x, seed=rank)
    except InputError as error:
        result["refusal"] = str(error)
    cli.main(["pde", "best-of-call", "--tolerance", "0.1", "--json"])
with open(f"{rank}.json", "w") as file:
    json.dump(result, file)
"""


def torchrun(script):
    """Run `script` in two processes that meet on loopback, and return what they print."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}", script.name]
    done = subprocess.run(launcher, cwd=script.parent, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_peak_memory_stays_level_at_ten_times_the_paths():
    """With gradients. `ru_maxrss` would start from the peak of pytest itself, and hide a rise."""
    printed = subprocess.check_output([sys.executable, "-c", PEAKS], text=True)
    before, after = map(int, printed.split())
    assert after <= 1.2 * before


def test_two_processes_pool_their_paths(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_nameindex()[0][1])
    (tmp_path / "shared.py").write_text(SHARED)
    printed = json.loads(torchrun(tmp_path / "shared.py"))  # Two reports would not parse.
    equation = pde.Equation(4, initial=lambda x: x.sum(-1))
    alone = {
        "big": pde.solve(equation, 1.0, torch.zeros(4), "euler", paths=150_000, steps=1),
        "chosen": pde.solve(problems.best_of_call(), 0, [100.0, 100.0], tolerance=0.1),
        "small": pde.solve(equation, 1.0, [0.0] * 4, "euler", paths=100),
    }
    assert printed["value"] == pytest.approx(alone["chosen"].value.item())
    for rank in range(2):
        result = json.loads((tmp_path / f"{rank}.json").read_text())
        assert result["big"][1] == pytest.approx(2 / 150_000**0.5, rel=0.01)
        assert result["rows"] < 100_000
        assert result["gradient"] == pytest.approx([1.0] * 4)
        assert "same t, x and seed" in result["refusal"]
        for name, solution in alone.items():
            assert result[name] == pytest.approx([solution.value.item(), solution.stderr.item()])
