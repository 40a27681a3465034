"""Performance statistics as tables to read."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mse.reports import wording
from mse.reports.page import ShownTable

MOST_SIDE_BY_SIDE = 5
MOST_STATISTICS_ACROSS = 9
STATED_UNITS = ("t", "log ratio", "years", "fish")
# Ratios that commissions quote as percentages.
CHANGES = ("catch_change", "tac_change", "largest_change")

Row: TypeAlias = pd.Series | Mapping[Any, Any]


def is_share(row: Row) -> bool:
    """Whether a row of the summary is shown as a percentage."""
    return row["unit"] == "probability" or row["statistic"] in CHANGES


def stated(row: Row, *, signed: bool = False) -> str:
    """A row of the summary as its value and Monte Carlo error."""
    if row["unit"] == "ratio" and not is_share(row) and 0 < row["value"] < 0.0005:
        return "<0.001"
    return wording.with_error(row["value"], row["mc_se"], share=is_share(row), signed=signed)


class Performance:
    """The summary of one operating model, or of the pool."""

    def __init__(self, summary: pd.DataFrame) -> None:
        self.summary = summary
        self.procedures = list(summary["procedure"].unique())
        self._known = known = summary.dropna(subset="value")
        by_procedure = known.set_index("procedure")
        self._rows = dict(list(by_procedure.groupby("statistic", sort=False)))
        self._none = by_procedure.iloc[:0]
        self.described = known.drop_duplicates("statistic").set_index("statistic")
        order = summary["statistic"].unique()
        self.statistics = [name for name in order if name in self.described.index]

    def rows(self, statistic: str) -> pd.DataFrame:
        """One statistic, by procedure. Those to which it does not apply are absent."""
        return self._rows.get(statistic, self._none)

    def label(self, statistic: str) -> str:
        """A statistic's name, with its unit unless that is plain from its values."""
        label, unit = (self.described.at[statistic, column] for column in ("label", "unit"))
        if self.described["label"].tolist().count(label) > 1:  # a column for each must not be one
            label = f"{label} [{statistic}]"
        return f"{label} ({unit})" if unit in STATED_UNITS else str(label)

    def table(self, title: str, statistics: Sequence[str]) -> ShownTable:
        """Statistics by procedure, shaded from the worst of each to the best."""
        chosen = {name: self.rows(name) for name in statistics if name in self.statistics}
        texts: dict[str, dict[str, str]] = {self.label(name): {} for name in chosen}
        for row in self._known[self._known["statistic"].isin(chosen)].to_dict("records"):
            texts[self.label(row["statistic"])][row["procedure"]] = stated(row)
        merits = {self.label(name): _merit(rows) for name, rows in chosen.items()}
        frame = pd.DataFrame(texts).reindex(self.procedures).fillna(wording.ABSENT)
        shades = pd.DataFrame(merits).reindex(self.procedures)
        corner = "Procedure"
        if len(self.procedures) <= MOST_SIDE_BY_SIDE or len(chosen) > MOST_STATISTICS_ACROSS:
            frame, shades, corner = frame.T, shades.T, "Statistic"
        periods = self.described.loc[list(chosen), "years"].unique()
        points = self.described.loc[list(chosen), "reference_points"].dropna().unique()
        caption = (f"Years {periods[0]}. " * (len(periods) == 1) if len(periods) else "") + "".join(
            f"Reference points are {kind}. " for kind in points if kind
        )
        caption += "± is the Monte Carlo standard error. "
        caption += "Darker is better within each statistic. " * (len(self.procedures) > 1)
        caption += "The table of definitions gives each one's years and aggregation."
        return ShownTable(title, frame.rename_axis(corner).reset_index(), caption, shades)

    def all_tables(self) -> list[ShownTable]:
        """Every statistic, for as many procedures at a time as fit across a page."""
        whole = self.table("All statistics", self.statistics)
        return (
            whole.in_parts(MOST_SIDE_BY_SIDE) if whole.frame.columns[0] == "Statistic" else [whole]
        )

    def definitions(self) -> ShownTable:
        """Which of the field's definitions each statistic follows."""
        columns = ["label", "definition", "years", "aggregation", "reference_points"]
        frame = self.described.loc[self.statistics, columns].astype(object).fillna("").reset_index()
        frame.columns = [name.replace("_", " ").capitalize() for name in frame.columns]
        return ShownTable("Definitions", frame, folded=True)


def _merit(rows: pd.DataFrame) -> dict[str, float]:
    """From 0 for the worst to 1 for the best; plain where they differ by no more than chance."""
    sign = {"higher": 1, "lower": -1}.get(rows["better"].iloc[0], 0)
    with np.errstate(invalid="ignore"):  # an infinite value has no shade
        values = sign * rows["value"].to_numpy(float)
        spread, chance = np.ptp(values), np.nan_to_num(rows["mc_se"].to_numpy(float)).max()
        merits = (values - values.min()) / spread if spread > chance else 0 * values
    return dict(zip(rows.index, merits, strict=True))
