"""The choices on which commissions' definitions of one statistic differ."""

from typing import Literal

import equinox as eqx

from mse.loop.trajectory import Basis
from operating_models.errors import InputError, require_range

Period = Literal["years", "short", "medium", "long"]
PERIODS: tuple[Period, ...] = ("years", "short", "medium", "long")


class Statistics(eqx.Module):
    """A period is its first and last year, counting the first managed year as 1."""

    years: tuple[int, int] | None = None  # by default the whole horizon
    short: tuple[int, int] | None = None  # by default its thirds
    medium: tuple[int, int] | None = None
    long: tuple[int, int] | None = None
    reference_points: Basis = "static"
    limit_of: Literal["ssb_msy", "ssb0"] = "ssb_msy"
    limit: float | None = None  # by default 0.4 of SSBMSY, or 0.2 of SSB0
    percentile: float = 0.05  # of the replicates' lowest depletions

    def __check_init__(self) -> None:
        require_range("limit", self.limit, 0, above=True)
        require_range("percentile", self.percentile, 0, 1, above=True, below=True)
        for name in PERIODS:
            if (period := getattr(self, name)) is not None:
                require_range(f"The first of {name}", period[0], 1, period[1])

    @property
    def limit_share(self) -> float:
        """The limit reference point, as a share of `limit_of`."""
        return {"ssb_msy": 0.4, "ssb0": 0.2}[self.limit_of] if self.limit is None else self.limit

    def period(self, name: Period, horizon: int) -> slice:
        """The positions of a period's years."""
        if (given := getattr(self, name)) is not None:
            if given[1] > horizon:
                raise InputError(
                    f"statistics.{name} ends in year {given[1]}, and years is {horizon}. "
                    "Count the first managed year as 1, or raise years."
                )
            return slice(given[0] - 1, given[1])
        if name == "years":
            return slice(0, horizon)
        third = PERIODS.index(name) - 1
        start = third * horizon // 3
        return slice(start, max((third + 1) * horizon // 3, start + 1))
