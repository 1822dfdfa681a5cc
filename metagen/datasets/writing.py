"""Write rows as a CSV that a spreadsheet shows, and the reader returns, unchanged."""

import csv
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from metagen.datasets.reading import cells
from metagen.datasets.reading.table import ORIGIN
from metagen.errors import InputError
from metagen.files import PathLike

_OTHER_FORMATS = (".gz", ".json", ".npy", ".npz", ".parquet", ".tsv", ".xls", ".xlsx")


def check_csv_name(path: PathLike) -> None:
    """Refuse a name that promises another format."""
    if Path(path).suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"cannot write {path}: the output is CSV, so name it .csv")


def write_csv(rows: pd.DataFrame | np.ndarray, file: BinaryIO) -> None:
    """Write UTF-8 with every digit. Text that a spreadsheet would run gets a leading apostrophe.

    Args:
        rows: A table. Columns without names are called x1, x2, … A frame from `read_table` whose
            file had decimal commas is written with them, and with semicolons.
        file: Where to write.
    """
    if isinstance(rows, np.ndarray):
        rows = pd.DataFrame(rows, columns=[f"x{j + 1}" for j in range(rows.shape[1])])
    mark = "," if rows.attrs.get(ORIGIN, {}).get("decimal_comma") else "."
    header = [cells.escape(str(name)) for name in rows.columns]
    rows, has_return = rows.copy(deep=False), "\r" in "".join(header)
    for j in [j for j, dtype in enumerate(rows.dtypes) if dtype.kind in "OU"]:
        column = np.fromiter(map(cells.escape_cell, rows.iloc[:, j].tolist()), object)
        has_return |= any(isinstance(cell, str) and "\r" in cell for cell in column)
        rows.isetitem(j, column)
    rows.to_csv(
        file,
        sep=";" if mark == "," else ",",
        decimal=mark,
        header=header,
        index=False,
        na_rep="nan",
        lineterminator="\n",
        # The csv module quotes only the line end that it writes.
        quoting=csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL,
    )
