"""The TACs that are fixed before a procedure starts, and the years in which it then decides."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mse.procedures.procedure import Procedure
from operating_models.errors import require_range


class FixedTacs(eqx.Module):
    """Tonnes that no procedure decides. A procedure takes over after the last agreed year."""

    last_tac: float | None = None  # in force before the first managed year
    agreed: dict[int, float] = eqx.field(default_factory=dict)  # by calendar year

    def __check_init__(self) -> None:
        require_range("last_tac", self.last_tac, 0)
        for year, tonnes in self.agreed.items():
            require_range(f"agreed.{year}", tonnes, 0)

    def in_force(self, year: int, otherwise: ArrayLike) -> Array:
        """The latest TAC fixed for that year or an earlier one."""
        earlier = [fixed for fixed in self.agreed if fixed <= year]
        tonnes = self.agreed[max(earlier)] if earlier else self.last_tac
        return jnp.asarray(otherwise if tonnes is None else tonnes, float)

    def by_year(self, years: range, otherwise: ArrayLike) -> Float[Array, " year"]:
        """`in_force` for each of some years."""
        tonnes = jnp.full(len(years), self.in_force(years.start, otherwise))
        for year in sorted(self.agreed):
            tonnes = jnp.where(np.array(years) >= year, self.agreed[year], tonnes)
        return tonnes


@dataclasses.dataclass(frozen=True)
class Timetable:
    """The managed years, counted from 0, in cycles. Those before the first decision have none."""

    starts: Int[np.ndarray, " cycle"]
    decides: Bool[np.ndarray, " cycle"]
    width: int  # of the longest cycle; the last is as long, even if it passes the horizon
    first_advice: int  # the calendar year in which the procedure's own advice first binds

    @property
    def n_years(self) -> int:
        """To the end of the last cycle."""
        return int(self.starts[-1]) + self.width

    @property
    def lengths(self) -> Int[np.ndarray, " cycle"]:
        return np.diff(self.starts, append=self.n_years)

    @property
    def is_regular(self) -> bool:
        return bool((self.lengths == self.width).all())

    def by_cycle(self, by_year: Array) -> Array:
        """Rows of `width` years. That of a short cycle runs on into the next."""
        if self.is_regular:
            return by_year.reshape(-1, self.width, *by_year.shape[1:])
        return by_year[self.starts[:, None] + np.arange(self.width)]

    def by_year(self, by_cycle: Array) -> Array:
        """The inverse of `by_cycle`."""
        if self.is_regular:
            return by_cycle.reshape(self.n_years, *by_cycle.shape[2:])
        return by_cycle[np.nonzero(np.arange(self.width) < self.lengths[:, None])]


def timetable_of(procedure: Procedure, years: range, fixed: FixedTacs) -> Timetable:
    """The cycles of one procedure over the managed years."""
    lag = procedure.implementation_lag
    earliest = max([years.start + lag, *(year + 1 for year in fixed.agreed)])
    first_advice = procedure.next_advice_year(earliest)
    decisions, year = [], first_advice
    while year - lag < years.stop:
        decisions.append(year - lag - years.start)
        year = procedure.next_advice_year(year + 1, previous=year)
    width = int(np.diff(decisions).max(initial=procedure.interval))
    waiting = range(0, decisions[0] if decisions else len(years), width)
    starts = np.array([*waiting, *decisions])
    return Timetable(starts, np.arange(starts.size) >= len(waiting), width, first_advice)
