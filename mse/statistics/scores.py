"""Statistics over replicates, with Monte Carlo errors and paired differences.

Each statistic is the mean of one value for each replicate, or is made into one. Its error, its
pooling over models and its paired differences then all follow from the same sums.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mse.statistics.definitions import Statistic
from mse.statistics.streaming import Moments, Quantiles, mixture_at, with_pooled
from mse.statistics.wording import better_of


class ScoreBlock(NamedTuple):
    """Some replicates of every model and procedure."""

    values: Float[np.ndarray, "replicate om procedure statistic"]
    # For each statistic that takes the worst year, in order: its values in its own years.
    yearly: Sequence[Float[np.ndarray, "replicate om procedure year"]]
    weights: Float[np.ndarray, " replicate"] | None = None  # in an ensemble

    def alone(self, places: Sequence[int]) -> list["ScoreBlock"]:
        """`Blocks`, where this one has all the replicates."""
        return [self._replace(values=self.values[..., list(places)])]


# Given the places of the statistics whose `values` are wanted.
Blocks = Callable[[Sequence[int]], Iterable[ScoreBlock]]


@dataclasses.dataclass(frozen=True)
class Scores:
    """With several models, the last along the `om` axis is their weighted pool."""

    value: Float[np.ndarray, "om procedure statistic"]
    mc_se: Float[np.ndarray, "om procedure statistic"]
    replicates: Float[np.ndarray, "om procedure statistic"]
    # By (procedure, baseline): the paired difference and its error, each [om, statistic].
    differences: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]


class _Quantile(NamedTuple):
    value: Float[np.ndarray, "om procedure"]
    spacing: Float[np.ndarray, "om procedure"]  # 1 over the density there


def scores_of(blocks: Blocks, weights: np.ndarray, statistics: Sequence[Statistic]) -> Scores:
    """Two passes: one finds the worst years and the quantiles, and one the means."""
    worst_years, quantiles = _first_pass(blocks, weights, statistics)
    moments, paired = Moments(), dict[tuple[int, int], Moments]()
    for block in blocks(range(len(statistics))):
        values = with_pooled(block.values, weights).copy()
        for (at, year), yearly in zip(worst_years.items(), block.yearly, strict=True):
            pooled = with_pooled(yearly, weights)
            values[..., at] = np.take_along_axis(pooled, year[None, ..., None], -1)[..., 0]
        for at, quantile in quantiles.items():
            values[..., at] = _influence(block.values[..., at], quantile, weights)
        moments.add(values, block.weights)
        for baseline, procedure in itertools.combinations(range(values.shape[2]), 2):
            difference = paired.setdefault((procedure, baseline), Moments())
            difference.add(values[:, :, procedure] - values[:, :, baseline], block.weights)

    value = moments.mean
    differences = {pair: (found.mean, found.se) for pair, found in paired.items()}
    for at, (level, _) in quantiles.items():
        value[..., at] = level
        for (procedure, baseline), (means, _) in differences.items():
            means[:, at] = level[:, procedure] - level[:, baseline]
    return Scores(value, moments.se, moments.count, differences)


def worst_year(means: Float[np.ndarray, "*rest year"], statistic: Statistic) -> np.ndarray:
    """The position of the year whose mean over replicates is worst."""
    badness = -means if better_of(statistic) == "higher" else means
    return np.nan_to_num(badness, nan=-np.inf).argmax(axis=-1)


def _influence(values: np.ndarray, quantile: _Quantile, weights: np.ndarray) -> np.ndarray:
    """A quantile varies as the share of replicates below it, over the density there."""

    def under(level: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), values <= level, np.nan)

    shares = under(quantile.value[: len(weights)])
    if len(weights) > 1:
        pooled = with_pooled(under(quantile.value[-1]), weights)[:, -1:]
        shares = np.concatenate([shares, pooled], axis=1)
    return -shares * quantile.spacing


def _first_pass(
    blocks: Blocks, weights: np.ndarray, statistics: Sequence[Statistic]
) -> tuple[dict[int, np.ndarray], dict[int, _Quantile]]:
    """By the statistic's place: the worst year or the quantile, for each om and procedure."""
    means = {at: Moments() for at, x in enumerate(statistics) if x.over_years == "worst_year"}
    levels = {at: x.quantile for at, x in enumerate(statistics) if x.quantile is not None}
    curves, count = {at: [Quantiles() for _ in weights] for at in levels}, 0
    for block in blocks([*levels]):
        count += len(block.values)
        for moments, yearly in zip(means.values(), block.yearly, strict=True):
            moments.add(with_pooled(yearly, weights), block.weights)
        for at, models in enumerate(curves.values()):
            for model, quantiles in enumerate(models):
                quantiles.add(block.values[:, model, :, at], block.weights)
    return (
        {at: worst_year(moments.mean, statistics[at]) for at, moments in means.items()},
        {at: _quantile(curves[at], weights, level, count) for at, level in levels.items()},
    )


def _quantile(models: list[Quantiles], weights: np.ndarray, level: float, count: int) -> _Quantile:
    width = 2 * np.sqrt(level * (1 - level) / count)
    around = np.clip([level - width, level, level + width], 0, 1).tolist()
    found = [quantiles.at(around) for quantiles in models]
    if len(weights) > 1:
        found.append(mixture_at(models, weights.tolist(), around))
    left, middle, right = np.moveaxis(np.stack(found), -1, 0)
    return _Quantile(middle, (right - left) / (around[2] - around[0]))
