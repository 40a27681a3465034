"""The catches, effort and indices that the delay-difference model takes from a record."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from operating_models.errors import InputError
from operating_models.observations import Observations, observed, observed_positive


class Removals(NamedTuple):
    """What is taken in each year: by effort where that is marked, otherwise as a catch."""

    catch: Float[Array, " year"]
    effort: Float[Array, " year"]
    by_effort: Bool[Array, " year"]


class Data(NamedTuple):
    """Missing values are filled in, and masked."""

    in_record: Bool[Array, " year"]
    last: Array
    removals: Removals
    has_cpue: Bool[Array, " year"]
    log_cpue: Float[Array, " year"]
    has_recruit_index: Bool[Array, " year"] | None
    log_recruit_index: Float[Array, " year"] | None


def index_position(observations: Observations, name: str | None) -> int:
    """Where on the fleet axis the abundance index lies: the one named, or else the first."""
    indexed = [fleet.name for fleet in observations.fleets if fleet.index_unit]
    if observations.catch is None or observations.index is None or not indexed:
        raise InputError("The delay-difference model needs catches and an abundance index.")
    if any(fleet.catch_unit == "numbers" for fleet in observations.fleets):
        raise InputError("The delay-difference model needs every fleet's catch in tonnes.")
    if name is not None and name not in indexed:
        raise InputError(
            f"estimator.index is {name!r}, but the fleets with an index are: {', '.join(indexed)}."
        )
    return [fleet.name for fleet in observations.fleets].index(name or indexed[0])


def gather(
    observations: Observations, index: str | None, *, by_effort: bool, recruit_age: int | None
) -> Data:
    """Total the catch, and take effort as that total over the index.

    With no `recruit_age`, any index of recruits is left unused.
    """
    position = index_position(observations, index)
    assert observations.catch is not None and observations.index is not None
    in_record = jnp.asarray(observations.in_record)
    has_catch, catch = observed(jnp.sum(observations.catch, axis=(1, 2)), 0.0)
    # A catch that is not reported yet is taken to be the latest that is.
    latest = jax.lax.cummax(jnp.where(has_catch, jnp.arange(len(catch)), 0))
    catch = jnp.where(in_record, catch[latest], 0.0)
    has_cpue, cpue = observed_positive(observations.index[:, position])
    removals = Removals(catch, jnp.where(has_cpue, catch / cpue, 0.0), has_cpue & by_effort)
    has_recruits = log_recruits = None
    if recruit_age is not None and observations.recruit_index is not None:
        # A record with ages indexes its first age, which reaches the model's some years later.
        wait = 0 if observations.weight is None else max(recruit_age - observations.first_age, 0)
        shifted = jnp.pad(observations.recruit_index, (wait, 0), constant_values=jnp.nan)
        has_recruits, recruits = observed_positive(
            jnp.where(in_record, shifted[: len(catch)], jnp.nan)
        )
        log_recruits = jnp.log(recruits)
    return Data(
        in_record, observations.last, removals, has_cpue, jnp.log(cpue), has_recruits, log_recruits
    )
