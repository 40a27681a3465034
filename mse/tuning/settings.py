"""What a tuning aims at, and how hard it searches."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import equinox as eqx

from mse.procedures.naming import require_known
from mse.statistics.definitions import DEFINITIONS, NAMES
from operating_models.errors import InputError, require_range

Relation = Literal["=", "<=", ">="]


class Goal(NamedTuple):
    """A statistic's target, or a limit on it."""

    statistic: str
    relation: Relation
    value: float

    def __str__(self) -> str:
        return f"{self.statistic} {self.relation} {self.value:g}"


class Tuning(eqx.Module):
    """With any limit or a frontier, every parameter in the procedure's `bounds` is optimised."""

    maximise: str = "catch"
    at_most: dict[str, float] = eqx.field(default_factory=dict)
    at_least: dict[str, float] = eqx.field(default_factory=dict)
    frontier: tuple[float, ...] = ()  # limits on `frontier_of`, each of which is tuned to
    frontier_of: str = "risk"
    replicates: int | None = None  # by default 4,000, or 500 with a fitted estimator
    steps: int = 100
    batch: int = 128  # replicates in one gradient step
    learning_rate: float = 0.05  # as a share of each parameter's range

    def __check_init__(self) -> None:
        for key in ("maximise", "frontier_of"):
            require_known(key, [getattr(self, key)], NAMES, "a statistic")
        _check_values("at_most", self.at_most)
        _check_values("at_least", self.at_least)
        for limit in self.frontier:
            _check_values("frontier", {self.frontier_of: limit})
        require_range("replicates", self.replicates, 2, 1_000_000)
        require_range("steps", self.steps, 1)
        require_range("batch", self.batch, 1)
        require_range("learning_rate", self.learning_rate, 0, 1, above=True)

    def goals(self, target: Mapping[str, float]) -> list[Goal]:
        """One target alone is an equality. Beside limits it becomes a limit on its worse side."""
        _check_values("target", target)
        limits = [Goal(name, "<=", value) for name, value in self.at_most.items()]
        limits += [Goal(name, ">=", value) for name, value in self.at_least.items()]
        if not limits and not self.frontier and len(target) <= 1:
            return [Goal(name, "=", value) for name, value in (target or {"pgk": 0.6}).items()]
        limits += [as_limit(name, value) for name, value in target.items()]
        named = [self.maximise, self.frontier_of, *(goal.statistic for goal in limits)]
        if "lowest_depletion" in named:
            raise InputError(
                "lowest_depletion is a percentile, which gradient tuning does not take. Limit "
                "risk_any instead, with statistics.limit_of=ssb0 and statistics.limit as the level."
            )
        return limits


def as_limit(statistic: str, value: float) -> Goal:
    """No worse than `value`."""
    better = DEFINITIONS[statistic].measure.better
    return Goal(statistic, ">=" if better == "higher" else "<=", value)


def _check_values(key: str, values: Mapping[str, float]) -> None:
    require_known(key, values, NAMES, "a statistic")
    for name, value in values.items():
        is_share = DEFINITIONS[name].measure.unit == "probability"
        require_range(f"{key}.{name}", value, *((0, 1) if is_share else ()))
