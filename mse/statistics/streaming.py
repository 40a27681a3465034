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
        is_whole = present.all()
        count = np.full(values.shape[1:], len(values)) if is_whole else present.sum(axis=0)
        values = values if is_whole else np.where(present, values, 0.0)
        mean = values.sum(axis=0) / np.maximum(count, 1)
        gaps = values - mean if is_whole else (values - mean) * present
        squares = np.einsum("i...,i...->...", gaps, gaps)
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
        ordered = np.array(values.T, float, order="C")
        present = np.isfinite(ordered)
        if not present.all():
            ordered[~present] = np.nan
        ordered.sort(axis=1)
        count = np.count_nonzero(present, axis=1)[:, None]
        sizes = count[:1] if np.all(count == count[:1]) else count
        curve = _between(ordered, _GRID * np.maximum(sizes - 1, 0))
        self._total = self._total + np.where(count > 0, curve * count, 0.0)
        self.count = self.count + count

    @property
    def curve(self) -> Float[np.ndarray, "column grid"]:
        return self._total / np.where(self.count > 0, self.count, np.nan)

    def at(self, probabilities: Sequence[float]) -> Float[np.ndarray, "column probability"]:
        curve = self.curve
        positions = np.asarray(probabilities) * (_GRID.size - 1)
        return _between(curve, positions[None])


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
    """Each row at its own positions, or all at one row of them, which is quicker."""

    def at(indices: np.ndarray) -> np.ndarray:
        if len(indices) == 1:
            return ordered.take(indices[0].astype(int), axis=1)
        return np.take_along_axis(ordered, indices.astype(int), axis=1)

    lower = np.floor(positions)
    left = at(lower)
    return left + (positions - lower) * (at(np.ceil(positions)) - left)
