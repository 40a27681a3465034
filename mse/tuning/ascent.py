"""The most of one statistic under limits on others, by gradient, in the unit box.

Adam climbs an augmented Lagrangian on small batches. Slopes are smoothed, but the multipliers
follow the exact statistics, so smoothing does not move a limit. A few steps on the whole sample
then settle the point on the limits that bind.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float
from scipy.optimize import LinearConstraint, minimize

Point = Float[np.ndarray, " parameter"]
# The objective, near 1 in size, then each limit's excess relative to its size: at most 0 if met.
Values = Float[np.ndarray, " 1+limit"]
Slopes = Float[np.ndarray, "1+limit parameter"]

PENALTY, DUAL_RATE = 0.5, 0.1
FIRST_STRIDE = 0.05  # of the settling steps
MARGIN = 2e-3  # settle this far inside a limit


class Visit(NamedTuple):
    """A point scored on the whole sample."""

    point: Point
    values: Values

    @property
    def excess(self) -> float:
        return float(self.values[1:].max(initial=0.0))


def climb(
    batch: Callable[[Point, int], tuple[Values, Slopes]], start: Point, steps: int, rate: float
) -> Point:
    """`batch(point, step)` scores another batch of replicates at each step."""
    # A short memory for the gradient's size, which falls steeply once a limit is met.
    adam = optax.adam(optax.cosine_decay_schedule(rate, steps, alpha=0.05), b1=0.7, b2=0.95)
    update, state = jax.jit(adam.update), adam.init(start)
    point, multipliers = start, np.zeros(())
    for step in range(steps):
        values, slopes = batch(point, step)
        excess = np.clip(values[1:], -1.0, 1.0)
        weights = np.maximum(multipliers + PENALTY * excess, 0.0)
        multipliers = np.maximum(multipliers + DUAL_RATE * excess, 0.0)
        change, state = update(weights @ slopes[1:] - slopes[0], state)
        point = np.clip(point + np.asarray(change), 0.0, 1.0)
    return point


def settle(exact: Callable[[Point], Values], point: Point, slopes: Slopes, rounds: int) -> Visit:
    """The best point that meets every limit, or else the one that comes nearest."""
    uphill = np.where(np.where(slopes[0] > 0, point < 1, point > 0), slopes[0], 0.0)
    uphill /= max(float(np.linalg.norm(uphill)), 1e-12)
    visits, stride = [Visit(point, exact(point))], FIRST_STRIDE
    for _ in range(rounds):
        point, values = visits[-1]
        wanted = np.clip(point + stride * uphill, 0.0, 1.0)
        allowed = _nearest(wanted, slopes[1:], slopes[1:] @ point - values[1:] - MARGIN)
        if np.abs(allowed - point).max() < 2e-4 and not visits[-1].excess:
            break
        visits.append(Visit(allowed, exact(allowed)))
        if not np.allclose(allowed, wanted) or visits[-1].values[0] < values[0]:
            stride *= 0.25
    return min(visits, key=lambda visit: (visit.excess, -visit.values[0]))


def _nearest(point: Point, rows: np.ndarray, limits: np.ndarray) -> Point:
    """The nearest point of the box with rows @ x <= limits."""
    if np.all(rows @ point <= limits):
        return point
    found = minimize(
        lambda x: (np.sum((x - point) ** 2), 2 * (x - point)),
        point,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * point.size,
        constraints=LinearConstraint(rows, ub=limits),
        tol=1e-12,
    )
    return np.clip(found.x, 0.0, 1.0)
