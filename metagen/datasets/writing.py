"""Write rows as a CSV that a spreadsheet shows, and the reader returns, unchanged."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells
from metagen.errors import InputError
from metagen.files import PathLike

_OTHER_FORMATS = (".gz", ".json", ".npy", ".npz", ".parquet", ".tsv", ".xls", ".xlsx")


def check_csv_name(path: PathLike) -> None:
    """Refuse a name that promises another format."""
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"cannot write {path}: the output is CSV, so name it .csv")


def write_csv(rows: pd.DataFrame | np.ndarray, file: BinaryIO) -> None:
    """Write UTF-8 with every digit. Columns without names are called x1, x2, …"""
    if isinstance(rows, np.ndarray):
        rows = pd.DataFrame(rows, columns=[f"x{j + 1}" for j in range(rows.shape[1])])
    header = [cells.escape(name) for name in rows.columns]
    rows.to_csv(file, header=header, index=False, na_rep="nan", lineterminator="\n")
