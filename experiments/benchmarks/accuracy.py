"""Few-shot density on whole families, beside four tuned baselines."""

import math
from pathlib import Path

import metagen
from experiments.common import harness
from metagen.evaluation.figures import COLOURS, MARKERS


def run(quick: bool, *files: Path) -> harness.Outcome:
    """Run `metagen.compare` on letter, flights and shapes, and on any families in `files`."""
    names = ["flights"] if quick else ["letter", "flights", "shapes"]
    families = {name: metagen.datasets.load(name) for name in names}
    families |= {file.stem: metagen.read_family(file) for file in files}
    figure, panels = harness.panels(len(families), (2 + 2.2 * len(families), 3.4))
    numbers = {}
    for axes, (name, family) in zip(panels, families.items(), strict=True):
        options = {"impute": False} | ({"shots": 5, "steps": 2} if quick else {})
        result = numbers[name] = metagen.compare(family, progress=False, **options).to_dict()
        result["gain_in_nats_a_row"] = [gain * family.dim * math.log(2) for gain in result["gain"]]
        scores = {k: v for k, v in result["bits_per_dim"].items() if k != "unadapted prior"}
        for (method, values), colour, marker in zip(scores.items(), COLOURS, MARKERS, strict=False):
            axes.semilogx(result["shots"], values, color=colour, marker=marker, label=method)
        axes.set_xticks(result["shots"], result["shots"])
        axes.minorticks_off()
        axes.set(title=name, xlabel="rows seen of the new task")
    panels[0].set(ylabel="bits per dimension (lower is better)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return numbers, figure


if __name__ == "__main__":
    harness.main("accuracy", run)
