"""The recent fishery as observed, which scales a procedure to whatever stock it meets."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mse.procedures.naming import require_known
from operating_models.observations import Observations, observed


class Baseline(eqx.Module):
    """Means over each source's last years with a value, as seen before the first advice."""

    fleet_catch: Float[Array, " fleet"]  # tonnes
    index_levels: Float[Array, " index"]
    index_weights: Float[Array, " index"]
    biomass: Float[Array, ""] | None  # from full assessments


def baseline_of(seen: Observations, n_years: int, weights: Mapping[str, float]) -> Baseline:
    """With no `weights`, every index that is still being collected counts equally."""
    names, indices = index_series(seen)
    if weights:
        require_known("index_weights", weights, names, "an index of this operating model")
        index_weights = jnp.stack([jnp.asarray(weights.get(name, 0.0)) for name in names])
    else:
        years = jnp.where(jnp.isfinite(indices), jnp.arange(seen.n_years)[:, None], -1)
        latest = years.max(axis=0)
        index_weights = (latest > years.max(initial=-1) - n_years).astype(float)
    return Baseline(
        fleet_catch=jnp.nan_to_num(_latest_mean(catch_in_tonnes(seen), n_years)),
        index_levels=_latest_mean(indices, n_years),
        index_weights=index_weights,
        biomass=None if seen.biomass is None else _latest_mean(seen.biomass, n_years),
    )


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


def _latest_mean(values: Array, n_years: int) -> Array:
    present, values = observed(values)
    kept = present & (jnp.cumsum(present[::-1], axis=0)[::-1] <= n_years)
    return jnp.sum(jnp.where(kept, values, 0.0), axis=0) / jnp.sum(kept, axis=0)
