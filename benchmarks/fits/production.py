"""Production fits by Laplace: 50 years and one index, with the default shape and priors."""

from typing import Any

import numpy as np

from benchmarks.fitting import FitCase, Twin
from estimators.estimator import Params
from estimators.production import Production
from estimators.production.population import Data
from estimators.production.priors import WEAK_PRIORS

LIKELIHOOD = Production()


def twin(start: Params, states: Any, data: Data) -> Twin:
    """The same start, on the log scales that a TMB user would choose."""
    indices = data.indices
    seen = np.asarray(indices.seen)
    year_of, index_of = np.nonzero(seen)
    stated = np.zeros(seen.shape) if indices.stated_variance is None else indices.stated_variance
    priors = [WEAK_PRIORS[name] for name in ("r", "sigma_proc", "sigma_obs")]
    return Twin(
        data={
            "catches": data.catch,
            "log_index": np.asarray(indices.log_values)[seen],
            "stated_variance": np.asarray(stated)[seen],
            "year_of": year_of,
            "index_of": index_of,
            "priors": np.array([(np.log(median), sd) for median, sd in priors]),
            "shape": start["shape"],
        },
        parameters={f"log_{name}": np.log(start[name]) for name in ("k", "r", "sigma_proc")}
        | {
            f"log_{name}": np.log([start[key] for key in indices.keys(name)])
            for name in ("q", "sigma_obs")
        }
        | {"log_depletion": states[:, 0]},
        random=("log_depletion",),
    )


CASE = FitCase(
    work="Production fits by Laplace",
    replicates=200,
    likelihood=LIKELIHOOD,
    simulate=lambda key: LIKELIHOOD.sample(key, {}, {})[0],
    template="production",
    twin=twin,
)
