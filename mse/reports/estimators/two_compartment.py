"""What a two-compartment fit rests on, Sibert's figures 6 to 8, and the equilibrium."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mse.reports import drawing, wording
from mse.reports.page import Page, Plot, ShownTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mse.result import Result


def extend(page: Page, result: "Result") -> None:
    """Say which estimates come from the data, and draw the two compartments."""
    if not np.isfinite(result.fits["nll"]).all():
        return
    values = result.estimates.set_index("quantity")["estimate"]
    tables = []
    if "support" in result.tables:
        support = result.support.fillna({"rests_on": ""})
        page.finding[1:1] = _support(support)
        tables.append(_support_table(support, result.tables.get("sensitivity")))
    if not page.warnings:
        page.finding.append(_equilibrium(result.equilibrium))
    page.sections[:0] = tables
    page.sections[len(tables) + 1 : len(tables) + 1] = [
        Plot(
            "compartments",
            "Local and immigrant biomass",
            "At the start of each season. The dashed lines are K and the centre of the prior on "
            "the proportion local, whose band is its 95% interval.",
            partial(_draw_compartments, result.series, values),
        ),
        Plot(
            "gear_f",
            "Fishing mortality by gear",
            "In each season, with its quarter's effect. F is 0 while a gear is closed.",
            partial(_draw_gears, result.gears),
        ),
    ]
    page.sections.append(
        Plot(
            "equilibrium",
            "The equilibrium",
            "Under a constant F and the recent outside biomass. The dashed line is FMSY. "
            "Immigrants sustain a catch after the local fish are gone.",
            partial(_draw_equilibrium, result.equilibrium, values["fmsy"]),
        )
    )


def _support(support: pd.DataFrame) -> list[str]:
    def named(source: str) -> str:
        return wording.listed(support.loc[support["source"] == source, "quantity"], 20)

    sentences = []
    if assumed := named("assumptions"):
        rows = support[support["source"] == "assumptions"]
        each = []
        for name, followed in zip(rows["quantity"], rows["rests_on"], strict=True):
            reasons = followed.replace(f"the prior on {name}", "its own prior").split("; ")
            each.append(f"{name} rests on {wording.listed(reasons)}")
        sentences.append(f"Assumptions decide {assumed} more than the data do: {'; '.join(each)}.")
    if vague := named("not determined"):
        sentences.append(f"Not determined, even to within a factor of 50: {vague}.")
    if bounded := named("on a bound"):
        sentences.append(f"On a bound: {bounded}.")
    if informed := named("data"):
        sentences.append(f"The data decide {informed}.")
    return sentences


def _support_table(support: pd.DataFrame, sensitivity: pd.DataFrame | None) -> ShownTable:
    headings = {"quantity": "Parameter", "source": "Decided by", "link_se": "SE of log"}
    shown = support[list(headings)]
    caption = "Proportions and correlations are on the scale of their intervals, not of logs."
    if sensitivity is not None:
        wide = sensitivity.pivot_table("response", "quantity", "assumption", sort=False)
        wide = wide.round(2).add(0.0).map("{:.2f}".format)
        shown = shown.join(wide.rename(columns=lambda name: f"Follows {name}"), on="quantity")
        caption = (
            "How far each log estimate moves when the centre of a prior, or an assumed value, "
            f"moves by 1. At 0 it is free of it; at 1 or -1 it follows it fully. {caption}"
        )
    return ShownTable("What the estimates rest on", shown.rename(columns=headings), caption)


def _equilibrium(curve: pd.DataFrame) -> str:
    unfished, displaced = curve.iloc[0], curve[curve["proportion_local"] == 0]
    text = f"With no fishing the region settles at {wording.number(unfished['biomass'])} t"
    if unfished["proportion_local"] == 0:
        return f"{text}, and immigrants displace all of the local fish."
    text += f", {wording.percent(unfished['proportion_local'])} of it local."
    if len(displaced):
        f = wording.number(displaced["f"].iloc[0], 2)
        text += f" Above an F of about {f} a year, immigrants displace the local fish."
    return text


def _draw_compartments(series: pd.DataFrame, values: pd.Series, figure: "Figure") -> None:
    by_quantity = drawing.split(series, "quantity")
    biomass, share = by_quantity["biomass"], by_quantity["proportion_local"]
    times, whole = drawing.times(biomass), biomass["estimate"].to_numpy()
    local = whole * share["estimate"].to_numpy()
    titles = ["Local", "Immigrant", "Total", "Proportion local"]
    axes = drawing.panels(figure, titles, columns=2, x="Year", y="Biomass (t)", sharex=True)
    for panel, tonnes in zip(axes, (local, whole - local, whole), strict=False):
        panel.plot(times, tonnes, color=drawing.BLUE)
    drawing.guide(axes[2], y=values["k"])
    drawing.band(axes[3], times, share["estimate"], share["lower"], share["upper"])
    drawing.guide(axes[3], y=values["mean_local"])
    for panel in axes:
        panel.set_ylim(0, 1 if panel is axes[3] else 1.08 * panel.get_ylim()[1])


def _draw_gears(gears: pd.DataFrame, figure: "Figure") -> None:
    by_gear = drawing.split(gears, "fleet")
    axes = drawing.panels(figure, list(by_gear), x="Year", y="F (per season)", sharex=True)
    for panel, rows in zip(axes, by_gear.values(), strict=True):
        panel.plot(drawing.times(rows), rows["f"], color=drawing.BLUE, linewidth=0.9)
        panel.set_ylim(bottom=0)


def _draw_equilibrium(curve: pd.DataFrame, f_msy: float, figure: "Figure") -> None:
    titles = {"biomass": "Biomass (t)", "yield": "Yield (t a year)"}
    titles["proportion_local"] = "Proportion local"
    axes = drawing.panels(figure, list(titles.values()), height=2.8, x="F (per year)")
    for panel, column in zip(axes, titles, strict=True):
        panel.plot(curve["f"], curve[column], color=drawing.BLUE)
        drawing.guide(panel, x=f_msy)
        panel.locator_params(axis="x", nbins=5)
        panel.set_ylim(bottom=0)
