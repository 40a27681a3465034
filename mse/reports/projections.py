"""Figures of each procedure by itself: its future, and the shape of its rule."""

from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from mse.reports import drawing
from mse.reports.comparisons import HIGHEST_F
from mse.reports.page import Plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VARIABLES = {
    "ssb_ssbmsy": ("Spawning biomass", "SSB/SSBMSY"),
    "f_fmsy": ("Fishing mortality", "F/FMSY"),
    "catch": ("Catch", "Catch (t)"),
}
PAST_YEARS = 15


def fans(tables: dict[str, pd.DataFrame], procedures: list[str]) -> list[Plot]:
    """A fan chart of each main variable."""
    caption = (
        "The median, bands that hold 50% and 90% of the replicates, and a few single replicates, "
        "which are the same for every procedure. Grey is the time before management."
    )
    examples = tables.get("examples", ())
    if len(examples) and examples["om"].iloc[0] != tables["by_year"]["om"].iloc[0]:
        caption += f" The single replicates are from {examples['om'].iloc[0]}."
    return [
        Plot(variable, title, caption, partial(_draw_fans, tables, procedures, variable, label))
        for variable, (title, label) in VARIABLES.items()
        if (tables["by_year"]["variable"] == variable).any()
    ]


def _draw_fans(
    tables: dict[str, pd.DataFrame],
    procedures: list[str],
    variable: str,
    label: str,
    figure: "Figure",
) -> None:
    future = tables["by_year"][tables["by_year"]["variable"] == variable]
    past = tables.get("history", future[:0])
    past = past[
        (past["variable"] == variable) & (past["year"] >= future["year"].min() - PAST_YEARS)
    ]
    examples = tables.get("examples", pd.DataFrame(columns=["procedure", "replicate"]))
    axes = drawing.panels(figure, procedures, height=2.5, x="Year", y=label, sharey=True)
    for place, (panel, name) in enumerate(zip(axes, procedures, strict=True)):
        drawing.fan(panel, past, colour=drawing.GREY)
        rows = future[future["procedure"] == name]
        drawing.fan(panel, pd.concat([past.tail(1), rows]), colour=drawing.colour(place))
        for _, one in examples[examples["procedure"] == name].groupby("replicate"):
            panel.plot(one["year"], one[variable], color=drawing.BLACK, lw=0.6, alpha=0.65)
        if variable != "catch":
            drawing.guide(panel, y=1)
        panel.margins(x=0)
    top = axes[0].get_ylim()[1]
    if variable == "f_fmsy":  # which has no limit in a collapse
        top = min(top, HIGHEST_F + 1)
    axes[0].set_ylim(-0.02 * top, top)


def rule_shapes(tables: dict[str, pd.DataFrame], procedures: list[str]) -> list[Plot]:
    """What each rule advises at each value of its indicator."""
    if not len(tables.get("rules", ())):
        return []
    caption = "What each rule advises, before any limit on change or cap is applied."
    return [
        Plot("rules", "Harvest rules", caption, partial(_draw_rules, tables["rules"], procedures))
    ]


def _draw_rules(rules: pd.DataFrame, procedures: list[str], figure: "Figure") -> None:
    parts = drawing.split(rules, "procedure")
    axes = drawing.panels(figure, list(parts), height=2.6)
    for panel, (name, rows) in zip(axes, parts.items(), strict=True):
        place = procedures.index(name) if name in procedures else 0
        panel.plot(rows["x"], rows["y"], color=drawing.colour(place), lw=2)
        panel.set_xlabel(drawing.wrapped(rows["x_label"].iloc[0], 36))
        panel.set_ylabel(drawing.wrapped(rows["y_label"].iloc[0], 26))
        panel.set_ylim(bottom=min(panel.get_ylim()[0], 0))
