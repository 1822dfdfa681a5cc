"""The one reader of table files, behind `read_family` and every command."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from metagen.datasets import folders, registry
from metagen.datasets.family import TaskFamily, as_family, from_long_table
from metagen.datasets.reading import formats, sheets, text
from metagen.datasets.reading.header import framed
from metagen.datasets.reading.table import Table
from metagen.datasets.schema import SchemaLike
from metagen.datasets.tasks import TaskColumns, has_task, task_columns, task_owners
from metagen.errors import InputError, check_choice, is_out_of_memory
from metagen.files import PathLike


@dataclass(frozen=True)
class Reader:
    """How to read files. A setting left at None is detected; `read_family` describes each."""

    columns: Sequence[str] | None = None
    ignore: Sequence[str] = ()
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    schema: SchemaLike = None
    time: str | None = None

    def family(self, path: PathLike, task: TaskColumns | None) -> TaskFamily:
        """The tasks in a long table, a folder, or a file of several arrays."""
        if Path(path).is_dir():
            found = self._folder(Path(path), task)
        else:
            found = self._open(path, task_columns(task))
        if isinstance(found, Table):
            if task is not None or found.named:
                table = found.select(None, self.ignore)
                return from_long_table(table, task, self._chosen([found]), self.schema, self.time)
            found = {Path(path).stem: found}
        return self._joined(found, task)

    def registered(self, name: str) -> TaskFamily:
        """A family of the registry, with this reader's choice of columns."""
        family = registry.load(name)
        if self.columns is None and not self.ignore:
            return as_family(family, schema=self.schema, time=self.time)
        frames = {task: pd.DataFrame(rows, columns=family.columns) for task, rows in family.items()}
        reader = replace(self, schema="auto") if family.schema and self.schema is None else self
        if self.time is None and family.time is not None and family.time not in self.ignore:
            reader = replace(reader, time=family.time)
        return reader._joined({task: Table(frame, name) for task, frame in frames.items()}, None)

    def _joined(self, found: dict[str, Table], task: TaskColumns | None) -> TaskFamily:
        for name in self.ignore:
            if not any(table.has(name) for table in found.values()):
                raise InputError(f"there is no column {name!r} to ignore")
        # A file of one task may still carry the task column, or lack a column that is ignored.
        keys = task_columns(task) if task else []
        spare = [*self.ignore, *keys]
        tables = {k: v.select(None, filter(v.has, spare)) for k, v in found.items()}
        family = TaskFamily(tables, self._chosen(tables.values()), self.schema, self.time)
        family.task = tuple(keys) if len(keys) > 1 else next(iter(keys), None)
        return family

    def _chosen(self, tables: Iterable[Table]) -> Sequence[Any] | None:
        """Where no table has a header, "0" and "2" pick columns, and other words name them."""
        if self.columns is None or any(table.named for table in tables):
            return self.columns
        return [int(name) if str(name).isdecimal() else name for name in self.columns]

    def table(
        self, path: PathLike, expected: Sequence[str] | None = None, dim: int = 1
    ) -> pd.DataFrame:
        """One table's cells, as `read_table` gives them. The `expected` names show the header."""
        if Path(path).is_dir():
            table = folders.joined(Path(path), lambda file: self._one(file, expected or [], dim))
        else:
            table = self._one(path, expected or [], dim)
        return table.select(self.columns, self.ignore).portable()

    def _folder(self, folder: Path, task: TaskColumns | None) -> Table | dict[str, Table]:
        """The one table whose parts a folder holds, or else the table of each task."""
        keys = task_columns(task)
        expected = [] if task is None else keys
        if folders.holds_parts(folder):
            return folders.joined(folder, lambda file: self._one(file, expected))
        files = folders.task_files(folder)
        tables = {name: self._one(file, expected) for name, file in files.items()}
        if all(has_task(table, keys) for table in tables.values()) and any(
            len(task_owners(table, keys)[0]) > 1 for table in tables.values()
        ):
            return folders.concatenated(list(tables.values()), str(folder))
        return tables

    def _one(self, path: PathLike, expected: Sequence[str | None], dim: int = 1) -> Table:
        found = self._open(path, expected, dim)
        tables = [found] if isinstance(found, Table) else list(found.values())
        if len(tables) != 1:
            raise InputError(f"{path} holds {len(tables)} arrays, where one table is expected")
        return tables[0]

    def _open(
        self, path: PathLike, expected: Sequence[str | None], dim: int = 1
    ) -> Table | dict[str, Table]:
        """The table in a file, or its tables by name. The `expected` names help find a header."""
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, ".,")
        source = "standard input" if path == "-" else str(path)
        delimiter = None
        quotes_text = False
        try:
            content = formats.load(path, source)
            match formats.identify(content, source):
                case "numpy":
                    return formats.arrays(content, source, dim)
                case "parquet":
                    return Table(formats.parquet(content, source), source, self.decimal)
                case "xlsx":
                    grid = sheets.sheet(content, source, self.sheet)
                case "text":
                    decoded = text.decode(content, source, self.encoding)
                    grid, delimiter = text.split(decoded, source, self.delimiter)
                    quotes_text = text.quotes_text(decoded)
        except (InputError, Warning):
            raise
        except Exception as error:  # Each format's library has its own errors for a damaged file.
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())
            if is_out_of_memory(error):
                cause = "out of memory; use fewer rows, or save it as Parquet"
            raise InputError(f"cannot read {source}: {cause}") from error
        names = [
            name for name in (*expected, *(self.columns or ()), *self.ignore, self.time) if name
        ]
        frame = framed(grid, source, self.header, names)
        return Table(frame, source, self.decimal, delimiter, untyped=True, quotes_text=quotes_text)


def read_family(
    path: PathLike,
    task: TaskColumns | None = None,
    *,
    columns: Sequence[str] | None = None,
    ignore: Sequence[str] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    schema: SchemaLike = None,
    time: str | None = None,
) -> TaskFamily:
    """Read a family from a long table, from a folder of its parts, or from a file for each task.

    Text may be UTF-8, UTF-16 or UTF-32; a legacy code page is a guess, which a warning names. The
    delimiter may be a comma, a semicolon, a tab, a bar or spaces, or be given by Excel's `sep=`
    line. The header is found below any title, and a workbook's longest visible sheet is read.
    Line ends, spaces round cells, blank rows, Markdown and a saved index make no difference. A
    stray byte in UTF-8, or a row with too many cells, is an error. A folder may mix formats.

    A column takes the decimal mark that its cells need, or else the one that the other columns
    need. If no cell in the file settles it, the delimiter does:

    | Cell    | Commas               | Semicolons            | Other    |
    |---------|----------------------|-----------------------|----------|
    | `1.234` | 1.234                | An error              | 1.234    |
    | `1,234` | 1234, with a warning | 1.234, with a warning | An error |

    A column in one currency is read without its sign. Task names are text, so `007` and `7`
    differ. `NA` is a name, unless the file shows that it is R's empty cell. A
    file's size is checked before it is parsed.

    Args:
        path: A CSV, TSV, xlsx, Parquet, .npy or .npz file, a folder, or "-" for standard input.
        task: The column that names the task, or a list of them. By default, the one called "task".
        columns: The columns to use. By default, all that can be modelled.
        ignore: Columns to leave out.
        decimal: The decimal mark, "." or ",". Like the next four, it is detected unless given.
        delimiter: The character between cells, or "tab".
        encoding: The text's encoding, such as "cp1252".
        header: The header's row, from 1, or 0 for none.
        sheet: The title of a workbook's sheet.
        schema: How to model categories, dates and empty cells, as in `TaskFamily`.
        time: The column that says when each row was seen, as in `TaskFamily`.

    Returns:
        The tasks, in order of name.

    Raises:
        InputError: If the file cannot be read, or reads two ways. The message names the row, the
            column and the remedy.
    """
    columns = [columns] if isinstance(columns, str) else columns
    ignore = [ignore] if isinstance(ignore, str) else ignore
    reader = Reader(columns, ignore, decimal, delimiter, encoding, header, sheet, schema, time)
    return reader.family(path, task)


def read_table(
    path: PathLike,
    *,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read one table with all its rows and columns, to adapt to, score or impute.

    Args:
        path: A file of any format that `read_family` takes, or "-" for standard input.
        decimal: As in `read_family`, like the other settings.
        delimiter: The character between cells.
        encoding: The text's encoding.
        header: The header's row.
        sheet: The title of a workbook's sheet.

    Returns:
        The cells as they are written, indexed by their row in the file. The frame's `attrs` note
        the file's dialect, so that a model reads its numbers rightly.

    Raises:
        InputError: If the file cannot be read.
    """
    return Reader(None, (), decimal, delimiter, encoding, header, sheet).table(path)
