"""In-season fits: 16 years of 52 weeks, of which the last year has 13 and no biomass."""

from typing import Any

import numpy as np

from benchmarks.fitting import FitCase, Twin
from estimators.estimator import Params
from estimators.in_season import InSeason
from estimators.in_season.likelihood import Data

LIKELIHOOD = InSeason()
POSITIVE = ("biomass", "mu_q", "sigma_q", "sigma_cpue", "mu_b", "sigma_b")


def twin(start: Params, states: Any, data: Data) -> Twin:
    """The same start, on the scales that a TMB user would choose."""
    record = data.record
    return Twin(
        data={
            "catches": record.catch,
            "cpue": record.cpue,
            "reported": record.has_cpue.sum(1),
            "assessed": record.assessed,
            "multiplier": (1 + start["growth"]) * start["survival"],
        },
        parameters={f"log_{name}": np.log(start[name]) for name in POSITIVE}
        | {f"atanh_{name}": np.arctanh(start[name]) for name in ("rho_q", "rho_b")}
        | {"delta": start["delta"]},
        lower={"delta": 0.0},
    )


CASE = FitCase(
    work="In-season fits",
    replicates=500,
    likelihood=LIKELIHOOD,
    simulate=lambda key: LIKELIHOOD.sample(key, {}, {})[0],
    template="in_season",
    twin=twin,
)
