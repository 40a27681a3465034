"""The tables of statistics and of their paired differences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mse.statistics.definitions import NAMES, described
from mse.statistics.replicates import Replicates, crossed
from mse.statistics.scores import Block, Scores, scores_of
from mse.statistics.settings import Statistics


def summary_tables(finished: Replicates, settings: Statistics) -> dict[str, pd.DataFrame]:
    """`summary` and `differences`."""
    period = settings.period("years", len(finished.years))

    def blocks() -> Iterator[Block]:
        values = (finished.blocks("performance", name, NAMES) for name in finished.procedures)
        below = (
            finished.blocks(finished.events, name, ["below_limit"]) for name in finished.procedures
        )
        for of_values, of_below in zip(
            zip(*values, strict=True), zip(*below, strict=True), strict=True
        ):
            yield Block(np.concatenate(of_values, 2), np.stack(of_below, 2)[..., period, 0])

    scores = scores_of(blocks, finished.shares, settings.percentile)
    summary = crossed(om=finished.groups, procedure=finished.procedures, statistic=NAMES)
    summary["value"], summary["mc_se"] = scores.value.ravel(), scores.mc_se.ravel()
    summary["replicates"] = scores.replicates.ravel().astype(int)
    words = pd.DataFrame([described(name, settings, finished.years) for name in NAMES], list(NAMES))
    return {
        "summary": summary.join(words, "statistic"),
        "differences": _differences(finished, scores),
    }


def _differences(finished: Replicates, scores: Scores) -> pd.DataFrame:
    names = finished.procedures
    rows = [
        (om, names[procedure], names[baseline], statistic, values[i, j], errors[i, j])
        for i, om in enumerate(finished.groups)
        for (procedure, baseline), (values, errors) in scores.differences.items()
        for j, statistic in enumerate(NAMES)
    ]
    return pd.DataFrame(
        rows, columns=["om", "procedure", "baseline", "statistic", "value", "mc_se"]
    )
