"""Statistics over replicates, with Monte Carlo errors and paired differences.

Each statistic is the mean of one value for each replicate, or is made into one. Its error, its
pooling over models and its paired differences then all follow from the same sums.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from mse.statistics.definitions import NAMES
from mse.statistics.streaming import Moments, Quantiles, mixture_at, with_pooled

_WORST, _LOWEST = NAMES.index("risk_worst"), NAMES.index("lowest_depletion")


class Block(NamedTuple):
    """Some replicates of every model and procedure."""

    values: Float[np.ndarray, "replicate om procedure statistic"]
    below_limit: Float[np.ndarray, "replicate om procedure year"]  # in the statistics' years


@dataclasses.dataclass(frozen=True)
class Scores:
    """With several models, the last along the `om` axis is their weighted pool."""

    value: Float[np.ndarray, "om procedure statistic"]
    mc_se: Float[np.ndarray, "om procedure statistic"]
    replicates: Float[np.ndarray, "om procedure statistic"]
    # By (procedure, baseline): the paired difference and its error, each [om, statistic].
    differences: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]


def scores_of(
    blocks: Callable[[], Iterable[Block]], weights: np.ndarray, percentile: float
) -> Scores:
    """Two passes: one finds the worst year and the percentile, and one the means."""
    worst_year, lowest, spacing = _first_pass(blocks(), weights, percentile)
    pairs = [(b, a) for a, b in itertools.combinations(range(lowest.shape[1]), 2)]
    moments, paired = Moments(), {pair: Moments() for pair in pairs}
    for block in blocks():
        values = with_pooled(block.values, weights).copy()
        below = with_pooled(block.below_limit, weights)
        values[..., _WORST] = np.take_along_axis(below, worst_year[None, ..., None], -1)[..., 0]
        # A quantile varies as the share of replicates below it, over the density there.
        minima = block.values[..., _LOWEST]
        under = (minima <= lowest[: len(weights)]).astype(float)
        if len(weights) > 1:
            pooled = with_pooled((minima <= lowest[-1]).astype(float), weights)[:, -1:]
            under = np.concatenate([under, pooled], axis=1)
        values[..., _LOWEST] = -under * spacing
        moments.add(values)
        for (procedure, baseline), difference in paired.items():
            difference.add(values[:, :, procedure] - values[:, :, baseline])

    value = moments.mean
    value[..., _LOWEST] = lowest
    differences = {pair: (found.mean, found.se) for pair, found in paired.items()}
    for (procedure, baseline), (means, _) in differences.items():
        means[:, _LOWEST] = lowest[:, procedure] - lowest[:, baseline]
    return Scores(value, moments.se, moments.count, differences)


def _first_pass(
    blocks: Iterable[Block], weights: np.ndarray, percentile: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By om and procedure: the worst year, the lowest depletion, and 1 / the density there."""
    risks, minima = Moments(), [Quantiles() for _ in weights]
    for block in blocks:
        risks.add(with_pooled(block.below_limit, weights))
        for model, quantiles in enumerate(minima):
            quantiles.add(block.values[:, model, :, _LOWEST])
    width = 2 * np.sqrt(percentile * (1 - percentile) / risks.count.max())
    around = np.clip([percentile - width, percentile, percentile + width], 0, 1).tolist()
    found = [quantiles.at(around) for quantiles in minima]
    if len(weights) > 1:
        found.append(mixture_at(minima, weights.tolist(), around))
    left, middle, right = np.moveaxis(np.stack(found), -1, 0)
    return risks.mean.argmax(axis=-1), middle, (right - left) / (around[2] - around[0])
