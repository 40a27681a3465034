"""The report of the study of bias in steepness."""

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
    "beverton_holt": "Beverton-Holt",
    "beverton_holt_paper": "Beverton-Holt, paper",
    "ricker": "Ricker",
    "true": "the truth",
    "catch_at_age": "catch at age",
}
BH, RICKER = NAMES["beverton_holt"], NAMES["ricker"]
FACTORS = {
    "depletion": "Final SSB / SSB0",
    "years": "Years",
    "sigma_r": "SD of log recruitment",
    "ssb_cv": "CV of the error in SSB",
}
SINGLE = {
    "at_one": "At 1",
    "bias": "Bias",
    "rmse": "RMSE",
    "coverage": "Coverage",
    "failed": "Failed",
}
META = {
    "median_steepness": "Median steepness",
    "sd_log_slope": "SD of log slope",
    "sd_vanished": "SD near 0",
    "stocks_covered": "Stocks in its 95%",
    "error_alone": "Error alone",
    "error_shrunk": "Error shrunk",
    "failed": "Failed",
}
SHARES = ("at_one", "coverage", "failed", "sd_vanished", "stocks_covered")


def page(result: "Result") -> Page:
    """One stock, then the meta-analysis, then series from an assessment."""
    summary = result.summary.replace(NAMES).round({"mc_se": 12})  # 0 where all fits end at 1
    base = rows_of(summary, varied="none")
    report = Page(
        title="Bias in estimated steepness",
        finding=_single_finding(summary),
        headline=ShownTable(
            "Each curve true, and each fitted",
            side_by_side(base, ["true_curve", "fitted", "steepness"], SINGLE, SHARES),
            f"{base['replicates'].max():,} replicates, with Monte Carlo errors.",
        ),
        sections=[
            Plot(
                "steepness_bias",
                "How often steepness is estimated at 1",
                "Beverton-Holt true and fitted, one factor varied at a time. Bars are two Monte "
                "Carlo errors.",
                partial(_draw_factors, rows_of(summary, true_curve=BH, fitted=BH)),
            ),
            Plot(
                "curves",
                "The right curve and the wrong one",
                "Mean error in steepness, a / (a + 4).",
                partial(_draw_curves, rows_of(base, statistic="bias")),
            ),
        ],
        assumptions=result.about["assumptions"],
    )
    if "meta_analysis" in result.tables:
        _add_meta_analysis(report, result.meta_analysis.replace(NAMES))
    if "assessed" in result.tables:
        _add_assessed(report, result.assessed.astype({"series": str}).replace(NAMES))
    varied = summary[summary["varied"] != "none"]
    everything = side_by_side(varied, ["fitted", *FACTORS, "steepness"], SINGLE, SHARES)
    report.sections.append(
        ShownTable("All factors, with Beverton-Holt true", everything, folded=True)
    )
    return report


def _single_finding(summary: pd.DataFrame) -> list[str]:
    levels = sorted(summary["steepness"].unique())
    middle, base = levels[len(levels) // 2], rows_of(summary, varied="none")
    right = rows_of(base, true_curve=BH, fitted=BH, statistic="at_one")
    shares = [f"{stated(right, share=True, steepness=h)} at {h:g}" for h in levels]
    own = rows_of(summary, true_curve=BH, fitted=BH, statistic="at_one", steepness=middle)
    effects = [
        f"{name} {level:g}, {stated(own, share=True, varied=name, **{name: level})}"
        for name in FACTORS
        for level in rows_of(own, varied=name)[name]
    ]
    bias = partial(stated, rows_of(base, statistic="bias", steepness=middle))
    return [
        f"Beverton-Holt fits that end at h = 1, by true steepness: {'; '.join(shares)}.",
        *([f"At {middle:g}, with one factor changed: {'; '.join(effects)}."] if effects else []),
        f"At {middle:g} the bias of Beverton-Holt is {bias(true_curve=BH, fitted=BH)} when it is "
        f"true and {bias(true_curve=RICKER, fitted=BH)} when Ricker is. That of Ricker is "
        f"{bias(true_curve=RICKER, fitted=RICKER)} when it is true and "
        f"{bias(true_curve=BH, fitted=RICKER)} when Beverton-Holt is.",
    ]


def _add_meta_analysis(report: Page, table: pd.DataFrame) -> None:
    truth = report.assumptions["true median steepness"], report.assumptions["true SD of log slope"]
    report.finding.append(
        f"The stocks of the meta-analysis have a median steepness of {truth[0]:g} and an SD of log "
        f"slope of {truth[1]:g}. "
        + " ".join(
            f"With {true} true, {fitted} finds "
            f"{stated(table, true_curve=true, fitted=fitted, statistic='median_steepness')} and "
            f"{stated(table, true_curve=true, fitted=fitted, statistic='sd_log_slope')}."
            for true, fitted in ((BH, BH), (RICKER, RICKER), (BH, RICKER))
        )
    )
    caption = (
        f"{table['replicates'].max():,} replicates. The first two are medians of the estimates. "
        "'Stocks in its 95%' is the share of the true distribution that the fitted one's 95% range "
        "holds. Errors are mean absolute errors in each stock's steepness."
    )
    frame = side_by_side(table, ["true_curve", "fitted"], META, SHARES)
    report.sections.append(ShownTable("Does the meta-analysis recover the truth?", frame, caption))


def _add_assessed(report: Page, table: pd.DataFrame) -> None:
    for steepness in table["steepness"].unique():
        value = partial(stated, rows_of(table, fitted=BH, steepness=steepness))
        assessed = NAMES["catch_at_age"]
        report.finding.append(
            f"At {steepness:g}, series from catch at age move the Beverton-Holt estimate by "
            f"{value(series=assessed, statistic='shift')}, and the share at 1 from "
            f"{value(share=True, series=NAMES['true'], statistic='at_one')} to "
            f"{value(share=True, series=assessed, statistic='at_one')}."
        )
    frame = side_by_side(
        table, ["steepness", "fitted", "series"], SINGLE | {"shift": "Shift"}, SHARES
    )
    caption = (
        f"{table['replicates'].max():,} replicates, with Beverton-Holt true. The shift is the mean "
        "paired difference from the fit to the true series."
    )
    report.sections.append(ShownTable("Series from an assessment", frame, caption))


def _draw_factors(rows: pd.DataFrame, figure: "Figure") -> None:
    rows = rows_of(rows, statistic="at_one")
    axes = drawing.panels(figure, len(FACTORS), columns=4, y="Fits at h = 1 (%)", sharey=True)
    rows = rows.assign(label=rows["steepness"].map("True steepness {:g}".format))
    for panel, (name, label) in zip(axes, FACTORS.items(), strict=True):
        varied = rows[rows["varied"].isin(["none", name])].sort_values(["steepness", name])
        error_bars(panel, varied, name, "label", scale=100)
        panel.set_xlabel(label)
    axes[0].set_ylim(0, None)
    drawing.legend(figure)


def _draw_curves(rows: pd.DataFrame, figure: "Figure") -> None:
    titles = [f"{name} is true" for name in (BH, RICKER)]
    axes = drawing.panels(figure, titles, x="True steepness", y="Bias", sharey=True)
    for panel, name in zip(axes, (BH, RICKER), strict=True):
        own = rows_of(rows, true_curve=name)
        error_bars(panel, own.assign(label=own["fitted"] + " fitted"), "steepness", "label")
        drawing.guide(panel, y=0)
    drawing.legend(figure)
