"""The report of the study of what makes the two-compartment model's rates estimable."""

import functools
from typing import TYPE_CHECKING

import pandas as pd

from mse.reports.drawing import colour, legend, marker, name_rows, panels
from mse.reports.page import Page, Plot, ShownTable
from mse.reports.studies.common import rows_of, side_by_side, stated
from mse.reports.wording import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mse.result import Result

NAMES = {"r": "r", "t12": "T12", "t21": "T21"}
USUALLY = 0.8  # of replicates


def page(result: "Result") -> Page:
    """How often each rate is estimable in each scenario, then its errors."""
    summary = result.summary
    found = rows_of(summary, statistic="estimable").assign(statistic=lambda rows: rows["quantity"])
    succeeded = rows_of(summary, statistic="succeeded", quantity="r")
    headings = NAMES | {"succeeded": "Converged or at a bound"}
    details = {"error": "Error", "bias": "Bias", "se": "SE", "coverage": "Coverage"}
    return Page(
        title="What makes r, T12 and T21 estimable",
        finding=[_finding(summary, name) for name in NAMES],
        headline=ShownTable(
            "Replicates in which a rate is estimable",
            side_by_side(pd.concat([found, succeeded]), ["scenario"], headings, headings),
            f"{summary['replicates'].max():,} replicates. Estimable means that "
            f"{result.about['assumptions']['estimable']}. ± is a Monte Carlo error.",
        ),
        sections=[
            Plot(
                "errors",
                "Error of each rate, by what is known",
                "Medians on the log scale, with two Monte Carlo errors. An error of 0.69 is a "
                "factor of 2. Standard errors are those of the fits that succeeded.",
                functools.partial(_draw, summary),
            ),
            ShownTable(
                "Errors and coverage",
                side_by_side(summary, ["scenario", "quantity"], details, ["coverage"]),
                "Medians of the absolute log error, the log error and the standard error of the "
                "log, and the coverage of 95% intervals.",
            ),
        ],
        assumptions=result.about["assumptions"],
    )


def _finding(summary: pd.DataFrame, name: str) -> str:
    rows = rows_of(summary, statistic="estimable", quantity=name)

    def share(scenario: str) -> str:
        return stated(rows, share=True, scenario=scenario)

    text = f"From catches alone, {NAMES[name]} is estimable in "
    text += f"{share(rows['scenario'].iloc[0])} of replicates."
    enough = [f'"{scenario}"' for scenario in rows.loc[rows["value"] >= USUALLY, "scenario"]]
    if enough:
        return f"{text} That reaches {USUALLY:.0%} with {listed(enough, 12)}."
    best = rows.loc[rows["value"].idxmax(), "scenario"]
    return f'{text} No scenario reaches {USUALLY:.0%}; the best is "{best}", with {share(best)}.'


def _draw(summary: pd.DataFrame, figure: "Figure") -> None:
    axes = panels(figure, list(NAMES.values()), height=4.2, x="Log error", sharex=True, sharey=True)
    labels = {"error": "Median absolute error", "se": "Median standard error"}
    for panel, name in zip(axes, NAMES, strict=True):
        for place, (statistic, label) in enumerate(labels.items()):
            rows = rows_of(summary, quantity=name, statistic=statistic)
            panel.errorbar(
                rows["value"],
                [row + 0.3 * (place - 0.5) for row in range(len(rows))],
                xerr=2 * rows["mc_se"].fillna(0.0),
                color=colour(place),
                marker=marker(place),
                linestyle="none",
                label=label,
            )
    axes[0].set_xlim(left=0)
    name_rows(axes[0], summary["scenario"].unique())
    legend(figure)
