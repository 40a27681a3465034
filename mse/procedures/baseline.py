"""The recent fishery as observed, which scales a procedure to whatever stock it meets."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mse.procedures.naming import require_known
from operating_models.observations import Observations, observed


class Baseline(eqx.Module):
    """The levels that a rule is scaled by, as seen before the first advice.

    They are means over a fixed reference period, or else over each source's last years with a
    value. `fleet_catch` is always the latter, since it stands for the fishery as it is now.
    """

    fleet_catch: Float[Array, " fleet"]  # tonnes
    index_levels: Float[Array, " index"]
    index_weights: Float[Array, " index"]
    biomass: Float[Array, ""] | None  # from full assessments
    period_catch: Float[Array, " fleet"] | None = None  # tonnes, in a fixed reference period
    geometric: bool = eqx.field(static=True, default=False)  # the mean across indices


def baseline_of(
    seen: Observations,
    n_years: int,
    weights: Mapping[str, float],
    period: tuple[int, int] | None = None,
    *,
    geometric: bool = False,
) -> Baseline:
    """With no `weights`, every index that is still being collected counts equally."""
    names, indices = index_series(seen)
    if weights:
        require_known("index_weights", weights, names, "an index of this stock")
        index_weights = jnp.stack([jnp.asarray(weights.get(name, 0.0)) for name in names])
    else:
        years = jnp.where(jnp.isfinite(indices), jnp.arange(seen.n_years)[:, None], -1)
        latest = years.max(axis=0)
        index_weights = (latest > years.max(initial=-1) - n_years).astype(float)

    def level(values: Array) -> Array:
        return _mean(values, reference_rows(values, seen.years, n_years, period))

    catch = catch_in_tonnes(seen)
    return Baseline(
        fleet_catch=jnp.nan_to_num(_mean(catch, reference_rows(catch, seen.years, n_years))),
        index_levels=level(indices),
        index_weights=index_weights,
        biomass=None if seen.biomass is None else level(seen.biomass),
        period_catch=None if period is None else level(catch),
        geometric=geometric,
    )


def reference_rows(
    values: Array, years: range, n_years: int, period: tuple[int, int] | None = None
) -> Array:
    """Which values make up the reference level: those of `period`, or else the last `n_years`."""
    present = jnp.isfinite(values)
    if period is None:
        return present & (jnp.cumsum(present[::-1], axis=0)[::-1] <= n_years)
    within = (np.array(years) >= period[0]) & (np.array(years) <= period[1])
    return present & np.expand_dims(within, tuple(range(1, values.ndim)))


def last_fished_catch(seen: Observations) -> Float[Array, " fleet"]:
    """Each fleet's tonnes in the last year with any catch, or 1 t each if there was none."""
    catch = jnp.nan_to_num(catch_in_tonnes(seen))
    last = jnp.max(jnp.where(catch.sum(axis=1) > 0, jnp.arange(seen.n_years), -1))
    return jnp.where(last >= 0, catch[last], 1.0)


def index_source(observations: Observations) -> str:
    """The field of the record that index rules read."""
    return "seasonal_index" if observations.index is None else "index"


def index_series(observations: Observations) -> tuple[list[str], Float[Array, "year index"]]:
    """The name and yearly values of each abundance index. There may be none."""
    if observations.index is not None:
        fleets = observations.fleets
        marked = [i for i, fleet in enumerate(fleets) if fleet.index_unit is not None]
        columns = marked or list(range(observations.index.shape[1]))
        names = [fleets[i].name if fleets else f"fleet_{i + 1}" for i in columns]
        return names, observations.index[:, np.array(columns)]
    if observations.seasonal_index is not None:
        return ["local"], jnp.nanmean(observations.seasonal_index, axis=1, keepdims=True)
    return [], jnp.zeros((observations.n_years, 0))


def combined_index(indices: Float[Array, "year index"], baseline: Baseline) -> Array:
    """The weighted mean of the indices that have a value, each relative to its baseline."""
    present, relative = observed(indices / baseline.index_levels[None])
    weights = jnp.where(present, baseline.index_weights[None], 0.0)
    if baseline.geometric:
        logs = jnp.log(jnp.maximum(relative, 1e-100))
        return jnp.exp(jnp.sum(weights * logs, axis=1) / jnp.sum(weights, axis=1))
    return jnp.sum(weights * relative, axis=1) / jnp.sum(weights, axis=1)


def catch_in_tonnes(observations: Observations) -> Float[Array, "year fleet"]:
    """Yearly catch. One reported in numbers is weighed by its fleet's mean age composition."""
    assert observations.catch is not None
    catch = observations.catch.sum(axis=1)
    in_numbers = np.array([fleet.catch_unit == "numbers" for fleet in observations.fleets])
    if not in_numbers.any():
        return catch
    assert observations.weight is not None
    kilograms = observations.weight.mean(axis=1, keepdims=True)
    if observations.ages is not None:
        sampled = observations.weight @ jnp.nanmean(observations.ages, axis=0).T
        kilograms = jnp.where(jnp.isfinite(sampled), sampled, kilograms)
    return jnp.where(in_numbers[None], catch * kilograms / 1000, catch)


def _mean(values: Array, kept: Array) -> Array:
    return jnp.sum(jnp.where(kept, values, 0.0), axis=0) / jnp.sum(kept, axis=0)
