"""Yes-or-no events of a year, whose values are exact and whose derivatives are smoothed.

One definition therefore serves both the reported probabilities and the gradient for tuning.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mse.statistics.series import Series
from mse.statistics.settings import REFERENCES, Statistics

SMOOTHING = 0.05  # width of the logistic curve, relative to the threshold
ROUNDING = 1e-8  # F = FMSY is not overfishing, whichever way the last digit falls
CLOSED = 0.01  # of MSY for a catch, and of the recent level for advice
QUADRANTS = ("green", "yellow", "orange", "red")


@jax.custom_jvp
def passes(margin: Array) -> Array:
    """1 where the margin is not negative, else 0. NaN never passes."""
    return (margin >= -ROUNDING).astype(float)


@passes.defjvp
def _smoothed_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    _, slope = jax.jvp(lambda margin: jax.nn.sigmoid(margin / SMOOTHING), primals, tangents)
    return passes(*primals), slope


def quadrants(series: Series) -> dict[str, Array]:
    """The Kobe quadrants. Yellow is overfished only, and orange is overfishing only."""
    enough, sustainable = passes(series["ssb_ssbmsy"] - 1), passes(1 - series["f_fmsy"])
    return {
        "green": enough * sustainable,
        "yellow": (1 - enough) * sustainable,
        "orange": enough * (1 - sustainable),
        "red": (1 - enough) * (1 - sustainable),
    }


def limit_margin(series: Series, settings: Statistics) -> Array:
    """How far SSB is above the limit, as a share of it."""
    return series[REFERENCES[settings.limit_of].series] / settings.limit_share - 1


def at_target(series: Series, settings: Statistics) -> Array:
    """1 in the years when SSB is at or above the target."""
    return passes(series[REFERENCES[settings.target_reference].series] / settings.target_share - 1)


def below_limit(series: Series, settings: Statistics) -> Array:
    """1 in the years when SSB is below the limit."""
    return 1 - passes(limit_margin(series, settings))


def changes(values: Array, closed_below: Array | float) -> Array:
    """Absolute relative changes from the year before; the first year's has no meaning.

    From a closed fishery, reopening is 1 and staying shut is 0.
    """
    before = jnp.concatenate([values[:1], values[:-1]])
    was_closed = before < closed_below
    change = jnp.abs(values - before) / jnp.where(was_closed, 1.0, before)
    return jnp.where(was_closed, values >= closed_below, change)
