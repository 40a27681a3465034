"""Figures that set procedures against each other: trade-offs and Kobe plots."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mse.reports import drawing, wording
from mse.reports.page import Plot
from mse.reports.performance import Performance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The customary hues, at four distinct lightnesses, so that they differ with no colour at all.
QUADRANTS = {
    "green": ("#1B9E77", "Green: neither"),
    "yellow": ("#F7EC6E", "Yellow: overfished"),
    "orange": ("#F0A63A", "Orange: overfishing"),
    "red": ("#9E2A12", "Red: both"),
}
HIGHEST_F = 3.0  # F has no limit in a collapse, and one such procedure would flatten the rest
CORNERS = (
    ("Overfished,\noverfishing", 0.01, 0.94, "left"),
    ("Overfishing", 0.99, 0.96, "right"),
    ("Overfished", 0.01, 0.08, "left"),
    ("Neither", 0.99, 0.08, "right"),
)


def _point_style(place: int) -> dict[str, Any]:
    return {"fmt": drawing.marker(place), "color": drawing.colour(place), "ms": 10, "mec": "white"}


def trade_offs(performance: Performance) -> list[Plot]:
    """Catch against what it costs."""
    costs = [name for name in ("risk", "pgk", "catch_change") if name in performance.statistics]
    if not costs or "catch" not in performance.statistics or len(performance.procedures) < 2:
        return []
    caption = "Mean catch against other results. Bars are two Monte Carlo errors."
    catch = performance.rows("catch")
    closed = catch.index[catch["value"] == 0]
    if len(closed) and len(catch) - len(closed) > 2:
        catch = catch.drop(closed)
        caption += f" To spread the others out, {wording.listed(closed)} is not drawn."
    draw = partial(_draw_trade_offs, performance, catch, costs)
    return [Plot("trade_off", "Trade-offs", caption, draw)]


def _draw_trade_offs(
    performance: Performance, catch: pd.DataFrame, costs: list[str], figure: "Figure"
) -> None:
    axes = drawing.panels(figure, len(costs), height=3.1, y="Mean catch (t a year)", sharey=True)
    for panel, cost in zip(axes, costs, strict=True):
        rows = performance.rows(cost)
        for place, name in enumerate(performance.procedures):
            if name in rows.index and name in catch.index:
                panel.errorbar(
                    100 * rows.at[name, "value"],
                    catch.at[name, "value"],
                    xerr=200 * np.nan_to_num(rows.at[name, "mc_se"]),
                    yerr=2 * np.nan_to_num(catch.at[name, "mc_se"]),
                    label=name,
                    **_point_style(place),
                )
        panel.set_xlabel(f"{performance.label(cost)} (%), {rows['better'].iloc[0]} is better")
        panel.margins(0.1)
    drawing.legend(figure)


def kobe_plots(tables: dict[str, pd.DataFrame], procedures: list[str]) -> list[Plot]:
    """Where each procedure leaves the stock, and the four probabilities on the way."""
    caption = (
        "The probability of each quadrant. Overfished is SSB below SSBMSY, and overfishing is F "
        "above FMSY."
    )
    draw = partial(_draw_shares, tables["kobe"])
    shares = Plot("kobe_by_year", "Kobe probabilities", caption, draw)
    by_year = tables["by_year"]
    return [shares] if by_year.empty else [_final_status(by_year, procedures), shares]


def _final_status(by_year: pd.DataFrame, procedures: list[str]) -> Plot:
    year = int(by_year["year"].max())
    last = by_year[by_year["year"] == year].set_index(["procedure", "variable"])
    caption = (
        f"Median status in {year}, with bars that hold 90% of the replicates. Thin lines follow "
        "the medians from the first managed year."
    )
    if (by_year.loc[by_year["variable"] == "f_fmsy", "q50"] > HIGHEST_F).any():
        caption += f" A median F/FMSY above {HIGHEST_F:g} is drawn at {HIGHEST_F:g}."
    return Plot("kobe", "Kobe plot", caption, partial(_draw_kobe, by_year, last, procedures))


def _draw_kobe(
    by_year: pd.DataFrame, last: pd.DataFrame, procedures: list[str], figure: "Figure"
) -> None:
    (panel,) = drawing.panels(figure, 1, height=4.6, x="SSB/SSBMSY", y="F/FMSY")
    medians = by_year.pivot(index=["procedure", "year"], columns="variable", values="q50")
    right, top = 2.0, 2.0
    for place, name in enumerate(procedures):
        ssb, f = (last.loc[name, variable] for variable in ("ssb_ssbmsy", "f_fmsy"))
        f = f[["q05", "q50", "q95"]].astype(float).clip(upper=[HIGHEST_F, HIGHEST_F, np.inf])
        path = medians.loc[name]
        panel.plot(
            path["ssb_ssbmsy"],
            path["f_fmsy"].clip(upper=HIGHEST_F),
            color=drawing.colour(place),
            lw=0.7,
        )
        reach = ([[row["q50"] - row["q05"]], [row["q95"] - row["q50"]]] for row in (ssb, f))
        xerr, yerr = np.maximum(list(reach), 0)
        panel.errorbar(
            ssb["q50"], f["q50"], yerr, xerr, label=name, zorder=3, **_point_style(place)
        )
        right = np.fmax(right, 1.05 * ssb["q95"])
        top = np.fmax(top, 1.2 * np.minimum(f["q95"], HIGHEST_F))
    left, bottom = -0.015 * right, -0.03 * top  # room for points at zero
    corners = {
        "green": ((1, right), bottom, 1),
        "yellow": ((left, 1), bottom, 1),
        "orange": ((1, right), 1, top),
        "red": ((left, 1), 1, top),
    }
    for quadrant, corner in corners.items():
        panel.fill_between(*corner, color=QUADRANTS[quadrant][0], alpha=0.25, lw=0, zorder=0)
    for words, x, y, side in CORNERS:
        panel.text(x, y, words, ha=side, va="center", color="#555555", transform=panel.transAxes)
    drawing.guide(panel, x=1, y=1)
    panel.set(xlim=(left, right), ylim=(bottom, top))
    panel.grid(False)
    drawing.legend(figure)


def _draw_shares(kobe: pd.DataFrame, figure: "Figure") -> None:
    parts = drawing.split(kobe, "procedure")
    axes = drawing.panels(
        figure, list(parts), height=2.5, x="Year", y="Probability (%)", sharey=True
    )
    colours, labels = zip(*QUADRANTS.values(), strict=True)
    for panel, rows in zip(axes, parts.values(), strict=True):
        # Each year is a step of its own width, so that one year alone still shows.
        edges = np.append(rows["year"], rows["year"].iloc[-1] + 1) - 0.5
        shares = 100 * rows[list(QUADRANTS)].to_numpy(float)
        shares = np.vstack([shares, shares[-1]]).T
        panel.stackplot(edges, shares, colors=colours, labels=labels, step="post", lw=0)
        panel.set(xlim=(edges[0], edges[-1]), ylim=(0, 100))
        panel.grid(False)
    drawing.legend(figure)
