"""Write files whole or not at all."""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from metagen.errors import InputError

PathLike = str | os.PathLike[str]
_PAUSES = (0.05, 0.2, 0.75, 0.0)  # In seconds. A virus scanner lets go of a file within one.


def check_writable(path: PathLike) -> None:
    """Refuse an output path now, before the work that would be lost."""
    if Path(path).is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not _is_stream(path):
        with _draft_for(path):
            pass


@contextmanager
def write_whole(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` only once the block has ended without error.

    A file that is there keeps its permissions, and a link stays a link.

    Raises:
        InputError: If `path` is write-protected, or cannot be written.
    """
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
        _replace(draft, target)


def _replace(draft: Path, target: Path) -> None:
    """Windows refuses while a program holds the target, so wait, and then keep the work."""
    for pause in _PAUSES:
        try:
            draft.replace(target)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    spare = target.with_stem(f"{target.stem}-{uuid.uuid4().hex[:6]}")
    draft.rename(spare)
    raise InputError(
        f"cannot replace {target}, which another program may have open: the output is in {spare}"
    )


def _is_stream(path: PathLike) -> bool:
    """A device or a pipe must be written into, never replaced."""
    return Path(path).is_char_device() or Path(path).is_fifo()


@contextmanager
def _draft_for(path: PathLike) -> Iterator[Path]:
    try:
        target = Path(os.path.realpath(path))
        draft = target.parent / f".metagen-{uuid.uuid4().hex}.part"
        # Renaming ignores the target's own permissions, and so does the superuser.
        if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
            raise PermissionError(errno.EACCES, "it is write-protected")
        # The draft of a file that may be private is private until it takes that file's mode.
        draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
