"""The report of the study of the in-season estimator's error."""

from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from mse.reports import drawing
from mse.reports.page import Page, Plot, ShownTable
from mse.reports.studies.common import error_bars, rows_of, side_by_side, stated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mse.result import Result

NAMES = {
    "self": "Own model",
    "paper_noise": "Own model, paper's noise",
    "age_structured": "Age-structured",
    "forecast": "True forecast",
    "two_sided": "Two-sided test",
    "one_sided": "One-sided test",
    "one_step_ahead": "One step ahead",
}
FORECAST, TWO_SIDED, AHEAD = (NAMES[name] for name in ("forecast", "two_sided", "one_step_ahead"))
HEADINGS = {
    "error": "Error",
    "naive_error": "Naive error",
    "optimism": "Below the forecast's",
    "coverage": "Coverage",
    "failed": "Failed fits",
}
JACOBIAN = {"error": "Error", "jacobian_cost": "Cost", "coverage": "Coverage", "rho_b": "rho_b"}
SHARES = (*HEADINGS, "jacobian_cost")
QUARTER = 13


def page(result: "Result") -> Page:
    """Errors by weeks of data, and what the paper's variant costs."""
    summary = result.summary.replace(NAMES).rename(columns={"om": "truth"})
    weeks = min(summary["weeks"].unique(), key=lambda count: abs(count - QUARTER))
    default, early = rows_of(summary, variant="default"), rows_of(summary, weeks=weeks)
    by_variant = early[early["scheme"].isin([FORECAST, TWO_SIDED])]
    return Page(
        title="The in-season estimator's error",
        finding=[
            sentence
            for truth in summary["truth"].unique()
            for sentence in _finding(rows_of(early, truth=truth), truth, weeks)
        ],
        headline=ShownTable(
            f"From {weeks} weeks of data",
            side_by_side(rows_of(default, weeks=weeks), ["truth", "scheme"], HEADINGS, SHARES),
            f"{summary['replicates'].max():,} replicates, with Monte Carlo errors. The naive "
            "forecast is the mean of the neighbouring years among those used.",
        ),
        sections=[
            Plot(
                "in_season_error",
                "Cross-validation against the true forecast error",
                "Bars are two Monte Carlo errors.",
                partial(_draw_errors, default),
            ),
            ShownTable(
                "The missing Jacobian",
                side_by_side(by_variant, ["truth", "scheme", "variant"], JACOBIAN, SHARES),
                f"From {weeks} weeks. The cost is the paired difference in error from the default, "
                "and rho_b the median estimate. The paper's variant also fixes mu_b.",
            ),
            ShownTable(
                "All results",
                side_by_side(summary, ["truth", "variant", "scheme", "weeks"], HEADINGS, SHARES),
                folded=True,
            ),
        ],
        assumptions=result.about["assumptions"],
    )


def _finding(rows: pd.DataFrame, truth: str, weeks: int) -> list[str]:
    def value(statistic: str, scheme: str = FORECAST, variant: str = "default") -> str:
        share = statistic in SHARES
        return stated(rows, share=share, statistic=statistic, scheme=scheme, variant=variant)

    return [
        f"{truth}: from {weeks} weeks the forecast errs by {value('error')}, and "
        f"repeating last year's biomass by {value('naive_error')}. The paper's two-sided test "
        f"shows {value('error', TWO_SIDED)}, and one step ahead {value('error', AHEAD)}.",
        f"There, the paper's variant estimates rho_b at {value('rho_b', variant='paper')} in place "
        f"of {value('rho_b')}, and adds {value('jacobian_cost', variant='paper')} to the forecast "
        "error.",
    ]


def _draw_errors(rows: pd.DataFrame, figure: "Figure") -> None:
    truths = drawing.split(rows, "truth")
    axes = drawing.panels(figure, list(truths), x="Weeks of data", y="Mean absolute error (%)")
    for panel, own in zip(axes, truths.values(), strict=True):
        error_bars(panel, rows_of(own, statistic="error"), "weeks", "scheme", scale=100)
        naive = {
            FORECAST: ("--", "Last year's biomass"),
            TWO_SIDED: (":", "Mean of both neighbours"),
        }
        for scheme, (style, label) in naive.items():
            level = 100 * rows_of(own, statistic="naive_error", scheme=scheme)["value"].iloc[0]
            panel.axhline(level, color=drawing.GREY, linestyle=style, label=label)
        panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
        panel.set_xticks(own["weeks"].unique())
    drawing.legend(figure)
