"""One page that says whether metagen can be trusted on a table."""

from metagen.evaluation.reporting.page import Report, report

__all__ = ["Report", "report"]
