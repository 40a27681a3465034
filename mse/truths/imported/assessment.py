"""What an importer reads from an assessment's files. Numbers are fish, and biomass is tonnes."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import Float

from operating_models.age_structured.equilibrium import Recruitment
from operating_models.age_structured.schedules import Schedules
from operating_models.observations import Fleet
from operating_models.stock import Truth


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """The conditions under which a source worked out an equilibrium."""

    schedules: Schedules  # with a year axis of length 1
    f: Float[np.ndarray, "season fleet"]  # its fleet mix
    recruitment: Recruitment | None = None  # None is the assessment's


@dataclasses.dataclass(frozen=True)
class Reported:
    """A figure in the source, and how to work out ours in the same way."""

    value: float
    basis: Basis | None = None  # of an equilibrium; None is the last year, with recent F
    measure: Callable[[Truth], float] | None = None  # ours from the replayed past, if not the usual
    equilibrium: str = ""  # the reference point to set beside it, if not that of its own name
    ours: float | None = None  # if the importer works it out itself
    reason: str = ""  # why ours may differ, shown only if it does


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Assessment:
    """One fitted model, in the arrays of the age-structured operating model."""

    program: str  # such as "Stock Synthesis"
    version: str
    path: Path
    years: range
    fleets: tuple[Fleet, ...]
    schedules: Schedules  # a row after the last year's, if there is one, is the future's
    recruitment: Recruitment
    first_age: int = 0

    # The replay is driven by these,
    numbers: Float[np.ndarray, "part age"]  # at the start of the first year, recruits included
    unfished_numbers: Float[np.ndarray, "part age"] | None = None  # the same, of SSB(F=0)
    recruits: np.ndarray  # by year, or by year, recruitment and part
    f: Float[np.ndarray, "year season fleet"]
    recent_f: Float[np.ndarray, "season fleet"] | None = None  # None is the last 3 years' mean
    # and checked against these.
    ssb: Float[np.ndarray, " year"]
    catch: Float[np.ndarray, "year season fleet"]
    # By quantity of imported.csv. `last_ssb` is the last of `ssb`, unless it is given.
    reported: dict[str, Reported]

    # The real data, which procedures see. The catch is in each fleet's `catch_unit`.
    index: Float[np.ndarray, "year fleet"]  # NaN where there is none
    catchability: Float[np.ndarray, "year fleet"] | None = None  # against the future's; None is 1
    follows: tuple[int | Literal["biomass", "ssb"], ...] = ()  # as in `SamplingScheme`
    observed_catch: Float[np.ndarray, "year season fleet"] | None = None  # None is `catch`

    # Sentences with no full stop. Cautions, such as a failure to converge, are shown first.
    simplifications: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def last_year(schedules: Schedules) -> Schedules:
    """The values that hold in the future, with a year axis of length 1."""
    names = ["m", "weight", "fecundity", "selectivity", "catch_weight"]
    if schedules.movement is not None and schedules.movement.ndim == 6:
        names.append("movement")
    return dataclasses.replace(schedules, **{name: getattr(schedules, name)[-1:] for name in names})
