"""The report of the study of missing ages and wrong selectivity blocks."""

from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from mse.reports import drawing
from mse.reports.page import Page, Plot, ShownTable
from mse.reports.studies.common import error_bars, rows_of, side_by_side, stated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mse.result import Result

TITLES = {
    "early_ssb": "Early SSB",
    "early_recruits": "Early recruits",
    "last_ssb": "Last year's SSB",
}
ROWS = {"bias": "Median error (%)", "error": "Median absolute error (%)"}
HEADINGS = {
    "early_ssb_bias": "Early SSB: bias",
    "early_ssb_error": "Early SSB: error",
    "early_ssb_coverage": "Early SSB: coverage",
    "early_recruits_error": "Early recruits: error",
    "last_ssb_error": "Last SSB: error",
    "failed": "Failed fits",
}


def page(result: "Result") -> Page:
    """The error in early abundance, by the years of ages removed and by what is known of blocks."""
    summary, assumptions = result.summary, result.about["assumptions"]
    fewest, most = summary["removed"].min(), summary["removed"].max()

    def value(statistic: str, scenario: str, removed: int) -> str:
        levels = {"statistic": statistic, "scenario": scenario, "removed": removed}
        return stated(summary, share=True, signed=statistic.endswith("bias"), **levels)

    finding = [
        f"With {fewest} years of ages removed, mean SSB over the first "
        f"{assumptions['early years']} years has a median absolute error of "
        f"{value('early_ssb_error', 'all fleets', fewest)}. With {most} years removed it is "
        f"{value('early_ssb_error', 'one fleet', most)} if one fleet loses its ages, and "
        f"{value('early_ssb_error', 'all fleets', most)} if all do; the 95% interval then holds "
        f"the truth in {value('early_ssb_coverage', 'all fleets', most)} of replicates.",
    ]
    for wrong in ("late", "ignored"):
        case = f"all fleets, blocks {wrong}", fewest
        finding.append(
            f"With blocks {wrong} and {fewest} years removed, the median error is "
            f"{value('early_ssb_bias', *case)} in early SSB and {value('last_ssb_bias', *case)} in "
            f"the last year's, whose interval's coverage is {value('last_ssb_coverage', *case)}."
        )
    caption = (
        "Bias is the median relative error, and error its median absolute value. Removed counts "
        "the first years with no ages. Each value has its Monte Carlo error."
    )
    table = side_by_side(summary, ["scenario", "removed"], HEADINGS, shares=HEADINGS)
    figure = Plot(
        "missing_ages",
        "Error in abundance as ages are removed",
        "The legend says whose ages are removed. Bars are two Monte Carlo errors either side.",
        partial(_draw, summary),
    )
    return Page(
        "Catch at age with missing ages and wrong blocks",
        finding,
        ShownTable("Error in abundance", table, caption),
        [figure],
        assumptions=assumptions,
    )


def _draw(summary: pd.DataFrame, figure: "Figure") -> None:
    titles = [*TITLES.values(), "", "", ""]
    axes = iter(drawing.panels(figure, titles, height=2.7, x="Years of ages removed", sharex=True))
    for statistic, label in ROWS.items():
        for column, quantity in enumerate(TITLES):
            panel = next(axes)
            rows = rows_of(summary, statistic=f"{quantity}_{statistic}").sort_values(
                "removed", kind="stable"
            )
            error_bars(panel, rows, "removed", "scenario", scale=100)
            drawing.guide(panel, y=0)
            panel.set_ylabel("" if column else label)
    drawing.legend(figure)
