"""The value of one parameter at which a statistic meets its target."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import brentq

from mse.tuning.sample import Score
from mse.tuning.settings import Goal
from operating_models.errors import InputError

CLOSE_ENOUGH = 0.05  # of the Monte Carlo error


def root(
    score: Callable[[float], Score], goal: Goal, name: str, start: float, lower: float, upper: float
) -> float:
    """Step away from `start` until the target is bracketed, then close in by Brent's method."""
    seen: dict[float, Score] = {}

    @functools.cache
    def gap(x: float) -> float:
        value, mc_se = seen[x] = score(x)
        if np.isnan(value):
            raise InputError(f"{goal.statistic} has no value for it. Choose another target.")
        return 0.0 if abs(value - goal.value) <= CLOSE_ENOUGH * mc_se else value - goal.value

    for probe in _probes(gap, start, lower, upper):
        gap(probe)
        brackets = [(a, b) for a, b in itertools.pairwise(sorted(seen)) if gap(a) * gap(b) <= 0]
        if brackets or gap(probe) == 0:
            break
    else:
        values = [found.value for found in seen.values()]
        raise InputError(
            f"{goal} cannot be reached. With {name} from {lower:g} to {upper:g}, {goal.statistic} "
            f"ranges from {min(values):.4g} to {max(values):.4g}. Choose a target in that range, "
            f"widen bounds.{name}, or loosen its limits."
        )
    if gap(probe) != 0:
        brentq(gap, *brackets[0], xtol=1e-5 * (upper - lower), disp=False)
    best = min(seen, key=lambda x: abs(gap(x)))
    if abs(gap(best)) > max(2 * seen[best].mc_se, 1e-3 * abs(goal.value)):
        across = min((x for x in seen if gap(x) * gap(best) < 0), key=lambda x: abs(x - best))
        raise InputError(
            f"{goal} cannot be reached: {goal.statistic} jumps between {seen[best].value:.4g} and "
            f"{seen[across].value:.4g} near {name} = {across:.4g}. Choose a target outside that "
            "jump, or raise tuning.replicates."
        )
    return best


def _probes(
    gap: Callable[[float], float], start: float, lower: float, upper: float
) -> Iterator[float]:
    """Nearby values first, since fits to a collapsed stock are slow; then the whole range."""
    yield start
    near, far = (upper, lower) if start < upper else (lower, upper)
    first = start + 0.15 * (near - start)
    yield first
    end = near if abs(gap(first)) <= abs(gap(start)) else far
    yield from (start + share * (end - start) for share in (0.4, 1.0))
    yield from np.linspace(lower, upper, 9).tolist()
