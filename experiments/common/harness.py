"""What every experiment shares: its two flags, its stopwatch and its output files."""

import argparse
import json
import statistics
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from inspect import signature
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from metagen.files import write_whole

Outcome = tuple[dict[str, Any], Figure | None]
RESULTS = Path(__file__).parents[1] / "results"


def timed(job: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """A job's result and its seconds of CPU time on one thread."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        start = time.process_time()
        return job(*arguments, **options), time.process_time() - start
    finally:
        torch.set_num_threads(threads)


def typical(repeats: int, job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """`timed`, with the median of several calls."""
    results, seconds = zip(*(timed(job, *arguments) for _ in range(repeats)), strict=True)
    return results[0], statistics.median(seconds)


def in_fresh_process(job: Callable[..., Any], *arguments: Any) -> Any:
    """A job's result, from a process whose peak memory is its own. Its warnings come along."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        result, caught = pool.submit(_with_warnings, job, *arguments).result()
    for warning in caught:
        warnings.warn(warning, stacklevel=2)
    return result


def _with_warnings(job: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Warning]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        return job(*arguments), [each.message for each in caught]


def panels(count: int, size: tuple[float, float], **shared: Any) -> tuple[Figure, Any]:
    """A figure with one row of axes."""
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, **shared)[0]


@contextmanager
def counted_warnings() -> Iterator[Counter[str]]:
    """Count each warning of the block by its text, and show it the first time."""
    counts: Counter[str] = Counter()

    def count(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = f"{category.__name__}: {' '.join(str(message).split())}"
        if text not in counts:
            print(text, file=sys.stderr)
        counts[text] += 1

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = count
        yield counts


def main(name: str, run: Callable[..., Outcome], argv: list[str] | None = None) -> None:
    """Call `run(quick)`, print its numbers, and write them and its figure as NAME.json and .png.

    The numbers gain the key "warnings", which counts those that the run met. A full-size run
    also replaces experiments/results/NAME.json, which the docs quote. If `run` takes `*files`,
    so does the command.
    """
    parser = argparse.ArgumentParser(name, description=run.__doc__)
    if "files" in signature(run).parameters:
        parser.add_argument("files", nargs="*", type=Path, help="families with a `task` column")
    parser.add_argument("--quick", action="store_true", help="a tiny size, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder")
    arguments = parser.parse_args(argv)
    folders = [arguments.out] if arguments.quick else [arguments.out, RESULTS]
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
    with counted_warnings() as met:
        numbers, figure = run(arguments.quick, *getattr(arguments, "files", ()))
    text = json.dumps(numbers | {"warnings": met}, indent=1, default=float)
    print(text)
    for folder in folders:
        with write_whole(folder / f"{name}.json") as file:
            file.write(f"{text}\n".encode())
    if figure is not None:
        with write_whole(arguments.out / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=110)
