"""Beverton-Holt fits to one stock's 40 years.

Our starting values come from a least-squares search that usually ends at the optimum. It counts
in our time, and TMB is handed its result for nothing.
"""

from typing import Any

import numpy as np

from benchmarks.fitting import FitCase, Twin
from estimators.estimator import Params
from estimators.steepness import Steepness, StockRecruit
from estimators.steepness.series import Series
from estimators.steepness.single import LEAST_STEEPNESS


def twin(start: Params, states: Any, data: Series) -> Twin:
    """The same start and bounds."""
    return Twin(
        data={"ssb": data.ssb / data.mean_ssb, "log_ratio": data.log_ratio},
        parameters={
            "steepness": start["steepness"],
            "beta": start["beta"] * data.mean_ssb,
            "log_sigma": np.log(start["sigma"]),
        },
        lower={"steepness": LEAST_STEEPNESS, "beta": 0.0},
        upper={"steepness": 1.0},
    )


CASE = FitCase(
    work="Beverton-Holt fits",
    replicates=10_000,
    likelihood=StockRecruit("beverton_holt"),
    simulate=lambda key: Steepness().sample(key, {}, {"stocks": 1, "years": 40})[0],
    template="beverton_holt",
    twin=twin,
)
