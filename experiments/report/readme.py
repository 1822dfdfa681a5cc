"""The README's headline figures."""

from collections.abc import Iterator
from statistics import mean, median

from experiments.common.records import UNSEEN
from experiments.report.records import KINDS, RIVALS
from experiments.report.solvers import FAMILY_GOAL, OPTIONS, over_direct
from experiments.report.tables import error_ratio
from experiments.report.text import duration, recorded, rounded, span


def tables() -> Iterator[str]:
    peers = recorded("unseen_peers")
    ratios = [
        error_ratio(run["predict"]["errors"], peers[name]["LightGBM"]["errors"])
        for name, run in recorded("unseen").items()
    ]
    yield "{:.2f}, {:.2f}, {:.2f} and {:.2f} of LightGBM's error".format(*sorted(ratios))
    seconds = recorded("table_speed")["short tasks"]["seconds"]
    yield "it fits in {}, adapts to all in {}, and draws five imputations in {}".format(
        *(duration(seconds[job]) for job in ("fit", "adapt", "impute, 5 draws"))
    )


def records() -> Iterator[str]:
    ours = recorded("records")
    peers = recorded("records_peers")
    shares = (
        mean(ours[n]["default"][k] / min(peers[n][r][k] for r in RIVALS) for n in UNSEEN)
        for k in KINDS
    )
    yield "forecasts have {:.2f} and filled gaps {:.2f} of the error".format(*shares)


def equations() -> Iterator[str]:
    total = recorded("pde_calibration")["all"]
    yield f"Of {total['equations']} random PDEs with known solutions, {total['covered']:.0%}"
    runs = recorded("option_speed")
    yield f"take {span(x['ratio'] for name in OPTIONS for x in runs[name].values())} times as long"
    yield f"{rounded(over_direct(recorded('path_bank')['bank, 4000 paths']))} times faster"
    family = recorded("ngo_speed")["manufactured"]
    accurate = sum(abs(x["error"]) <= FAMILY_GOAL for x in family["NGO"])
    seconds = median(x["seconds"] for x in family["NGO"])
    yield f"Of {len(family['NGO'])} random ones in 10 to 30 dimensions, it solves {accurate}"
    yield f"in a median of {duration(seconds)}"


PAGE = "README.md"
QUOTES = (tables, records, equations)
