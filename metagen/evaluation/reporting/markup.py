"""The report's numbers as HTML. Jinja escapes every value, so a column's name stays text."""

from collections.abc import Iterable, Sequence
from typing import Any

PADDING = 4  # percent of a chart, so that points at its ends are whole


def rendered(numbers: dict[str, Any]) -> str:
    """The page for a report's `numbers`."""
    import jinja2  # Nothing else needs it.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"shown": _shown, "placed": _placed}
    environment.globals["zip"] = zip
    return environment.get_template("page.html").render(numbers, numbers=numbers)


def _shown(value: float | None, style: str = ".2f") -> str:
    return "–" if value is None else format(value, style)


def _placed(points: Iterable[Sequence[float | None]], chart: dict[str, Any]) -> list[str]:
    """The (time, value) `points` of a forecast as "x,y", on a square of side 100."""

    def share(code: float, axis: str) -> float:
        low, high = chart[axis]["ends"]
        return PADDING + (100 - 2 * PADDING) * (code - low) / (high - low or 1)

    return [
        f"{share(time, 'time_axis'):.1f},{100 - share(value, 'value_axis'):.1f}"
        for time, value in points
        if time is not None and value is not None
    ]
