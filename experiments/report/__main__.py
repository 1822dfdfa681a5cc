"""Rewrite the docs' tables from the recorded runs, and print the phrases to mend by hand."""

import re

from experiments.common import harness
from experiments.report import densities, paper, readme, records, solvers, tables

ROOT = harness.RESULTS.parents[1]
MODULES = (tables, densities, solvers, paper, readme, records)


def holds(text: str, quote: str) -> bool:
    """Whether `text` has the quote, however its lines are broken, and not within a number."""
    pattern = re.escape(" ".join(quote.split()))
    return bool(re.search(rf"(?<![\d.,]){pattern}(?![.,]?\d)", " ".join(text.split())))


def main() -> None:
    for module in MODULES:
        text = (page := ROOT / module.PAGE).read_text("utf-8")
        for quote in (quote for quotes in module.QUOTES for quote in quotes()):
            if quote.startswith("|"):  # A table is found by its header.
                header = re.escape(quote.splitlines()[0])
                text = re.sub(rf"^{header}\n(\|.*\n)*", quote, text, flags=re.M)
            if not holds(text, quote):
                print(f"{module.PAGE} must say:\n{quote}")
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
