"""The README's headline figures."""

from collections.abc import Iterator

from experiments.report.solvers import OPTIONS, over_direct
from experiments.report.text import duration, recorded, rounded, span


def tables() -> Iterator[str]:
    runs = recorded("questions").values()

    def lead(question: str) -> str:
        errors = [[x["error"] for x in run[question].values()] for run in runs]
        return " and ".join(f"{1 - ours / min(peers):.0%}" for ours, *peers in errors)

    yield f"imputes with {lead('impute')} less error"
    yield f"have {lead('predict')} less error"
    yield "hold {:.0%} and {:.0%}".format(*(run["predict"]["metagen"]["coverage"] for run in runs))
    seconds = recorded("table_speed")["long tasks"]["seconds"]
    yield "fits in {}, adapts to 20 rows in {}, and imputes 1,000 rows in {}".format(
        *(duration(seconds[job]) for job in ("fit", "adapt to 20", "impute 1,000"))
    )


def equations() -> Iterator[str]:
    total = recorded("pde_calibration")["all"]
    yield f"Of {total['equations']} random PDEs with known solutions, {total['covered']:.0%}"
    runs = recorded("option_speed")
    yield f"take {span(x['ratio'] for name in OPTIONS for x in runs[name].values())} times as long"
    yield f"{rounded(over_direct(recorded('path_bank')['bank, 4000 paths']))} times faster"
    runs = recorded("ngo_speed")["semi-linear"]
    yield f"{span(x['speed-up'] for name, x in runs.items() if ', 2-d' not in name)} times faster"


PAGE = "README.md"
QUOTES = (tables, equations)
