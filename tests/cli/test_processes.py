"""What only a real process shows: pipes, signals and torchrun."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metagen
from metagen import storage
from metagen.nn import trainer as training

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and pipes")

FIT = "fit long.csv --task site -q --steps"
# Once a checkpoint stands in the middle of a stage, this is killed while writing the next one.
KILLED = """
import os, signal, sys
from metagen import cli, storage
from metagen.nn import trainer as training

def write(path, record, write=storage.write):
    write(path, record)
    if any(stage["step"] < stage["end"] for stage in record.settings["counters"].values()):
        os.fsync = lambda descriptor: signal.raise_signal(signal.SIGKILL)

storage.write, training.ROUND = write, 10
cli.main(sys.argv[1:])
"""
# `-m metagen`, but each process leaves its scores, and a mark if it writes a file.
WATCHED = """
import os, pathlib, runpy, numpy, metagen
from metagen import storage

def write(path, record, write=storage.write):
    pathlib.Path("writer" + os.environ["RANK"]).touch()
    write(path, record)

def fit(prior, family, fit=metagen.MetaPrior.fit, **options):
    fit(prior, family, **options)
    numpy.save("replica" + os.environ["RANK"], prior.log_prob(family["000"]))

storage.write, metagen.MetaPrior.fit = write, fit
runpy.run_module("metagen", run_name="__main__")
"""
IMPORTS = """
import sys
from metagen.cli import main

assert not any(main(["sample", file, "-n", "3"]) for file in sys.argv[1:])
slow = ("matplotlib", "scipy.integrate", "scipy.stats", "sklearn", "sympy", "torch._dynamo")
print([name for name in slow if name in sys.modules])
"""
SAVED = Path(__file__).parents[1] / "saved"


def torchrun(line):
    launcher = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    loopback = {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
    words = [sys.executable, *f"{launcher} {line}".split()]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | loopback)
    assert done.returncode == 0, done.stderr
    return done


def test_a_reader_that_stops_early_is_no_error(run):
    line = [sys.executable, "-m", "metagen", "sample", "model", "-n", "10000"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"age,")
        process.stdout.close()
        assert all(line.startswith(b"metagen: warning: some samples") for line in process.stderr)
        assert process.wait() == 0


def test_a_killed_fit_resumes_to_the_result_of_an_unbroken_one(run, saved, monkeypatch):
    monkeypatch.setattr(training, "ROUND", 10)
    line = f"{FIT} 60 -o prior"
    killed = subprocess.run([sys.executable, "-c", KILLED, *line.split()])
    assert killed.returncode == -signal.SIGKILL
    assert Path("prior").read_bytes() == saved["prior"]

    assert "other steps" in run(f"{line} --resume --steps 9", code=1).err
    assert run(f"{line} --resume").err == ""
    run(f"{FIT} 60 -o unbroken")
    assert Path("prior").read_bytes() == Path("unbroken").read_bytes()
    assert not Path("prior.checkpoint").exists()


@pytest.mark.parametrize("stop", [signal.SIGTERM, None], ids=["terminated", "ctrl-c"])
def test_an_interrupted_fit_says_how_to_go_on(run, monkeypatch, stop):
    def write_and_stop(*arguments, write=storage.write):
        write(*arguments)
        if stop is None:
            raise KeyboardInterrupt
        signal.raise_signal(stop)

    with monkeypatch.context() as patch:
        patch.setattr(storage, "write", write_and_stop)
        assert "add --resume" in run(f"{FIT} 10 -o out", code=130).err
    assert not Path("out").exists() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert "starting afresh" in run(f"{FIT} 10 -o out").err


def test_several_processes_may_not_each_take_a_part_of_standard_input(run, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "cannot share standard input" in run("fit - -o out", code=1).err
    assert "share one seed" in run(f"{FIT} 1 --seed random -o out", code=1).err


def test_under_torchrun_the_processes_share_a_fit_and_one_speaks(run):
    pd.read_csv("long.csv", dtype=str).assign(
        note=lambda rows: "n" + rows.index.astype(str), old=lambda rows: rows.age > "45"
    ).to_csv("long.csv", index=False)
    Path("watched.py").write_text(WATCHED)
    done = torchrun("-m watched fit long.csv --task site --schema auto --steps 10 -o shared")
    assert done.stderr.count("wrote shared") == done.stderr.count("'note'") == 1
    assert not Path("shared.checkpoint").exists()
    assert list(Path().glob("writer*")) == [Path("writer0")]
    np.testing.assert_array_equal(np.load("replica0.npy"), np.load("replica1.npy"))

    run(f"{FIT} 10 --schema auto -o alone")
    rows = pd.read_csv("rest.csv").assign(old=None)
    shared, alone = (metagen.load(name).log_prob(rows) for name in ("shared", "alone"))
    assert not np.array_equal(shared, alone)  # The second process drew episodes of its own.
    assert shared.mean() == pytest.approx(alone.mean(), abs=0.5)


def test_under_torchrun_the_processes_share_the_tasks_of_a_question(run):
    run(f"{FIT} 1 --schema auto -o table")
    question = "predict table long.csv --task site --column age -o"
    torchrun(f"-m metagen {question} shared.csv")
    run(f"{question} alone.csv")
    pd.testing.assert_frame_equal(pd.read_csv("shared.csv"), pd.read_csv("alone.csv"), rtol=1e-4)


def test_sampling_loads_no_slow_module_that_it_does_not_need(run):
    run(f"{FIT} 0 --schema auto -o table")
    files = ["table", "model", SAVED / "format-2" / "tuned-model.safetensors"]
    done = subprocess.run([sys.executable, "-c", IMPORTS, *files], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "[]", done.stderr
