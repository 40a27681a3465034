"""The tables of statistics, of their paired differences, and of objectives."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from estimators.inference.profile import Z_95
from mse.statistics.events import ROUNDING
from mse.statistics.replicates import Replicates, crossed
from mse.statistics.scores import ScoreBlock, Scores, scores_of
from mse.statistics.series import yearly_column
from mse.statistics.settings import Statistics

OBJECTIVE_COLUMNS = ["objective", "statistic", "label", "at_least", "at_most"]


def summary_tables(finished: Replicates, settings: Statistics) -> dict[str, pd.DataFrame]:
    """`summary`, `differences` and `objectives`."""
    definitions = settings.definitions
    names = list(definitions)
    periods = {
        yearly_column(name): settings.years_of(name, statistic, finished.years)
        for name, statistic in definitions.items()
        if statistic.over_years == "worst_year"
    }

    def blocks(places: Sequence[int]) -> Iterator[ScoreBlock]:
        wanted = [names[at] for at in places]
        values = (finished.tables("performance", x, wanted) for x in finished.procedures)
        yearly = (finished.blocks(finished.events, x, list(periods)) for x in finished.procedures)
        for of_values, of_years in zip(
            zip(*values, strict=True), zip(*yearly, strict=True), strict=True
        ):
            whole = np.stack(of_years, 2)
            own = [whole[..., period, at] for at, period in enumerate(periods.values())]
            stacks = [rows.stacked(wanted) for rows in of_values]
            yield ScoreBlock(np.concatenate(stacks, 2), own, of_values[0].weights)

    scores = scores_of(blocks, finished.shares, list(definitions.values()))
    summary = crossed(om=finished.groups, procedure=finished.procedures, statistic=names)
    summary["value"], summary["mc_se"] = scores.value.ravel(), scores.mc_se.ravel()
    summary["replicates"] = scores.replicates.ravel().astype(int)
    words = pd.DataFrame(settings.described(finished.years).values(), names)
    summary = summary.join(words, "statistic")
    return {
        "summary": summary,
        "differences": _differences(finished, scores, names),
        "objectives": _objectives(summary, settings, _stock_of(finished)),
    }


def _differences(finished: Replicates, scores: Scores, statistics: list[str]) -> pd.DataFrame:
    names = finished.procedures
    rows = [
        (om, names[procedure], names[baseline], statistic, values[i, j], errors[i, j])
        for i, om in enumerate(finished.groups)
        for (procedure, baseline), (values, errors) in scores.differences.items()
        for j, statistic in enumerate(statistics)
    ]
    return pd.DataFrame(
        rows, columns=["om", "procedure", "baseline", "statistic", "value", "mc_se"]
    )


def _objectives(summary: pd.DataFrame, settings: Statistics, stock: str) -> pd.DataFrame:
    """`lower` and `upper` bound the 95% Monte Carlo interval. One with no value is not met."""
    definitions = settings.definitions
    agreed = pd.DataFrame(
        [
            (name, own.statistic, own.label or statistic.label, own.at_least, own.at_most)
            for name, own in settings.agreed.items()
            if (statistic := definitions[str(own.statistic)]).stock in (None, stock)
        ],
        columns=OBJECTIVE_COLUMNS,
    ).astype({"statistic": str, "at_least": float, "at_most": float})
    rows = summary[["om", "procedure"]].drop_duplicates().merge(agreed, how="cross")
    rows = rows.merge(summary[["om", "procedure", "statistic", "value", "mc_se", "unit"]])
    value, reach, is_share = rows["value"], Z_95 * rows["mc_se"], rows.pop("unit") == "probability"
    for end, bound in ("lower", value - reach), ("upper", value + reach):
        rows[end] = bound.mask(is_share, bound.clip(0, 1))
    slack = ROUNDING * value.abs()
    is_missed = (value + slack < rows["at_least"]) | (value - slack > rows["at_most"])
    return rows.assign(met=value.notna() & ~is_missed)


def _stock_of(finished: Replicates) -> str:
    parts = next(iter(finished.parts.values()))
    if "stock" not in parts.columns("performance"):  # format 1 had one stock, with no name
        return ""
    return str(next(parts.stream("performance", ["stock"], 1))["stock"].iloc[0])
