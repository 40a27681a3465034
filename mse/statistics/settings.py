"""The choices on which commissions' definitions of one statistic differ."""

from typing import Literal, NamedTuple

import equinox as eqx

from operating_models.errors import InputError, require_range

# static: equilibria under each year's biology and fleet mix. dynamic: those, scaled by the SSB
# that the same deviates would have left with no catch. initial: fixed at the end of the history.
Basis = Literal["static", "dynamic", "initial"]
# What a limit or a target is a share of.
Reference = Literal["ssb_msy", "ssb0", "ssb_f0"]
Period = Literal["years", "short", "medium", "long"]
PERIODS: tuple[Period, ...] = ("years", "short", "medium", "long")


class _Reference(NamedTuple):
    label: str
    series: str  # of SSB over it
    limit: float
    target: float


REFERENCES = {
    "ssb_msy": _Reference("SSBMSY", "ssb_ssbmsy", limit=0.4, target=1.0),
    "ssb0": _Reference("SSB0", "depletion", limit=0.2, target=0.4),
    "ssb_f0": _Reference("SSB(F=0)", "dynamic_depletion", limit=0.2, target=0.5),
}


class Statistics(eqx.Module):
    """A period is its first and last year, counting the first managed year as 1."""

    years: tuple[int, int] | None = None  # by default the whole horizon
    short: tuple[int, int] | None = None  # by default its thirds
    medium: tuple[int, int] | None = None
    long: tuple[int, int] | None = None
    reference_points: Basis = "static"
    limit_of: Reference = "ssb_msy"
    limit: float | None = None  # by default 0.4 of SSBMSY, or else 0.2
    percentile: float = 0.05  # of the replicates' lowest depletions
    target_of: Reference | None = None  # by default SSBMSY, or SSB(F=0) where the limit uses that
    target: float | None = None  # by default SSBMSY, 0.4 of SSB0 or 0.5 of SSB(F=0)
    unfished_years: int = 0  # SSB(F=0) is the mean of so many years before; with 0, the same year's

    def __check_init__(self) -> None:
        require_range("limit", self.limit, 0, above=True)
        require_range("target", self.target, 0, above=True)
        require_range("unfished_years", self.unfished_years, 0, 200)
        if self.unfished_years and not self.uses_ssb_f0:
            raise InputError(
                "unfished_years defines SSB(F=0). Set limit_of or target_of to ssb_f0."
            )
        require_range("percentile", self.percentile, 0, 1, above=True, below=True)
        for name in PERIODS:
            if (period := getattr(self, name)) is not None:
                require_range(f"The first of {name}", period[0], 1, period[1])

    @property
    def limit_share(self) -> float:
        """The limit reference point, as a share of `limit_of`."""
        return REFERENCES[self.limit_of].limit if self.limit is None else self.limit

    @property
    def target_reference(self) -> Reference:
        """What the target is a share of."""
        return self.target_of or ("ssb_f0" if self.limit_of == "ssb_f0" else "ssb_msy")

    @property
    def target_share(self) -> float:
        """The target reference point, as a share of `target_reference`."""
        return REFERENCES[self.target_reference].target if self.target is None else self.target

    @property
    def uses_ssb_f0(self) -> bool:
        """Whether the stock is also projected with no catch."""
        return "ssb_f0" in (self.limit_of, self.target_of) or self.reference_points == "dynamic"

    def words(self) -> dict[str, str]:
        """The settings as the definitions of statistics state them."""
        labels = {name: reference.label for name, reference in REFERENCES.items()}
        if self.unfished_years:
            labels["ssb_f0"] += f" of the {self.unfished_years} years before"
        return {
            "limit": f"{self.limit_share:g} {labels[self.limit_of]}",
            "target": f"{self.target_share:g} {labels[self.target_reference]}",
            "ssb_f0": labels["ssb_f0"],
            "percentile": f"{100 * self.percentile:g}",
        }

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
