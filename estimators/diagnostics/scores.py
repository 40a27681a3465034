"""Scores of refits, and tests of residuals in time order. NaN is a value that does not exist."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

FEWEST_RESIDUALS = 8  # with fewer, not even two runs are significant at 5%
LAGS = 4  # of the Ljung-Box test, as in SPiCT


class Runs(NamedTuple):
    """Stretches of residuals of one sign."""

    observed: int
    expected: float
    p: float  # of so few runs or fewer, were the signs in random order


def mohns_rho(peeled: ArrayLike, full: ArrayLike) -> float:
    """The mean relative difference of each peel's last value from the full fit's in that year."""
    with np.errstate(divide="ignore", invalid="ignore"):
        differences = _present(np.asarray(peeled, float) / np.asarray(full, float) - 1)
    return float(differences.mean()) if len(differences) else math.nan


def mase(observed: ArrayLike, predicted: ArrayLike, naive: ArrayLike) -> float:
    """The mean absolute error of predictions over that of naive ones, where both exist."""
    errors = np.abs(np.array([predicted, naive], float) - np.asarray(observed, float)[None])
    model, baseline = errors[:, np.isfinite(errors).all(axis=0)].sum(axis=1)
    return float(model / baseline) if baseline > 0 else math.nan


def runs_test(residuals: ArrayLike) -> Runs:
    """Wald and Wolfowitz's test about zero, one-sided, from the exact distribution."""
    values = _present(residuals)
    signs = values[values != 0] > 0
    size, above = len(signs), int(signs.sum())
    below = size - above
    count = int(np.sum(signs[1:] != signs[:-1])) + (size > 0)
    expected = 1 + 2 * above * below / max(size, 1)
    if size < FEWEST_RESIDUALS:
        return Runs(count, expected, math.nan)
    if not (above and below):  # no order to test, but the chance of one sign throughout is known
        return Runs(count, expected, 2.0 ** (1 - size))

    def orders(first: int, second: int, runs: int) -> int:
        return math.comb(first - 1, (runs - 1) // 2) * math.comb(second - 1, runs // 2 - 1)

    ways = sum(orders(above, below, n) + orders(below, above, n) for n in range(2, count + 1))
    return Runs(count, expected, ways / math.comb(size, above))


def whiteness(residuals: ArrayLike) -> dict[str, float]:
    """P-values for a mean of zero (t), independence (Ljung-Box) and normality (Shapiro-Wilk)."""
    values = _present(residuals)
    size = len(values)
    if size < FEWEST_RESIDUALS or np.ptp(values) == 0:
        return dict.fromkeys(("bias", "autocorrelation", "normality"), math.nan)
    centred, lags = values - values.mean(), np.arange(1, LAGS + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    portmanteau = size * (size + 2) * np.sum(correlations**2 / (size - lags))
    return {
        "bias": float(stats.ttest_1samp(values, 0.0).pvalue),
        "autocorrelation": float(stats.chi2.sf(portmanteau, LAGS)),
        "normality": float(stats.shapiro(values[-5000:]).pvalue),  # the most that it is valid for
    }


def _present(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, float)
    return array[np.isfinite(array)]
