import errno
import os
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import metagen

FIT = "fit long.csv --task site --steps 10"


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit flihgts -o out", "neither a file, a folder nor one of .*digits, flights"),
        ("fit long.csv -o out", "--task"),
        ("fit long.csv --task place -o out", "no column 'place'"),
        ("fit wide.csv -o out", "501 columns, but the limit is 500"),
        (f"{FIT} --bound age=0:5 -o out", "'age' holds .* above its upper bound"),
        (f"{FIT} --bound size=0: -o out", "'size', which is not a column"),
        (f"{FIT} --steps -1 -o out", "steps must be"),
        (f"{FIT} --device abacus -o out", "device 'abacus'"),
        ("adapt prior narrow.csv -o model", "no column '=pay"),
        ("adapt prior bare.csv -o model", "3 columns, but 2 are expected"),
        ("adapt prior infinite.csv -o model", "row 3, column 'age': 'inf' is infinite"),
        ("adapt prior empty.csv -o model", "empty"),
        ("adapt model long.csv --task site -o out", "one task's model"),
        ("adapt prior few.csv --task site -o out", "no column 'site'"),
        ("sample model --tasks 2", "not a prior"),
        ("sample prior --tasks 2 --given age=40", "'age' varies within a task"),
        ("forecast model --times 3", "knows no time"),
        ("forecast prior --task site --times 3", "give the table"),
        ("adapt few.csv prior -o out", "not a metagen file"),
        ("sample absent -n 1", "no such file"),
        ("sample cut -n 1", "cut short"),
        ("sample model -n -1 -o out.csv", "whole number"),
        ("sample model -n 100000000000", "limit"),
        ("sample model -n 1 --seed -1", "seed must be"),
        ("score model worded.csv -o rest.csv", "row 2, column 'age': 'old' is not a number"),
        ("evaluate model narrow.csv --plot out.png", "no column"),
        ("compare long.csv --task site --shots 900", "at most 29 shots"),
        (f"{FIT} --schema absent.json -o out", "absent.json"),
        ("sample model -n 1 --given size=3", "the columns are age, =pay"),
        ("sample model -n 1 --given age", "is not COLUMN=VALUE"),
        ("sample model -n 1 --given age=old", "write a number"),
        ("sample model -n 1 --given age=40,41", "write a number"),
        ("sample model -n 1 --given age=40: --given age=:50", "'age' twice"),
        ("sample model -n 1 --given '=pay $=:-1'", "=pay"),
        ("impute model narrow.csv -o out.csv", "no column '=pay"),
        ("impute model few.csv --draws 0", "draws must be"),
        ("predict model few.csv --column size", "no column 'size'"),
        ("predict model few.csv --column age --level 90", "level must be"),
        ("info long.csv", "not a metagen file"),
        ("fit flights --sheet a -o out", "--sheet is for files"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(run, line, cause):
    header = "age,=pay $\n"
    for name, text in {
        "wide": "task" + "".join(f",c{j}" for j in range(501)) + "\na" + ",1.5" * 501,
        "narrow": "age\n40\n",
        "bare": "1.5,2.5,3.5\n",
        "infinite": f"{header}40,1\ninf,2\n",
        "empty": header,
        "worded": f"{header}old,1\n40,2\n",
    }.items():
        Path(f"{name}.csv").write_text(text)
    Path("cut").write_bytes(Path("model").read_bytes()[:-100])
    before = files()
    done = run(f"{line} -q", code=1)
    assert re.fullmatch(f"metagen: error: .*{cause}.*\n", done.err)
    assert done.out == "" and files() == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("train long.csv", "invalid choice"),
        (f"{FIT} -o out --epochs 3", "--epochs"),
        (f"{FIT} -o out --bound age", "COLUMN=LOW:HIGH"),
        (f"{FIT} -o out --bound age=0: --bound age=:99", "both limits of 'age'"),
        ("sample model -n 1 --method mcmc", "mcmc"),
        ("sample model -n 1 --seed fresh", "nor `random`"),
        ("predict model few.csv", "--column"),
        ("sample prior", "-n --tasks"),
    ],
)
def test_a_mistaken_flag_is_named(run, line, cause):
    assert cause in run(line, code=2).err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{FIT} -o absent/prior", "No such file or directory"),
        (f"{FIT} -o .", "it is a folder"),
        (f"{FIT} -o new/", "name of a file"),
        (f"{FIT} -o ./long.csv", "also an input"),
        ("adapt prior few.csv -o prior", "also an input"),
        ("sample model -n 1 -o out.xlsx", "name it .csv"),
        ("score model rest.csv -o rest.csv", "also an input"),
        ("impute model rest.csv -o rest.csv", "also an input"),
        ("schema long.csv --task site -o long.csv", "also an input"),
        ("predict model rest.csv --column age --plot out.doc", "figure format"),
        ("evaluate model rest.csv --plot out.doc", "figure format"),
        ("compare long.csv --task site --plot absent/out.png", "cannot write"),
        ("demo -o long.csv/shown", "cannot make the folder"),
    ],
)
def test_a_bad_output_path_is_found_before_any_work(run, monkeypatch, line, cause):
    monkeypatch.delattr(metagen.MetaPrior, "fit")
    monkeypatch.delattr("metagen.loading.load")
    assert cause in run(line, code=1).err


@pytest.mark.parametrize("line", ["adapt prior rest.csv -o model", "sample model -n 5 -o few.csv"])
def test_a_full_disk_leaves_the_old_file(run, monkeypatch, line):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = files()
    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in run(line, code=1).err
    assert files() == before


def test_a_command_runs_with_stdout_closed(run, monkeypatch):
    monkeypatch.setattr("sys.stdout", None)
    assert run("sample model -n 5 -o drawn.csv").err == ""
    assert len(Path("drawn.csv").read_text().splitlines()) == 6


@pytest.mark.parametrize("allocate", [bytearray, torch.empty], ids=["python", "torch"])
def test_running_out_of_memory_gets_one_line_with_a_remedy(run, monkeypatch, allocate):
    monkeypatch.setattr(metagen.TaskModel, "sample", lambda *_, **__: allocate(2**58))
    done = run("sample model -n 5", code=1)
    assert re.fullmatch(r"metagen: error: out of memory: lower -n, .*\n", done.err)


def test_a_command_runs_in_any_thread_and_leaves_the_warning_filters_alone(run, monkeypatch):
    def sample(model, *_, sample=metagen.TaskModel.sample):
        assert warnings.filters == filters
        metagen.errors.warn("a caveat")
        return sample(model, 1)

    metagen.load("model").sample(1)
    filters = list(warnings.filters)  # Imports may have added some.
    monkeypatch.setattr(metagen.TaskModel, "sample", sample)
    with ThreadPoolExecutor() as pool:
        done = pool.submit(run, "sample model -n 1").result()
    assert done.err == "metagen: warning: a caveat\n" and len(done.out.splitlines()) == 2


@pytest.mark.parametrize(
    ("platform", "filename", "code"),
    [("win32", None, 0), ("win32", "a?.csv", 1), ("linux", None, 1)],
)
def test_windows_reports_a_closed_pipe_as_an_invalid_argument(
    run, monkeypatch, platform, filename, code
):
    def write_csv(*_):
        monkeypatch.setattr("sys.platform", platform)
        raise OSError(errno.EINVAL, "Invalid argument", filename)

    monkeypatch.setattr("metagen.datasets.writing.write_csv", write_csv)
    assert ("Invalid argument" in run("sample model -n 1", code=code).err) == bool(code)
