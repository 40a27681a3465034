"""Rules that read abundance indices and need no estimator.

The index is relative to its mean over the procedure's reference years.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mse.procedures.rules import Curve, Rule
from mse.procedures.view import View
from operating_models.errors import require_range
from operating_models.observations import observed


class IndexLevelRule(Rule):
    """A multiple of the recent catch or effort, read from the mean index of the last years."""

    years: eqx.AbstractVar[int]

    @abc.abstractmethod
    def level(self, index: Array) -> Array:
        """The advice relative to the recent catch or effort."""

    def advise(self, view: View) -> Array:
        return view.reference * self.level(jnp.nanmean(view.index(self.years)))

    def curve(self) -> Curve:
        index = jnp.linspace(0, 2.5, 101)
        return Curve(index, self.level(index), "Index / recent index", "Advice / recent level")


class IndexTarget(IndexLevelRule):
    """C/2 (1 + (I - I0) / (It - I0)) above the threshold I0, and C/2 (I / I0)^2 below it."""

    multiplier: float = 1.0  # C, relative to the recent catch
    target: float = 1.5
    threshold: float = 0.8
    years: int = 5

    def __check_init__(self) -> None:
        require_range("multiplier", self.multiplier, 0)
        require_range("threshold", self.threshold, 0, above=True)
        require_range("target", self.target, self.threshold, above=True)
        require_range("years", self.years, 1)

    def level(self, index: Array) -> Array:
        above = 1 + (index - self.threshold) / (self.target - self.threshold)
        below = (index / self.threshold) ** 2
        return self.multiplier / 2 * jnp.where(index > self.threshold, above, below)


class IndexRatio(IndexLevelRule):
    """A constant harvest rate on the index J, cut back below a threshold: J min(1, J / T)."""

    multiplier: float = 1.0  # of the recent harvest rate
    threshold: float = 1.0
    years: int = 3

    def __check_init__(self) -> None:
        require_range("multiplier", self.multiplier, 0)
        require_range("threshold", self.threshold, 0, above=True)
        require_range("years", self.years, 1)

    def level(self, index: Array) -> Array:
        return self.multiplier * index * jnp.minimum(1.0, index / self.threshold)


class IndexSlope(Rule):
    """The last advice x (1 + gain x s), s being the slope of the log index."""

    multiplier: float = 1.0  # applied at every decision, so its effect compounds
    gain: float = 0.4
    years: int = 5

    def __check_init__(self) -> None:
        require_range("multiplier", self.multiplier, 0)
        require_range("gain", self.gain, 0)
        require_range("years", self.years, 2)

    def advise(self, view: View) -> Array:
        present, index = observed(view.index(self.years))
        years = jnp.arange(index.size)
        centred = jnp.where(present, years - jnp.sum(years * present) / jnp.sum(present), 0.0)
        slope = centred @ jnp.log(jnp.maximum(index, 1e-100)) / (centred @ centred)
        return view.last * self._change(slope)

    def curve(self) -> Curve:
        slope = np.linspace(-0.5, 0.5, 21)
        return Curve(slope, self._change(slope), "Slope of the log index", "Advice / last advice")

    def _change(self, slope: ArrayLike) -> Array:
        return self.multiplier * jnp.maximum(1 + self.gain * slope, 0.0)
