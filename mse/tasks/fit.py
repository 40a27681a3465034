"""task=fit: fit an estimator to a user's tables."""

from typing import Any, Literal

import pandas as pd

from estimators.estimator import Estimator
from estimators.inference.posterior import Sampling
from mse.fits.about import about_fit
from mse.fits.fitting import fit_parts
from mse.fits.tables import fit_tables
from mse.result import Result
from mse.running.progress import progress
from mse.running.run import Run
from mse.running.task import task
from mse.tables import read, read_reference
from operating_models.errors import InputError


@task(replicates=None)
def fit(
    estimator: Estimator,
    data: Any = None,
    reference: Any = None,
    inference: Literal["laplace", "nuts"] = "laplace",
    sampling: Sampling = Sampling(),  # noqa: B008
    *,
    run: Run,
) -> Result:
    """Estimates, series and residuals, with standard errors and a status.

    `reference` is a table of series to draw beside the fit's: `year`, and a column for each.
    `inference="nuts"` adds the posterior, beside the Laplace results.
    """
    if inference != "nuts" and sampling != Sampling():
        raise InputError("The keys under `sampling` belong to NUTS. Set inference=nuts too.")
    notes: list[str] = []
    observations = read(estimator, data, notes)
    extra = {} if reference is None else {"reference": read_reference(reference, notes)}
    fitted = fit_parts(estimator, observations, for_tables=inference == "laplace")
    fits = {item.part.name: item.outcome.fit for item in fitted}
    with progress("Analysing the fit", 0, 1, run.progress):
        analyses = estimator.analyses(observations, fits)
    analyses |= {name: table for item in fitted for name, table in item.restarts.items()}
    tables = fit_tables(fitted) | {name: pd.DataFrame(table) for name, table in analyses.items()}
    about = about_fit(estimator, fitted)
    result = Result("fit", tables | extra, notes, about)
    if inference == "laplace":
        return result
    from mse.posteriors.sampling import add_posterior  # SciPy's statistics are slow to import

    return add_posterior(result, fitted, sampling, run)
