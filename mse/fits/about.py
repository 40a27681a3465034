"""What a result remembers of a fit beside its tables."""

from collections.abc import Sequence
from typing import Any

from estimators.estimator import Estimator
from mse.fits.fitting import FittedPart


def about_fit(estimator: Estimator, fitted: Sequence[FittedPart]) -> dict[str, Any]:
    """The class is kept by name, so that a saved run can find its estimator's figures."""
    cls = type(estimator)
    return {
        "estimator": estimator.name,
        "estimator_class": f"{cls.__module__}.{cls.__qualname__}",
        "assumptions": estimator.assumptions(),
        "cautions": [caution for part in fitted for caution in part.cautions()],
    }
