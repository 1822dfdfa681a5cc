"""Read a recorded run, and write its numbers as the docs do."""

import json
from collections.abc import Iterable
from typing import Any

from experiments.common import harness


def recorded(name: str) -> dict[str, Any]:
    """The numbers of an experiment's recorded run, without its warnings."""
    numbers = json.loads((harness.RESULTS / f"{name}.json").read_text("utf-8"))
    del numbers["warnings"]
    return numbers


def table(header: str, rows: Iterable[Iterable[Any]]) -> str:
    """Markdown, with `header`'s cells parted by bars. Floats get two decimals; short rows, gaps."""
    titles = [title.strip() for title in header.split("|")]
    lines = []
    for row in [titles, *rows]:
        cells = [fixed(cell) if isinstance(cell, float) else str(cell) for cell in row]
        cells += [""] * (len(titles) - len(cells))
        lines.append("|" + "".join(f" {cell} |" if cell else " |" for cell in cells) + "\n")
    return "".join([lines[0], "|---" * len(titles) + "|\n", *lines[1:]])


def fixed(value: float, decimals: int = 2) -> str:
    return f"{value:z.{decimals}f}".replace("-", "−")


def rounded(value: float) -> str:
    """Two significant digits, and no exponent."""
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{float(mantissa) * 10 ** int(exponent):,.{max(1 - int(exponent), 0)}f}"


def percent(error: float) -> str:
    return f"{rounded(100 * abs(error))}%"


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 0.1 else (1e3, "ms") if seconds >= 1e-4 else (1e6, "µs")
    return f"{rounded(scale * seconds)} {unit}"


def ms(result: dict[str, Any]) -> str:
    """The duration of a result that is timed in milliseconds."""
    return duration(result["ms"] / 1000)


def outcome(result: dict[str, Any]) -> str:
    return f"{percent(result['error'])}, {ms(result)}"


def span(values: Iterable[float], write: Any = rounded) -> str:
    low, *_, high = sorted(values)
    return f"{write(low)} to {write(high)}"
