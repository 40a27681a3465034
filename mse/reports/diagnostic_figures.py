"""The figures of task=diagnose. Every table has a column `fit`, which is empty for a single fit."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from estimators.inference.status import SUCCEEDED
from mse.reports import drawing, wording
from mse.reports.page import Plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 24
THRESHOLD = 1.92  # the rise in nll at the ends of a 95% interval

Panels = dict[str, pd.DataFrame]


def plots(tables: Mapping[str, pd.DataFrame]) -> Iterator[Plot]:
    """One for each check that ran."""
    one_step = "residuals" in tables and tables["residuals"]["one_step"].any()
    figures = {
        "retrospective": (
            "Retrospective",
            "quantity",
            _retrospective,
            "The full fit in black, and the last year's estimate of each shorter fit as a point.",
        ),
        "hindcast": (
            "Hindcast",
            "series",
            _hindcast,
            "Each prediction is from a fit that did not see that value. Naive is the latest seen.",
        ),
        "residuals": (
            "Residuals",
            "series",
            _residuals,
            ("Errors of predicting each datum from those before" if one_step else "Residuals")
            + ", in SDs. Long stretches of one colour are what the runs test finds.",
        ),
        "profiles": (
            "Likelihood profiles",
            "parameter",
            _profiles,
            "The change in nll from the estimate, in all and by source. Sources that pull opposite "
            "ways conflict. The dashed line bounds a 95% interval; a cross is a failed refit.",
        ),
        "jitter": ("Restarts", "fit", _jitter, "A restart below zero has beaten the fit."),
        "bootstrap": (
            "Bootstrap",
            "fit",
            _bootstrap,
            "The median error in data simulated from the fit, with two Monte Carlo errors.",
        ),
    }
    for name, (title, key, draw, caption) in figures.items():
        if len(rows := tables.get(name, ())):
            panels = _split(pd.DataFrame(rows), key)
            if len(panels) > MOST_PANELS:
                caption += f" These are the first {MOST_PANELS} of the {len(panels)} in {name}.csv."
            yield Plot(
                name, title, caption, partial(draw, dict(list(panels.items())[:MOST_PANELS]))
            )


def _split(rows: pd.DataFrame, key: str) -> Panels:
    """By fit and `key`. Every fit's first panel comes before any fit's second."""
    fits = drawing.split(rows, "fit")
    if key == "fit":
        return fits
    ranked = [
        (rank, ": ".join(filter(None, (fit, name))), part)
        for fit, own in fits.items()
        for rank, (name, part) in enumerate(drawing.split(own, key).items())
    ]
    return {title: part for _, title, part in sorted(ranked, key=lambda item: item[0])}


def _axes(
    figure: "Figure", panels: Panels, x: str, y: str = ""
) -> Iterator[tuple["Axes", pd.DataFrame]]:
    columns = 4 if len(panels) > 12 else (2 if len(panels) in (2, 4) else 3)
    axes = drawing.panels(figure, list(panels), columns=columns, x=x, y=y)
    return zip(axes, panels.values(), strict=True)


def _retrospective(panels: Panels, figure: "Figure") -> None:
    for axes, rows in _axes(figure, panels, "Year"):
        count = rows["peel"].max()
        recent = rows[rows["year"] >= rows["year"].max() - max(15, 3 * count)]
        for peel, part in recent.groupby("peel"):
            colour = drawing.colour(part["peel"].iloc[0] - 1) if peel else drawing.BLACK
            axes.plot(part["year"], part["estimate"], color=colour, linewidth=1 if peel else 2)
            axes.plot(part["year"].iloc[-1], part["estimate"].iloc[-1], "o", color=colour)
        axes.set_ylabel(wording.unit_of(rows))


def _hindcast(panels: Panels, figure: "Figure") -> None:
    for axes, rows in _axes(figure, panels, "Year"):
        times = drawing.times(rows)
        axes.plot(times, rows["observed"], "o-", color=drawing.BLACK, label="Observed")
        axes.plot(times, rows["predicted"], "s", color=drawing.BLUE, label="Predicted")
        axes.plot(times, rows["naive"], "x", color=drawing.VERMILION, label="Naive")
    drawing.legend(figure)


def _residuals(panels: Panels, figure: "Figure") -> None:
    for axes, rows in _axes(figure, panels, "Year", "Residual (SDs)"):
        colours = np.where(rows["residual"] > 0, drawing.BLUE, drawing.VERMILION).tolist()
        width = 2.0 if len(rows) < 80 else 0.8
        axes.vlines(drawing.times(rows), 0, rows["residual"], colors=colours, linewidth=width)
        drawing.guide(axes, y=0)


def _profiles(panels: Panels, figure: "Figure") -> None:
    everything = pd.concat(panels.values())
    moves = everything["excess_nll"].abs().groupby(everything["source"], sort=False).max() > 1e-3
    sources = [source for source in moves.index[moves] if source != "total"]
    for axes, rows in _axes(figure, panels, "Value", "Change in nll"):
        # One element of a long vector means little, and the biomass that goes with it much.
        if rows["parameter"].iloc[0].endswith("]") and rows["last_biomass"].notna().any():
            rows = rows.assign(value=rows["last_biomass"])
            axes.set_xlabel("Biomass in the last year (t)")
        by_source = drawing.split(rows, "source")
        total = by_source.pop("total")
        for source, part in by_source.items():
            if source in sources and len(by_source) > 1:
                colour = drawing.colour(sources.index(source))
                axes.plot(
                    part["value"], part["excess_nll"], label=source, color=colour, linewidth=1
                )
        axes.plot(total["value"], total["excess_nll"], ".-", color=drawing.BLACK, label="total")
        failed = total[~total["status"].isin(SUCCEEDED)]
        axes.plot(failed["value"], failed["excess_nll"], "x", color=drawing.VERMILION, markersize=8)
        drawing.guide(axes, y=THRESHOLD)
        axes.set_ylim(max(axes.get_ylim()[0], -10), min(max(axes.get_ylim()[1], 2.5), 12))
        if total["value"].max() > 30 * total["value"].min() > 0:
            axes.set_xscale("log")
    drawing.legend(figure)


def _jitter(panels: Panels, figure: "Figure") -> None:
    (axes,) = drawing.panels(figure, 1, height=1.2 + 0.25 * len(panels), x="nll above the fit's")
    for place, rows in enumerate(panels.values()):
        heights = place + np.linspace(-0.3, 0.3, len(rows))
        sound = rows["status"].isin(SUCCEEDED).to_numpy()
        excess = rows["excess_nll"].to_numpy(float)
        axes.plot(excess[sound], heights[sound], "o", color=drawing.BLUE, label="Converged")
        if not sound.all():
            axes.plot(excess[~sound], heights[~sound], "x", color=drawing.VERMILION, label="Failed")
    drawing.name_rows(axes, [name or "Restarts" for name in panels])
    drawing.guide(axes, x=0)
    left, right = axes.get_xlim()
    axes.set_xlim(min(left, -1), max(right, 1))
    drawing.legend(figure)


def _bootstrap(panels: Panels, figure: "Figure") -> None:
    if len(panels) == 1:
        rows = next(iter(panels.values())).dropna(subset="bias_in_sds")
        names = rows["quantity"]
    else:
        rows = pd.concat([rows[:1] for rows in panels.values()])
        names = rows["group"].astype(str) + ": " + rows["quantity"]
    (axes,) = drawing.panels(figure, 1, height=1 + 0.22 * len(rows), x="Median error (SDs)")
    errors = 2 * (rows["bias_mc_se"] / rows["bootstrap_se"]).to_numpy(float)
    axes.errorbar(rows["bias_in_sds"], range(len(rows)), xerr=errors, fmt="o", color=drawing.BLUE)
    axes.axvspan(-0.5, 0.5, color=drawing.GREY, alpha=0.12, linewidth=0)
    drawing.guide(axes, x=0)
    if len(rows):
        drawing.name_rows(axes, names)
