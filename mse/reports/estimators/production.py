"""The production curve, beside the surplus production and the catch of each year."""

import functools
from typing import TYPE_CHECKING

from mse.reports.drawing import BLACK, BLUE, GREY, guide, legend, panels
from mse.reports.page import Page, Plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mse.result import Result


def extend(page: Page, result: "Result") -> None:
    """Add the production curve and the Kobe plot."""
    if not (len(result.equilibrium) and result.series["estimate"].notna().any()):
        return
    curve = (
        "The curve is what the stock could yield for ever at each biomass; dashed lines mark MSY "
        "and BMSY. A year's surplus production is its catch plus the change in biomass, so its "
        "distance from the curve is process error."
    )
    kobe = "Each year's estimates, ending at the large point. Below and right is the target zone."
    page.sections += [
        Plot("production_curve", "Surplus production", curve, functools.partial(_curve, result)),
        Plot("kobe", "Kobe plot", kobe, functools.partial(_kobe, result)),
    ]


def _curve(result: "Result", figure: "Figure") -> None:
    curve = result.equilibrium
    series = result.series.pivot(index="year", columns="quantity", values="estimate")
    values = result.estimates.set_index("quantity")["estimate"]
    biomass = series["biomass"]
    catch = series["f"] * biomass
    (panel,) = panels(figure, 1, x="Biomass (t)", y="Tonnes a year")
    panel.plot(curve["biomass"], curve["yield"], color=BLUE, label="Production curve")
    panel.plot(biomass, catch, "o-", color=GREY, ms=3, lw=0.6, label="Catch")
    surplus = biomass.shift(-1) - biomass + catch
    panel.plot(biomass, surplus, "x", color=BLACK, ms=4, label="Surplus production")
    guide(panel, x=values["bmsy"], y=values["msy"])
    legend(figure)


def _kobe(result: "Result", figure: "Figure") -> None:
    series = result.series.pivot(index="year", columns="quantity", values="estimate")
    (panel,) = panels(figure, 1, x="B / BMSY", y="F / FMSY")
    panel.plot(series["b_bmsy"], series["f_fmsy"], "o-", color=GREY, ms=3, lw=0.6)
    last = series.iloc[-1]
    panel.plot(last["b_bmsy"], last["f_fmsy"], "o", color=BLUE, ms=8, label=str(series.index[-1]))
    guide(panel, x=1.0, y=1.0)
    panel.set_xlim(left=0)
    panel.set_ylim(bottom=0)
    legend(figure)
