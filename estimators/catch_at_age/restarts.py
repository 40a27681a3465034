"""The paper's guard against local minima: restart from perturbed values until the fits agree."""

from collections.abc import Callable

import numpy as np

from estimators.estimator import Columns
from estimators.inference.fitting import Fit
from estimators.inference.status import names, succeeded

PERTURBATION = 0.5  # SD of the change in each log parameter
AGREEMENT = 0.01  # the largest relative difference in any parameter
IN_A_ROW = 5
CLEARLY_BETTER = 1e-6


def restart(first: Fit, refit: Callable[[np.ndarray], Fit], most: int) -> tuple[Fit, Columns]:
    """The best fit found and a row for each try, of which the first is from the default start."""
    random = np.random.default_rng(0)  # the same data always give the same answer
    fits, best, agreeing = [first], first, 1
    while len(fits) <= most and agreeing < IN_A_ROW and np.isfinite(best.nll):
        shift = PERTURBATION * random.standard_normal(len(best.working))
        latest = refit(np.asarray(best.working) + shift)
        agreeing = agreeing + 1 if _difference(latest, fits[-1]) < AGREEMENT else 1
        fits.append(latest)
        if _is_better(latest, best):
            best = latest
    differences = np.array([_difference(fit, best) for fit in fits])
    return best, {
        "restart": np.arange(len(fits)),
        "status": names(np.array([fit.status for fit in fits])),
        "nll": np.array([fit.nll for fit in fits]),
        "steps": np.array([fit.steps for fit in fits]),
        "largest_difference": differences,
        "agrees": differences < AGREEMENT,
        "reported": np.array([fit is best for fit in fits]),
    }


def _difference(fit: Fit, other: Fit) -> float:
    return float(np.expm1(np.abs(np.asarray(fit.working) - np.asarray(other.working)).max()))


def _is_better(fit: Fit, best: Fit) -> bool:
    """Lower; or as low, and at a proper optimum where the other is not."""
    gain = float(best.nll) - float(fit.nll)
    is_sounder = bool(succeeded(fit.status)) and not bool(succeeded(best.status))
    return gain > (-CLEARLY_BETTER if is_sounder else CLEARLY_BETTER)
