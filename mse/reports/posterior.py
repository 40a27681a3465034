"""The posterior's part of a fit's report: the draws beside the Laplace approximation."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mse.reports import drawing, wording
from mse.reports.page import Page, Plot, ShownTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mse.result import Result

MOST_PANELS, MOST_WARNINGS = 12, 4
HEADINGS = {
    "group": "Group",
    "quantity": "Quantity",
    "median": "Median",
    "lower": "Lower 95%",
    "upper": "Upper 95%",
    "laplace_estimate": "Laplace",
    "laplace_lower": "Its lower",
    "laplace_upper": "Its upper",
    "r_hat": "R-hat",
    "ess_bulk": "ESS",
}


def extend(page: Page, result: "Result") -> None:
    """The posterior takes the headline, and the fit's own table follows it."""
    posterior, sampler = result.posterior, result.sampler
    posterior = posterior[posterior["sd"] > 1e-9 * posterior["median"].abs()]  # the rest are data
    singles = posterior[posterior["year"].isna()]
    series = posterior[posterior["year"].notna()]
    last = series.sort_values(["year", "season"]).groupby("quantity").tail(1).sort_index()
    last = last.assign(quantity=last["quantity"] + " in " + last["year"].astype(str))
    shown = pd.concat([singles[~singles["quantity"].str.contains("[", regex=False)], last])
    page.warnings += _warnings(sampler)
    page.finding += _finding(shown, sampler)
    added: list[Plot | ShownTable] = []
    if len(singles):
        caption = "The draws, with their 95% interval above the Laplace fit's."
        first = singles.sort_values(
            "quantity", key=lambda names: names.str.endswith("]"), kind="stable"
        )
        draw = partial(_draw_singles, first.head(MOST_PANELS), result.draws)
        added.append(Plot("posterior", "Posterior and Laplace", caption, draw))
    if len(series):
        caption = "Posterior medians and 95% intervals, and in dashes the Laplace fit's."
        added.append(
            Plot(
                "posterior_series", "Posterior trajectories", caption, partial(_draw_series, series)
            )
        )
    page.sections = [*added, page.headline, *page.sections]
    page.sections.append(ShownTable("Sampler", wording.informative(sampler), folded=True))
    page.headline = ShownTable("Posterior", _table(shown))


def _table(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(r_hat=rows["r_hat"].map("{:.3f}".format), ess_bulk=rows["ess_bulk"].round())
    return wording.informative(rows[list(HEADINGS)]).rename(columns=HEADINGS)


def _warnings(sampler: pd.DataFrame) -> list[str]:
    faulty = sampler[sampler["diagnosis"].fillna("") != ""]
    found = [
        f"{row.group}, {row.model}: {row.diagnosis}" if len(sampler) > 1 else str(row.diagnosis)
        for row in faulty.head(MOST_WARNINGS).itertuples()
    ]
    if len(faulty) > MOST_WARNINGS:
        found.append(f"sampler.csv has warnings for {len(faulty) - MOST_WARNINGS} more posteriors.")
    return found


def _finding(rows: pd.DataFrame, sampler: pd.DataFrame) -> list[str]:
    sentences = [
        f"NUTS made {sampler['chains'].max()} chains of {sampler['draws'].max():,} draws, with "
        f"{sampler['divergences'].sum()} divergences, R-hat up to {sampler['r_hat'].max():.3f} and "
        f"effective sample sizes from {sampler['ess'].min():,.0f}."
    ]
    # A quarter of the 95% interval stands in for the SD, which heavy tails inflate.
    shifts = 4 * (rows["laplace_estimate"] - rows["median"]).abs() / (rows["upper"] - rows["lower"])
    if shifts.notna().any():
        row = rows.loc[shifts.idxmax()]
        where = f" of {row['group']}" if rows["group"].nunique() > 1 else ""
        sentences.append(
            f"The fit and the posterior differ most in {row['quantity']}{where}: "
            f"{wording.number(row['laplace_estimate'])} against a median of "
            f"{wording.number(row['median'])}, or about {shifts.max():.1f} posterior SDs."
        )
    return sentences


def draw_column(quantity: str, group: str) -> str:
    """The name of a quantity among the columns of `draws`."""
    return quantity if group == "all" else f"{quantity}[{group}]"


def _draw_singles(rows: pd.DataFrame, draws: pd.DataFrame, figure: "Figure") -> None:
    names = list(map(draw_column, rows["quantity"], rows["group"]))
    all_axes = drawing.panels(figure, names, columns=4 if len(names) > 9 else 3, height=1.8)
    for axes, name, row in zip(all_axes, names, rows.to_dict("records"), strict=True):
        values = draws[name][np.isfinite(draws[name])]
        low, high = np.quantile(values, [0.005, 0.995])
        is_wide = high > 30 * low > 0
        edges = (np.geomspace if is_wide else np.linspace)(low, high, 30)
        counts = np.histogram(values, edges)[0]
        axes.stairs(counts / counts.max(), edges, fill=True, color=drawing.BLUE, alpha=0.3)
        for height, centre, prefix, colour, marker, label in (
            (-0.12, "median", "", drawing.BLUE, "o", "Posterior"),
            (-0.3, "laplace_estimate", "laplace_", drawing.VERMILION, "s", "Laplace"),
        ):
            axes.plot([row[f"{prefix}lower"], row[f"{prefix}upper"]], [height] * 2, color=colour)
            axes.plot(row[centre], height, marker, color=colour, label=label)
        axes.set_xscale("log" if is_wide else "linear")
        axes.set_yticks([])
        axes.set_xlabel(row["unit"] if isinstance(row["unit"], str) else "")
    drawing.legend(figure)


def _draw_series(series: pd.DataFrame, figure: "Figure") -> None:
    quantities = drawing.split(series, "quantity")
    all_axes = drawing.panels(figure, len(quantities), columns=2, height=2.6, x="Year")
    for axes, (quantity, rows) in zip(all_axes, quantities.items(), strict=True):
        times = drawing.times(rows)
        drawing.band(axes, times, rows["median"], rows["lower"], rows["upper"], label="Posterior")
        axes.plot(times, rows["laplace_estimate"], "--", color=drawing.VERMILION, label="Laplace")
        for end in ("laplace_lower", "laplace_upper"):
            axes.plot(times, rows[end], "--", color=drawing.VERMILION, linewidth=0.6)
        axes.set_ylabel(wording.axis_label(quantity, wording.unit_of(rows)))
        if rows["median"].min() >= 0 and np.isfinite(highest := rows["median"].max()):
            axes.set_ylim(0, min(axes.get_ylim()[1], 3 * highest))
    drawing.legend(figure)
