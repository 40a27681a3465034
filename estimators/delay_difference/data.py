"""The catches, effort and indices that the delay-difference model takes from a record."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from estimators.indices import Indices, SeriesChoice, index_positions, total_catch
from operating_models.observations import Observations, observed_positive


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
    indices: Indices
    has_recruit_index: Bool[Array, " year"] | None
    log_recruit_index: Float[Array, " year"] | None


def chosen_positions(observations: Observations, choice: SeriesChoice) -> tuple[int, ...]:
    """Where on the fleet axis the indices lie: by default all, or the first if there are ages.

    The indices of an age-structured operating model follow different ages, and not one biomass.
    """
    positions = index_positions(observations, choice, "delay-difference")
    return positions[:1] if choice is None and observations.weight is not None else positions


def index_position(observations: Observations, choice: SeriesChoice) -> int:
    """That of the first index chosen."""
    return chosen_positions(observations, choice)[0]


def gather(
    observations: Observations, indices: Indices, *, by_effort: bool, recruit_age: int | None
) -> Data:
    """Total the catch. Effort is that total over the index, and there is none with several.

    With no `recruit_age`, any index of recruits is left unused.
    """
    in_record, catch = jnp.asarray(observations.in_record), total_catch(observations)
    has_effort = indices.seen[:, 0] & indices.is_single
    effort = jnp.where(has_effort, catch * jnp.exp(-indices.log_values[:, 0]), 0.0)
    removals = Removals(catch, effort, has_effort & by_effort)
    has_recruits = log_recruits = None
    if recruit_age is not None and observations.recruit_index is not None:
        # A record with ages indexes its first age, which reaches the model's some years later.
        wait = 0 if observations.weight is None else max(recruit_age - observations.first_age, 0)
        shifted = jnp.pad(observations.recruit_index, (wait, 0), constant_values=jnp.nan)
        has_recruits, recruits = observed_positive(
            jnp.where(in_record, shifted[: len(catch)], jnp.nan)
        )
        log_recruits = jnp.log(recruits)
    return Data(in_record, observations.last, removals, indices, has_recruits, log_recruits)
