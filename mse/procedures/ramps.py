"""Rules that are a piecewise-linear function of the estimated status."""

import abc
import itertools
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mse.procedures.rules import Curve, Rule
from mse.procedures.view import Indicator, View
from operating_models.errors import InputError, require_range

# What a level of 1 means.
Base = Literal["f_msy", "f_40", "msy_rate", "recent"]

_INDICATOR_LABELS = {
    "b_bmsy": "B / BMSY",
    "depletion": "B / B0",
    "dynamic_depletion": "B / B(F=0)",
}
_BASE_LABELS = {
    "f_msy": "F / FMSY",
    "f_40": "F / F(40% of B0)",
    "msy_rate": "F / -ln(1 - MSY/B0)",
    "recent": "Advice / recent level",
}


class StatusRule(Rule):
    """A level read from a shape, then turned into advice."""

    indicator: eqx.AbstractVar[Indicator]
    base: eqx.AbstractVar[Base]

    @abc.abstractmethod
    def corners(self) -> tuple[list[ArrayLike], list[ArrayLike]]:
        """The shape's statuses and levels. It is flat beyond the first and the last."""

    def advise(self, view: View) -> Array:
        statuses, levels = (jnp.asarray(values) for values in self.corners())
        status = view.estimated(self.indicator)
        level = jnp.where(jnp.isnan(status), jnp.nan, jnp.interp(status, statuses, levels))
        if self.base == "recent":
            return level * view.reference
        if self.base == "msy_rate":
            f = -level * jnp.log1p(-view.estimated("msy") / view.estimated("b0"))
            return -view.estimated("biomass") * jnp.expm1(-f)
        if self.base == "f_40":
            at_msy = view.estimated("depletion") / view.estimated("b_bmsy")
            level *= f_fmsy_at_depletion(0.4, at_msy)
        return view.advice_for(level * view.estimated("f_msy"))

    def curve(self) -> Curve:
        statuses, levels = self.corners()
        end = max(
            2.0 if self.indicator == "b_bmsy" else 1.0, 1.1 * float(np.asarray(statuses).max())
        )
        return Curve(
            np.array([0.0, *statuses, end]),
            np.array([levels[0], *levels, levels[-1]]),
            _INDICATOR_LABELS[self.indicator],
            _BASE_LABELS[self.base],
        )


class Ramp(StatusRule):
    """`floor` up to a status of `limit`, rising to `target` at `trigger`."""

    target: float = 0.8
    trigger: float = 1.0
    limit: float = 0.4
    floor: float = 0.0
    indicator: Indicator = "b_bmsy"
    base: Base = "f_msy"

    def __check_init__(self) -> None:
        for name in ("target", "limit", "floor"):
            require_range(name, getattr(self, name), 0)
        require_range("trigger", self.trigger, self.limit, above=True)

    def corners(self) -> tuple[list[ArrayLike], list[ArrayLike]]:
        return [self.limit, self.trigger], [self.floor, self.target]


class Piecewise(StatusRule):
    """Straight lines through any number of corners."""

    multiplier: float = 1.0  # of every level
    statuses: tuple[float, ...] = (0.4, 1.0)
    levels: tuple[float, ...] = (0.0, 0.8)
    indicator: Indicator = "b_bmsy"
    base: Base = "f_msy"

    def __check_init__(self) -> None:
        for name in ("multiplier", "statuses", "levels"):
            require_range(name, getattr(self, name), 0)
        if len(self.statuses) != len(self.levels) or len(self.levels) < 2:
            raise InputError(
                f"statuses has {len(self.statuses)} values and levels has {len(self.levels)}. "
                "Give two or more statuses, and one level for each."
            )
        if any(left >= right for left, right in itertools.pairwise(self.statuses)):
            raise InputError(f"statuses is {list(self.statuses)}; the values must increase.")

    def corners(self) -> tuple[list[ArrayLike], list[ArrayLike]]:
        return list(self.statuses), [self.multiplier * level for level in self.levels]


def f_fmsy_at_depletion(depletion: ArrayLike, depletion_at_msy: ArrayLike) -> Array:
    """F / FMSY that holds a depletion, on the Pella-Tomlinson curve with that BMSY / B0.

    With shape n, equilibrium F is proportional to 1 - d^(n - 1), and ln(BMSY / B0) is
    -ln(n) / (n - 1), which is inverted here by interpolation.
    """
    log_shapes = np.linspace(-5, 5, 400)  # leaves out n = 1, where both formulas are 0 / 0
    log_at_msy = jnp.log(depletion_at_msy)
    power = jnp.expm1(jnp.interp(log_at_msy, -log_shapes / np.expm1(log_shapes), log_shapes))
    power = jnp.where(jnp.abs(power) < 1e-9, 1e-9, power)
    return jnp.expm1(power * jnp.log(depletion)) / jnp.expm1(power * log_at_msy)
