"""Write files whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from metagen.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Refuse an output path now, before the work that would be lost."""
    if Path(path).is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not _is_stream(path):
        with _draft_for(path):
            pass


@contextmanager
def write_whole(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` only once the block has ended without error."""
    if _is_stream(path):
        with Path(path).open("wb") as stream:
            yield stream
        return
    with _draft_for(path) as draft:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        target = Path(path).resolve()
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def _is_stream(path: PathLike) -> bool:
    """A device or a pipe must be written into, never replaced."""
    return Path(path).is_char_device() or Path(path).is_fifo()


@contextmanager
def _draft_for(path: PathLike) -> Iterator[Path]:
    draft = Path(path).resolve().parent / f".metagen-{uuid.uuid4().hex}.part"
    try:
        draft.touch()
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
