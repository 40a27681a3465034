"""Real indices in an operating model: one value a year, and errors like their residuals."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from operating_models.age_structured.sources import Gap

LEAST_PAIRS = 10  # of consecutive years, below which an index's errors are taken as independent
CURRENT_YEARS = 5  # an index with no value in this many last years has been discontinued
LEAST_YEARS = 3  # that give an index a catchability and an error


class IndexErrors(NamedTuple):
    """By fleet."""

    q: np.ndarray  # mean catchability
    sigma: np.ndarray  # log SD
    rho: np.ndarray
    last: np.ndarray  # the last year's residual, with variance 1


def is_current(index: Float[np.ndarray, " year"]) -> bool:
    """Whether an index is long and recent enough to be carried into the future."""
    seen = np.isfinite(index)
    return bool(seen[-CURRENT_YEARS:].any() and seen.sum() >= LEAST_YEARS)


def future_gaps(index: Float[np.ndarray, "year fleet"], years: range, given: Gap) -> Any:
    """Each fleet's first and last year with no index. One that has ended does not resume."""
    ended = np.array([np.isfinite(series).any() and not is_current(series) for series in index.T])
    if not ended.any():
        return given
    return np.array([(years.stop, np.inf) if end else given or (np.inf, np.inf) for end in ended]).T


def fitted_errors(
    observed: Float[np.ndarray, "year fleet"], abundance: Float[np.ndarray, "year fleet"]
) -> IndexErrors:
    """From the log residuals of each index about the abundance that it follows."""
    residuals = np.log(observed / abundance)
    return IndexErrors(*np.transpose([_error(series) for series in residuals.T]))


def _error(residuals: np.ndarray) -> tuple[float, float, float, float]:
    if (count := np.isfinite(residuals).sum()) < 2:
        return float(np.exp(np.nansum(residuals))) if count else 1.0, 0.0, 0.0, 0.0
    centre, sigma = np.nanmean(residuals), max(np.nanstd(residuals, ddof=1), 1e-9)
    deviates = (residuals - centre) / sigma
    products = deviates[1:] * deviates[:-1]
    rho = np.nanmean(products) if np.isfinite(products).sum() >= LEAST_PAIRS else 0.0
    return np.exp(centre + sigma**2 / 2), sigma, np.clip(rho, 0, 0.95), np.nan_to_num(deviates[-1])
