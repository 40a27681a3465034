"""The replicates that a search sees. Their draws are apart from those of the reported run."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from mse.loop.choice import Choice, choice_of
from mse.loop.scenario import Outcome, Scenario, run_scenario
from mse.model_sets.resolving import WeightedModel, by_stock
from mse.procedures.procedure import Procedure
from mse.procedures.timetable import FixedTacs
from mse.runtime.mapping import map_batch
from mse.statistics.definitions import Statistic
from mse.statistics.scores import ScoreBlock, scores_of, worst_year
from mse.statistics.series import YEARLY_PREFIX
from mse.statistics.settings import Statistics
from mse.statistics.stocks import of_fishery, stock_weights
from mse.statistics.streaming import Moments, with_pooled
from mse.tuning.calibration import Errors
from operating_models.keys import replicate_key, stream


class Score(NamedTuple):
    """A statistic, pooled over the models."""

    value: float
    mc_se: float


@dataclasses.dataclass(frozen=True)
class TuningSample:
    """The same replicates for every parameter value, so that a search meets no fresh noise."""

    models: Sequence[WeightedModel]
    statistics: Statistics
    years: int
    seed: int
    replicates: int
    fixed: FixedTacs = FixedTacs()
    among: Sequence[Procedure] = ()  # all that are to be tuned, which may share a program
    stock: str | None = None  # whose statistics count; by default the whole fishery's

    @property
    def stocks(self) -> list[str]:
        return list(by_stock(self.models))

    @property
    def _scored(self) -> list[int]:
        return [at for at, stock in enumerate(self.stocks) if self.stock in (None, stock)]

    @property
    def weights(self) -> np.ndarray:
        return np.array([model.weight for model in self.models])

    def scores(self, procedure: Procedure) -> dict[str, Score]:
        """Exact statistics, by the code that makes the summary table."""
        outputs = self._map(_exact, choice_of(procedure, self.among))

        known = self.statistics.definitions

        def of_stock(at: int) -> tuple[np.ndarray, np.ndarray]:
            block = ScoreBlock(*jax.tree.map(lambda values: values[:, :, None], outputs[at][:2]))
            found = scores_of(block.alone, self.weights, list(known.values()))
            return found.value[-1, 0], found.mc_se[-1, 0]

        by_statistic = np.transpose([of_stock(at) for at in self._scored])
        return {
            name: Score(*of_fishery(known[name], *own))
            for name, own in zip(known, by_statistic, strict=True)
        }

    def errors(self, procedure: Procedure) -> dict[str, dict[str, Errors]]:
        """For each stock, its estimator's log errors at each assessment."""
        found, outputs = {}, self._map(_exact, choice_of(procedure, self.among))
        for stock, (_, _, errors) in zip(self.stocks, outputs, strict=True):
            assessed = errors.pop("assessed")[0, 0]
            found[stock] = {name: values[..., assessed] for name, values in errors.items()}
        return found

    def slopes(
        self, procedure: Procedure, numbers: Mapping[str, float], replicates: np.ndarray
    ) -> tuple[dict[str, float], dict[str, Float[np.ndarray, " number"]]]:
        """Exact statistics of some replicates, and smoothed derivatives by the numbers given."""
        point, known = (
            (tuple(numbers), np.array(list(numbers.values()))),
            self.statistics.definitions,
        )
        outputs = self._map(_differentiated, procedure, point, replicates)
        each = np.stack([self._over_replicates(*outputs[at]) for at in self._scored], axis=1)
        found = {
            name: stocks[stock_weights(known[name], stocks[:, 0])].sum(0)
            for name, stocks in zip(known, each, strict=True)
        }
        values = {name: float(own[0]) for name, own in found.items()}
        return values, {name: np.nan_to_num(own[1:]) for name, own in found.items()}

    def _over_replicates(self, values: np.ndarray, yearly: list[np.ndarray]) -> np.ndarray:
        """Of one stock. The last axis of each array has a value, and then its slopes."""

        def mean(own: np.ndarray) -> np.ndarray:
            moments = Moments()
            moments.add(with_pooled(own, self.weights)[:, -1])
            return moments.mean

        found, years = mean(values), map(mean, yearly)
        for at, statistic in enumerate(self.statistics.definitions.values()):
            if statistic.over_years == "worst_year":
                own = next(years)
                found[at] = own[worst_year(own[:, 0], statistic)]
            elif statistic.quantile is not None:
                found[at] = _quantile(values[:, :, at], self.weights, statistic)
        return found

    def _map(
        self,
        function: Callable[[Any, Array], PyTree],
        procedure: Procedure | Choice,
        point: Any = None,
        replicates: np.ndarray | None = None,
    ) -> PyTree:
        numbers = np.arange(self.replicates) if replicates is None else replicates
        scenarios = (
            Scenario(
                model, procedure, self.statistics, self.years, self.fixed, np.asarray(position)
            )
            for position, (_, _, model) in enumerate(self.models)
        )
        seed = np.asarray(self.seed)
        outputs = [
            map_batch(function, (scenario, seed, point), numbers, opt_level="full")
            for scenario in scenarios
        ]
        return jax.tree.map(lambda *models: np.stack(models, axis=1), *outputs)


def _quantile(values: np.ndarray, weights: np.ndarray, statistic: Statistic) -> np.ndarray:
    """With the mean slopes of the replicates that rank near it."""
    level, has_value = statistic.quantile or 0.0, np.isfinite(values[..., 0])
    rows, shares = values[has_value], np.broadcast_to(weights, has_value.shape)[has_value]
    if not shares.any():
        return np.full(values.shape[-1], np.nan)
    order = np.argsort(rows[:, 0])
    rows, shares = rows[order], shares[order] / shares.sum()
    ranks = np.cumsum(shares) - shares / 2
    near = shares * np.exp(-0.5 * (ranks - level) ** 2 * len(rows) / (4 * level * (1 - level)))
    slopes = near @ np.nan_to_num(rows[:, 1:]) / near.sum()
    return np.append(np.interp(level, ranks, rows[:, 0]), slopes)


def _outcomes(scenario: Scenario, seed: Array, replicate: Array) -> list[tuple[Outcome, list]]:
    """Each stock's, with the years of each statistic that takes the worst."""
    outcomes = run_scenario(scenario, stream(replicate_key(seed, replicate), "tuning"), replicate)
    settings = scenario.statistics

    def yearly(outcome: Outcome) -> list[Array]:
        return [
            outcome.series[YEARLY_PREFIX + name][settings.years_of(name, statistic, outcome.years)]
            for name, statistic in settings.definitions.items()
            if statistic.over_years == "worst_year"
        ]

    return [(outcome, yearly(outcome)) for outcome in outcomes]


def _exact(shared: tuple[Scenario, Array, None], replicate: Int[Array, ""]) -> PyTree:
    scenario, seed, _ = shared
    names = ("assessed", "biomass_error", "msy_catch_error", "status_error")
    return [
        (outcome.values, yearly, {x: outcome.series[x] for x in names if scenario.procedure.fits})
        for outcome, yearly in _outcomes(scenario, seed, replicate)
    ]


def _differentiated(shared: tuple[Scenario, Array, Any], replicate: Int[Array, ""]) -> PyTree:
    """Forward mode suits a few parameters, passes through solvers, and ignores masked NaN."""
    scenario, seed, (names, point) = shared

    def values(point: Array) -> tuple[PyTree, PyTree]:
        assert isinstance(scenario.procedure, Procedure)
        procedure = scenario.procedure.with_numbers(dict(zip(names, point, strict=True)))
        outcomes = _outcomes(dataclasses.replace(scenario, procedure=procedure), seed, replicate)
        return ([(outcome.values, yearly) for outcome, yearly in outcomes],) * 2

    slopes, found = jax.jacfwd(values, has_aux=True)(point)
    return jax.tree.map(lambda x, dx: jnp.concatenate([x[..., None], dx], -1), found, slopes)
