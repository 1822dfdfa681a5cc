"""What every experiment shares: its two flags, its stopwatch and its output files."""

import argparse
import json
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from metagen.files import write_whole

Outcome = tuple[dict[str, Any], Figure | None]


def seconds(job: Callable[[], object], repeats: int = 5) -> float:
    """The median wall time of `job`. With several repeats, a first call warms up and is dropped."""
    times = []
    for _ in range(repeats + (repeats > 1)):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times[-repeats:])


def main(name: str, run: Callable[[bool], Outcome], argv: list[str] | None = None) -> None:
    """Call `run(quick)`, print its numbers, and write them and its figure as NAME.json and .png."""
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=run.__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder")
    arguments = parser.parse_args(argv)
    arguments.out.mkdir(parents=True, exist_ok=True)
    numbers, figure = run(arguments.quick)
    text = json.dumps(numbers, indent=1, default=float)
    print(text)
    with write_whole(arguments.out / f"{name}.json") as file:
        file.write(text.encode())
    if figure is not None:
        with write_whole(arguments.out / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=110)
