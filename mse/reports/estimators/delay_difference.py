"""The delay-difference paper's third figure: yields against the equilibrium curve."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from mse.reports.drawing import BLUE, GREY, guide, legend, panels
from mse.reports.page import Page, Plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mse.result import Result


def extend(page: Page, result: "Result") -> None:
    """Add the yield curve."""
    if len(result.equilibrium):
        caption = (
            "What the fitted stock could yield for ever, beside the yield removed in each year. "
            "Dashed lines mark MSY, and the F and biomass that give it."
        )
        draw = functools.partial(_yield_curve, result)
        page.sections.append(Plot("equilibrium_yield", "Equilibrium yield", caption, draw))


def _yield_curve(result: "Result", figure: "Figure") -> None:
    curve = result.equilibrium
    series = result.series.pivot(index="year", columns="quantity", values="estimate")
    values = result.estimates.set_index("quantity")["estimate"]
    removed = -series["biomass"] * np.expm1(-series["f"])
    axes = panels(figure, 2, y="Yield (t)", sharey=True)
    views = (("f", "F (per year)", "fmsy"), ("biomass", "Biomass (t)", "bmsy"))
    for panel, (column, label, at_msy) in zip(axes, views, strict=True):
        panel.plot(curve[column], curve["yield"], color=BLUE, label="Equilibrium")
        panel.plot(series[column], removed, "o-", color=GREY, ms=3, lw=0.6, label="Each year")
        guide(panel, x=values[at_msy], y=values["msy"])
        panel.set_xlabel(label)
    legend(figure)
