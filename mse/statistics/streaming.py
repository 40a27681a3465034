"""Means and quantiles over replicates that arrive in blocks, in memory that does not grow."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

BLOCK = 2048  # replicates
_GRID = np.linspace(0, 1, 1001)


class Moments:
    """The mean over the first axis and its standard error. NaN is left out of `count`."""

    def __init__(self) -> None:
        self.count = self._mean = self._squares = np.zeros(())

    def add(self, values: np.ndarray) -> None:
        """Merge a block by the pairwise update of Chan, Golub and LeVeque."""
        present = np.isfinite(values)
        count = present.sum(axis=0)
        mean = np.where(present, values, 0.0).sum(axis=0) / np.maximum(count, 1)
        squares = np.square(np.where(present, values - mean, 0.0)).sum(axis=0)
        shift, share = mean - self._mean, count / np.maximum(self.count + count, 1)
        self._squares = self._squares + squares + shift**2 * self.count * share
        self._mean = self._mean + shift * share
        self.count = self.count + count

    @property
    def mean(self) -> np.ndarray:
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def se(self) -> np.ndarray:
        pairs = np.where(self.count > 1, self.count * (self.count - 1), np.nan)
        return np.sqrt(self._squares / pairs)


class Quantiles:
    """The quantile function of each column, as the mean of the blocks' own.

    For one block that is exact at every thousandth. For more, it differs from the exact quantile by
    less than its Monte Carlo error.
    """

    def __init__(self) -> None:
        self.count = self._total = np.zeros(())

    def add(self, values: Float[np.ndarray, "replicate column"]) -> None:
        present = np.isfinite(values)
        ordered = np.sort(np.where(present, values, np.nan).T, axis=1)
        count = present.sum(axis=0)[:, None]
        curve = _between(ordered, _GRID * np.maximum(count - 1, 0))
        self._total = self._total + np.where(count > 0, curve * count, 0.0)
        self.count = self.count + count

    @property
    def curve(self) -> Float[np.ndarray, "column grid"]:
        return self._total / np.where(self.count > 0, self.count, np.nan)

    def at(self, probabilities: Sequence[float]) -> Float[np.ndarray, "column probability"]:
        curve = self.curve
        positions = np.asarray(probabilities) * (_GRID.size - 1)
        return _between(curve, np.broadcast_to(positions, (len(curve), len(positions))))


def mixture_at(
    parts: Sequence[Quantiles], weights: Sequence[float], probabilities: Sequence[float]
) -> Float[np.ndarray, "column probability"]:
    """Quantiles of a weighted mixture of distributions."""
    curves = np.concatenate([part.curve for part in parts], axis=1)
    trapezoid = np.r_[0.5, np.ones(_GRID.size - 2), 0.5]
    masses = np.outer(weights, trapezoid).ravel()
    found = np.full((len(curves), len(probabilities)), np.nan)
    for column, curve in enumerate(curves):
        kept = np.flatnonzero(np.isfinite(curve) & (masses > 0))
        if kept.size:
            order = kept[np.argsort(curve[kept])]
            below = (np.cumsum(masses[order]) - masses[order] / 2) / masses[order].sum()
            found[column] = np.interp(probabilities, below, curve[order])
    return found


def with_pooled(values: Float[np.ndarray, "replicate om *rest"], weights: np.ndarray) -> np.ndarray:
    """Append the weighted mean over models, if there are several.

    Models share their draws, so they are pooled within a replicate and never as independent.
    """
    if len(weights) == 1:
        return values
    shares = np.isfinite(values) * weights.reshape(-1, *[1] * (values.ndim - 2))
    total = shares.sum(axis=1, keepdims=True)
    pooled = np.sum(np.where(shares > 0, values, 0.0) * shares, axis=1, keepdims=True)
    return np.concatenate([values, pooled / np.where(total > 0, total, np.nan)], axis=1)


def _between(ordered: np.ndarray, positions: np.ndarray) -> np.ndarray:
    lower = np.floor(positions).astype(int)
    left = np.take_along_axis(ordered, lower, axis=1)
    right = np.take_along_axis(ordered, np.ceil(positions).astype(int), axis=1)
    return left + (positions - lower) * (right - left)
