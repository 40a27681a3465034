"""The report of the study of what estimators cost in closed loop."""

import functools
from typing import TYPE_CHECKING

import pandas as pd

from mse.reports.drawing import BLUE, guide, name_rows, panels
from mse.reports.page import Page, Plot, ShownTable
from mse.reports.studies.common import rows_of, side_by_side, stated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mse.result import Result

COSTS = {
    "catch_difference": "Catch",
    "pgk_difference": "PGK",
    "risk_difference": "Limit risk",
    "tac_change_difference": "Change in TAC",
}
ERRORS = {
    "status_bias": "Log bias in B/BMSY",
    "biomass_bias": "Log bias in biomass",
    "exploitable_bias": "The same, against exploitable biomass",
    "failed": "Failed assessments",
}
MEASURES = (
    "Each estimator's procedure less the same rule with perfect knowledge, on the same draws. "
    "Catch is relative; the others are in percentage points. ± is a Monte Carlo error."
)


def page(result: "Result") -> Page:
    """The differences from perfect knowledge, then the errors behind them."""
    summary = result.summary
    errors = {name: ERRORS[name] for name in ERRORS if name in set(summary["statistic"])}
    levels = {"catch": "Catch (t)", "pgk": "PGK", "risk": "Limit risk"}
    return Page(
        title="What each estimator costs in closed loop",
        finding=_finding(summary),
        headline=ShownTable(
            "Against perfect knowledge",
            side_by_side(summary, ["estimator"], COSTS, COSTS),
            f"{summary['replicates'].max():,} replicates. {MEASURES}",
        ),
        sections=[
            Plot(
                "costs",
                "Yield and risk against perfect knowledge",
                "Paired differences, with two Monte Carlo errors either side.",
                functools.partial(_draw_costs, summary),
            ),
            ShownTable(
                "The estimators' errors in the loop",
                side_by_side(summary, ["estimator"], errors, ["failed"]),
                "A model of one area has no whole-stock estimate to score.",
            ),
            ShownTable(
                "Every procedure",
                side_by_side(result.performance, ["om", "procedure"], levels, ["pgk", "risk"]),
                folded=True,
            ),
        ],
        assumptions=result.about["assumptions"],
    )


def _finding(summary: pd.DataFrame) -> list[str]:
    def effects(name: str) -> str:
        catch, pgk, risk = (
            stated(summary, share=True, signed=True, estimator=name, statistic=statistic)
            for statistic in list(COSTS)[:3]
        )
        return f"{name}: catch {catch}, PGK {pgk} and limit risk {risk}"

    def lowest(statistic: str) -> str:
        return rows_of(summary, statistic=statistic).sort_values("value")["estimator"].iloc[0]

    return [
        f"Against perfect knowledge, catch fares worst with {effects(lowest('catch_difference'))}.",
        f"PGK fares worst with {effects(lowest('pgk_difference'))}.",
    ]


def _draw_costs(summary: pd.DataFrame, figure: "Figure") -> None:
    shown = list(COSTS)[:3]
    names = list(summary["estimator"].unique())
    all_axes = panels(figure, [COSTS[name] for name in shown], x="Difference (%)", sharey=True)
    for axes, statistic in zip(all_axes, shown, strict=True):
        rows = rows_of(summary, statistic=statistic)
        errors = 200 * rows["mc_se"].fillna(0.0)
        axes.errorbar(100 * rows["value"], range(len(rows)), xerr=errors, fmt="o", color=BLUE)
        guide(axes, x=0)
    name_rows(all_axes[0], names)
