"""The Hessian of one year's terms in its window of biomasses, by the chain rule.

Automatic differentiation gives the same matrix several times more slowly. The terms depend on
the window through log R, the log of the curve's recruitment, and the year's own biomass.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.delay_difference.population import Harvest, Population
from operating_models.dynamics.delay_difference import Deriso


def derivatives(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    """The value, slope and curvature of a function that acts element by element."""
    ones = jnp.ones_like(at)
    (value, slope), (_, bend) = jax.jvp(lambda x: jax.jvp(function, (x,), (ones,)), (at,), (ones,))
    return value, slope, bend


def year_hessian(
    population: Population,
    window: Float[Array, " lag"],
    fishing: list[Harvest],
    process: tuple[Array, Array],
    recruit_index: tuple[Array, Array],
    own_bend: Array,
) -> Float[Array, "lag lag"]:
    """`process` and `recruit_index` are those terms' slopes and curvatures by log R."""
    size, dynamics = len(window), population.dynamics
    biomass = population.biomasses(window, fishing)
    now, last, before, parent = size - 1, size - 2, size - 3, size - 1 - population.lag

    # R = B[now] - l (1 + rho) B[last] s + rho l^2 s S, where s escapes in the last year, and S
    # is the biomass that escaped in the year before.
    s, per_last = 1 - fishing[last].exploitation(biomass[last]), 1 / biomass[last]
    escaping, escaping_bend = fishing[last].escaped_slopes(biomass[last])
    ds = (escaping - s) * per_last
    dds = (escaping_bend - 2 * ds) * per_last
    e = fishing[before].escaped(biomass[before])
    de, dde = fishing[before].escaped_slopes(biomass[before])
    gain, loss = dynamics.survival * (1 + dynamics.rho), dynamics.rho * dynamics.survival**2
    net = loss * e - gain * biomass[last]
    per_recruit = 1 / (biomass[now] + net * s)
    slope = {now: jnp.ones(()), last: net * ds - gain * s, before: loss * s * de}
    bend = {
        (last, last): net * dds - 2 * gain * ds,
        (last, before): loss * ds * de,
        (before, before): loss * s * dde,
    }
    curve, curve_bend = _log_curve_slopes(dynamics, fishing[parent], biomass[parent])

    by_log_r = process[0] + recruit_index[0]
    log_r = [slope.get(k, 0.0) * per_recruit for k in range(size)]
    deviate = [log_r[k] - curve if k == parent else log_r[k] for k in range(size)]
    entries = {
        (i, j): process[1] * deviate[i] * deviate[j]
        + (recruit_index[1] - by_log_r) * log_r[i] * log_r[j]
        + by_log_r * per_recruit * bend.get((i, j), 0.0)
        for i in range(size)
        for j in range(i + 1)
    }
    entries[parent, parent] -= process[0] * curve_bend
    entries[now, now] += own_bend
    flat = [entries[max(i, j), min(i, j)] for i, j in np.ndindex(size, size)]
    return jnp.stack(flat).reshape(size, size)


def _log_curve_slopes(dynamics: Deriso, fishing: Harvest, biomass: Array) -> tuple[Array, Array]:
    """The slope and curvature of the log of the curve's recruitment, by the parents' biomass."""
    h, after_catch = dynamics.steepness, dynamics.spawns_after_catch
    spawners = fishing.escaped(biomass) if after_catch else biomass
    # Recruits are in proportion to S / (1 - h + (5h - 1) S).
    rising, levelling = 1 / spawners, (5 * h - 1) / (1 - h + (5 * h - 1) * spawners)
    slope = rising - levelling
    bend = -slope * (rising + levelling)
    if not after_catch:
        return slope, bend
    de, dde = fishing.escaped_slopes(biomass)
    return slope * de, bend * de * de + slope * dde
