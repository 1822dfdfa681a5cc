"""Real tasks from 1 row to 10,000, beside a spline flow and a Gaussian mixture at the far end."""

import numpy as np

import metagen
from experiments.common import estimators, families, harness
from experiments.common.fewshot import fitted, nats
from metagen.evaluation.figures import COLOURS

COUNTS = (1, 3, 10, 30, 99, 101, 200, 500, 520, 1400, 4000, 10_000)
FAMILIES = ("routes", "carriers", "months")
RIVALS_AT = 4000  # rows, or as near as the task allows


def curve(prior: metagen.MetaPrior, rows: np.ndarray, rest: np.ndarray, counts: list[int]) -> dict:
    """Nats a row and seconds by the number of rows. Up to 30 rows, it is a mean of ten draws."""
    table: dict = {"default": {}, "steps=0": {}, "seconds": {}}
    for n in counts:
        draws = [rows[k * n :][:n] for k in range(10 if n <= 30 else 1)]
        models, seconds = zip(*(harness.timed(prior.adapt, seen) for seen in draws), strict=True)
        table["default"][n] = np.mean([nats(model, rest) for model in models])
        table["steps=0"][n] = np.mean([nats(prior.adapt(seen, steps=0), rest) for seen in draws])
        table["seconds"][n] = np.mean(seconds)
    return table


def run(quick: bool) -> harness.Outcome:
    """Adapt to ever more rows of each family's largest new task, and score 1,500 others at most."""
    names, numbers = ("flights",) if quick else FAMILIES, {}
    figure, panels = harness.panels(len(names), (1 + 3 * len(names), 3.4))
    for axes, name in zip(panels, names, strict=True):
        train, new = families.split(name)
        task = max(new, key=len)
        rows, rest = np.split(task, [-min(len(task) // 4, 1500)])
        counts = [n for n in COUNTS[: 2 if quick else None] if n <= len(rows)]
        table = numbers[name] = curve(fitted(train, 2 if quick else None), rows, rest, counts)
        n = 30 if quick else min(RIVALS_AT, counts[-1])
        table["rivals"] = {"rows": n, "mixture": estimators.gaussian_mixture(rows[:n], rest)}
        if not quick:
            flow, seconds = estimators.spline_flow(rows[:n], rest)
            table["rivals"] |= {"spline flow": flow, "spline flow's seconds": seconds}
        for label, colour in zip(("default", "steps=0"), COLOURS, strict=False):
            axes.semilogx(counts, list(table[label].values()), "o-", color=colour, label=label)
        axes.set(title=name, xlabel="rows seen")
    panels[0].set(ylabel="nats a row (lower is better)")
    panels[0].legend()
    return numbers, figure


if __name__ == "__main__":
    harness.main("learning_curve", run)
