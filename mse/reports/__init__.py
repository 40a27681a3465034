"""Reports, drawn from a result's tables alone."""

from mse.reports.document import write_report
from mse.reports.terminal import terminal_text

__all__ = ["terminal_text", "write_report"]
