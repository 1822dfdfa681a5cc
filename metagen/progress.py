"""Progress on stderr: a bar on a terminal or in a notebook, and one line a stage in a file."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_SILENT = ContextVar("silent", default=False)


@contextmanager
def silenced(silent: bool = True) -> Iterator[None]:
    """Show no progress within the block, if `silent`."""
    token = _SILENT.set(silent or _SILENT.get())
    try:
        yield
    finally:
        _SILENT.reset(token)


@contextmanager
def progress_bar(
    name: str, total: int, show: bool = True, delay: float = 0.0, initial: int = 0
) -> Iterator[Callable[[int], object]]:
    """Yield a function that takes the units of work just done, of `total` in all.

    Work that ends within `delay` seconds shows nothing.
    """
    show = show and not _SILENT.get()
    interactive = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if interactive or not show:
        with tqdm(desc=name, total=total, initial=initial, delay=delay, disable=not show) as bar:
            yield bar.update
        return
    start = time.monotonic()
    announced = False

    def advance(count: int) -> None:
        nonlocal announced
        if not announced and time.monotonic() - start >= delay:
            print(f"{name}: {total:,} to do", file=sys.stderr, flush=True)
            announced = True

    yield advance
