"""Whatever the bytes, reading ends in a result or an `InputError`."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

from metagen import InputError, read_family
from metagen.datasets import read_table

FRAME = pd.DataFrame(
    {
        "task": ["a", "b", "a", "b"],
        "x": [1.5, -2, None, 4e3],
        "n": [1, 2, 3, 4],
        "ok": ["yes", "no", "yes", None],
        "seen": ["31/01/2024", "2024-02-01 10:00", None, "1 Feb 2024"],
    }
)
PIECES = [
    *(b'"', b",", b";", b"\n", b"\r", b"\t", b"|", b" ", b"\0", b"\xff", b"\xef\xbb\xbf", b"'="),
    *(b"NA", b"-", b"%", b"$", b"(", b")", b"```\n", b"sep=", b"task", b"Total", b"kg", b"00"),
    *(
        b"1e999",
        b"9" * 30,
        b"9" * 5000,
        b"1,234",
        b"24:61",
        b"0000-00-00",
        b"+99:00",
        "²٣".encode(),
    ),
]


def original(kind):
    file = io.BytesIO()
    if kind == "npy":
        np.save(file, np.ones((2, 3, 2)))
    else:
        {"csv": FRAME.to_csv, "parquet": FRAME.to_parquet, "xlsx": FRAME.to_excel}[kind](
            file, index=False
        )
    return file.getvalue()


def damaged(content, rng):
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(content) + 1)
        piece = PIECES[rng.integers(len(PIECES))] if rng.random() < 0.8 else rng.bytes(1)
        length = rng.choice([0, len(piece), len(piece), rng.integers(30)])
        content = content[:start] + piece + content[start + length :]
    return content


def is_read(path):
    try:
        with warnings.catch_warnings(action="ignore"):
            schema = read_family(path, schema="auto").schema
            read_family(path, schema=schema.to_json())
            table = read_table(path)
            schema = schema.extended(table)
            schema.decode(schema.encode(table))
            return bool(read_family(path))
    except InputError as error:
        assert str(error)
        return False


@pytest.mark.parametrize(
    ("kind", "count"), [("csv", 80), ("parquet", 30), ("xlsx", 10), ("npy", 30)]
)
def test_damaged_tables(saved, kind, count):
    rng, content = np.random.default_rng(0), original(kind)
    outcomes = [is_read(saved(damaged(content, rng))) for _ in range(count)]
    assert not all(outcomes) and (any(outcomes) or kind != "csv")
