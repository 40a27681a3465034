"""The contract of a harvest rule, and the rules that hold something constant."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mse.procedures.view import View
from operating_models.errors import InputError, require_range


class Curve(NamedTuple):
    """A rule's shape, for the report."""

    x: ArrayLike
    y: ArrayLike
    x_label: str
    y_label: str


class Rule(eqx.Module):
    """From evidence to advice. Float fields can be tuned; the first is tuned by default."""

    @abc.abstractmethod
    def advise(self, view: View) -> Array:
        """The advice before limits. NaN counts as a failed assessment."""

    def curve(self) -> Curve | None:
        """The shape to draw, if it has one."""
        return None


class Constant(Rule):
    """A constant catch, or a constant effort where the advice is effort."""

    multiplier: float = 1.0  # of `tonnes`, or else of the recent catch or effort
    tonnes: float | None = None

    def __check_init__(self) -> None:
        require_range("multiplier", self.multiplier, 0)
        require_range("tonnes", self.tonnes, 0)

    def advise(self, view: View) -> Array:
        return self.multiplier * jnp.asarray(view.reference if self.tonnes is None else self.tonnes)


class ConstantF(Rule):
    """A constant fishing mortality, as far as the estimator can tell."""

    multiplier: float = 1.0  # of `f`, or else of the estimated FMSY
    f: float | None = None

    def __check_init__(self) -> None:
        require_range("multiplier", self.multiplier, 0)
        require_range("f", self.f, 0)

    def advise(self, view: View) -> Array:
        f = view.estimated("f_msy") if self.f is None else self.f
        return view.advice_for(self.multiplier * f)

    def curve(self) -> Curve:
        level, label = (1.0, "F / FMSY") if self.f is None else (self.f, "F")
        return Curve(np.array([0.0, 2.0]), np.full(2, self.multiplier * level), "B / BMSY", label)


class HarvestRate(Rule):
    """TAC = rate x estimated biomass. It needs no reference points."""

    multiplier: float = 1.0  # of `rate`, or else of recent catch over recent assessed biomass
    rate: float | None = None

    def __check_init__(self) -> None:
        require_range("multiplier", self.multiplier, 0)
        require_range("rate", self.rate, 0)

    def advise(self, view: View) -> Array:
        biomass = view.estimated("biomass")
        if self.rate is not None:
            return self.multiplier * self.rate * biomass
        if view.baseline.biomass is None:
            raise InputError(
                "This operating model gives no assessed biomass from which to work out the "
                "recent harvest rate. Set rule.rate."
            )
        return self.multiplier * view.reference * biomass / view.baseline.biomass
