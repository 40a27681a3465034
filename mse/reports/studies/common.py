"""Reading a study's summary table into sentences, tables and figures."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mse.reports.drawing import colour, marker
from mse.reports.wording import with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def rows_of(summary: pd.DataFrame, **levels: Any) -> pd.DataFrame:
    """The rows that have these values in these columns."""
    return summary[(summary[list(levels)] == pd.Series(levels)).all(axis=1)]


def stated(
    summary: pd.DataFrame, *, share: bool = False, signed: bool = False, **levels: Any
) -> str:
    """One row's value with its Monte Carlo error, for a sentence."""
    (row,) = rows_of(summary, **levels).itertuples()
    return with_error(row.value, row.mc_se, share=share, signed=signed)


def side_by_side(
    summary: pd.DataFrame,
    by: Sequence[str],
    headings: Mapping[str, str],
    shares: Collection[str] = (),
) -> pd.DataFrame:
    """A column of `value ± error` for each statistic in `headings`, as percentages for `shares`."""
    rows: dict[tuple, dict[str, Any]] = {}
    for row in summary[summary["statistic"].isin(list(headings))].to_dict("records"):
        labels = {name: row[name] for name in by}
        text = with_error(row["value"], row["mc_se"], share=row["statistic"] in shares)
        rows.setdefault(tuple(labels.values()), labels)[row["statistic"]] = text
    names = {name: name.replace("_", " ").capitalize() for name in by} | dict(headings)
    return pd.DataFrame(list(rows.values()), columns=list(names)).rename(columns=names)


def error_bars(
    axes: "Axes", rows: pd.DataFrame, x: str, series: str | None = None, scale: float = 1.0
) -> None:
    """Values against the column `x`, with two Monte Carlo errors either side, for each series."""
    groups = list(rows.groupby(series, sort=False, observed=True)) if series else [(None, rows)]
    is_numeric = pd.api.types.is_numeric_dtype(rows[x]) and not pd.api.types.is_bool_dtype(rows[x])
    levels = list(dict.fromkeys(rows[x]))
    for place, (name, group) in enumerate(groups):
        beside = 0.5 * (place - (len(groups) - 1) / 2) / len(groups)
        axes.errorbar(
            group[x] if is_numeric else np.array([levels.index(v) for v in group[x]]) + beside,
            scale * group["value"],
            2 * scale * group["mc_se"].fillna(0.0),
            color=colour(place),
            marker=marker(place),
            linestyle="-" if is_numeric else "none",
            label=None if name is None else str(name),
        )
    if not is_numeric:
        axes.set_xticks(range(len(levels)), [str(level) for level in levels])
        axes.set_xlim(-0.5, len(levels) - 0.5)
