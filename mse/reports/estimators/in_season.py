"""The in-season estimate, and the paper's forward selection and cross-validation."""

from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from estimators.inference.status import SUCCEEDED
from mse.reports import drawing, wording
from mse.reports.page import Page, Plot, ShownTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mse.result import Result

SCHEMES = {
    "two_sided": "All other years",
    "one_sided": "The longer side only",
    "one_step_ahead": "Earlier years only",
}
FORMS = {"depletion": "Depletion model", "linear": "Linear regression"}


def extend(page: Page, result: "Result") -> None:
    """Lead with the year's biomass and TAC, and with how such estimates have done before."""
    estimates = result.estimates.set_index("quantity")
    series = result.series[result.series["quantity"] == "start_biomass"]
    in_progress = series[series["se"].ne(0) & series["estimate"].notna()]
    shown = page.headline.frame
    unwanted = shown["Quantity"].astype(str).str.startswith("start_biomass")
    page.headline.frame = shown[~unwanted & shown["Estimate"].notna()]
    # Biomass is not fitted, but forecast from the year before: its residuals show that better.
    page.sections = [item for item in page.sections if getattr(item, "name", "") != "fit_biomass"]
    if not page.warnings:
        page.finding.insert(0, _advice(estimates, in_progress))
    if "cross_validation" in result.tables:
        page.finding += _skill(result.cross_validation)
        page.sections += _cross_validation(result.cross_validation, result.folds)
    if "selection" in result.tables:
        page.sections.append(_selection(result.selection))


def _advice(estimates: pd.DataFrame, in_progress: pd.DataFrame) -> str:
    if pd.isna(estimates.loc["biomass", "estimate"]):
        return (
            "Every year has an assessed biomass, so none is estimated. For an in-season estimate "
            "and a TAC, add this year's catch and effort so far, and no biomass."
        )

    def stated(name: str) -> str:
        value, lower, upper = map(
            wording.number, estimates.loc[name, ["estimate", "lower", "upper"]]
        )
        return f"{value} t (95% interval {lower} to {upper})"

    year = f" of {int(in_progress['year'].iloc[-1])}" if len(in_progress) == 1 else " of the year"
    rate = wording.number(estimates.loc["harvest_rate", "estimate"])
    return (
        f"Biomass at the start{year} is estimated at {stated('biomass')}. A harvest rate of {rate} "
        f"gives a TAC of {stated('tac')}."
    )


def _skill(summary: pd.DataFrame) -> list[str]:
    first = summary.iloc[0]
    own = summary[(summary["dynamics"] == first["dynamics"]) & (summary["weeks"] == first["weeks"])]
    phrases = {
        "one_step_ahead": ("using earlier years only, as in use", "repeating last year's biomass"),
        "two_sided": (
            "using later years too, as in the paper",
            "the mean of the neighbouring years",
        ),
    }
    return [
        f"From {row['weeks']} weeks of data and {using}, estimates of {row['years']} past years "
        f"err by {wording.percent(row['error'])} on average, against "
        f"{wording.percent(row['naive_error'])} for {naive}."
        + (f" {row['failed']} of those fits did not converge." if row["failed"] else "")
        for scheme, (using, naive) in phrases.items()
        for row in own[own["scheme"] == scheme].to_dict("records")
    ]


def _cross_validation(summary: pd.DataFrame, folds: pd.DataFrame) -> list[Plot | ShownTable]:
    ordered = pd.concat([summary[summary["scheme"] == scheme] for scheme in SCHEMES])
    shown = pd.DataFrame(
        {
            "Years used": ordered["scheme"].map(SCHEMES),
            "Model": ordered["dynamics"].map(FORMS),
            "Weeks": ordered["weeks"],
            "Folds": ordered["years"],
            "Error": ordered["error"].map(wording.percent),
            "Naive error": ordered["naive_error"].map(wording.percent),
            "Coverage": ordered["coverage"].map(wording.percent),
            "Failed fits": ordered["failed"],
        }
    )
    own = folds[folds["dynamics"] == folds["dynamics"].iloc[0]]
    sections: list[Plot | ShownTable] = [
        ShownTable(
            "Cross-validation",
            shown,
            "Mean absolute error against the assessed biomass, and the share of 95% intervals that "
            "hold it. The naive forecast is the mean of the neighbouring years among those used.",
        ),
        Plot(
            "cross_validation",
            "Each year estimated in turn",
            "Above, the estimates beside the assessment. Below, their absolute errors.",
            partial(_draw_folds, own, "weeks"),
        ),
    ]
    if folds["dynamics"].nunique() > 1:
        fewest = folds["weeks"].min()
        draw = partial(_draw_folds, folds[folds["weeks"] == fewest], "dynamics")
        caption = f"The same from {fewest} weeks, with biomass on a straight line within the year."
        sections.append(Plot("linear_regression", "Against a linear regression", caption, draw))
    return sections


def _selection(table: pd.DataFrame) -> ShownTable:
    shown = table.drop(columns=["chosen", "selected", "nll", "nll_above_selected", "status"])
    shown = shown.astype(str).replace("estimated", "yes")
    shown["-lnL"] = table["nll"].map("{:.2f}".format)
    shown["Above selected"] = table["nll_above_selected"].map("{:.2f}".format)
    shown["Choice"] = table["chosen"].map({True: "added", False: ""})
    shown["Choice"] = shown["Choice"].mask(table["selected"], "selected")
    shown.loc[(table["stage"] == "start") & ~table["selected"], "Choice"] = ""
    failed = ~table["status"].isin(SUCCEEDED)
    shown["Choice"] = shown["Choice"].mask(failed, table["status"])
    caption = (
        "Yes marks a parameter that is estimated. Each step adds the one that lowers -lnL most, if "
        "by more than 1.92. The estimates in this report are of the model as configured."
    )
    shades = pd.DataFrame({"-lnL": 0.5 * table["chosen"]})
    return ShownTable(
        "Forward selection", shown.rename(columns={"stage": "Stage"}), caption, shades
    )


def _draw_folds(folds: pd.DataFrame, compared: str, figure: "Figure") -> None:
    schemes = [scheme for scheme in SCHEMES if (folds["scheme"] == scheme).any()]
    titles = [SCHEMES[scheme] for scheme in schemes] + [""] * len(schemes)
    axes = drawing.panels(figure, titles, columns=len(schemes), height=2.5, x="Year", sharex=True)
    assessed = folds.drop_duplicates("year").sort_values("year")
    highest = folds[["assessed", "estimate", "naive"]].max(axis=None)
    worst = folds[["error", "naive_error"]].abs().max(axis=None)
    for upper, lower, scheme in zip(axes, axes[len(schemes) :], schemes, strict=False):
        rows = folds[folds["scheme"] == scheme]
        upper.plot(assessed["year"], assessed["assessed"], color=drawing.BLACK, label="Assessment")
        for place, (level, part) in enumerate(rows.groupby(compared, sort=False)):
            style: dict[str, Any] = {
                "color": drawing.colour(place),
                "marker": drawing.marker(place),
                "ms": 3.5,
            }
            label = FORMS.get(str(level), f"{level} weeks")
            upper.plot(part["year"], part["estimate"], linestyle="none", label=label, **style)
            lower.plot(part["year"], 100 * part["error"].abs(), linewidth=0.9, **style)
        naive = rows.drop_duplicates("year")
        lower.plot(
            naive["year"], 100 * naive["naive_error"].abs(), ":", color=drawing.GREY, label="Naive"
        )
        upper.set_ylim(0, 1.08 * highest)
        lower.set_ylim(0, 108 * worst)
    axes[0].set_ylabel("Start-of-year biomass (t)")
    axes[len(schemes)].set_ylabel("Absolute error (%)")
    drawing.legend(figure)
