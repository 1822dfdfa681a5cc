from pathlib import Path

import pytest

from metagen import files
from metagen.errors import InputError


@pytest.mark.parametrize("refusals", [2, 99])
def test_output_survives_a_target_that_another_program_holds(tmp_path, monkeypatch, refusals):
    target = tmp_path / "out.csv"
    target.write_text("old")
    attempts = iter(range(100))
    replace = Path.replace

    def as_on_windows(draft, path):
        if next(attempts) < refusals:
            raise PermissionError(13, "Access is denied")
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr(files.time, "sleep", lambda _: None)
    message = ""
    try:
        with files.write_whole(target) as file:
            file.write(b"new")
    except InputError as error:
        message = str(error)
    (kept,) = (path for path in tmp_path.iterdir() if path.read_text() == "new")
    assert (kept == target) == (refusals == 2)
    assert kept == target or (str(kept) in message and target.read_text() == "old")
