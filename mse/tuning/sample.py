"""The replicates that a search sees. Their draws are apart from those of the reported run."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from mse.loop.comparison import cpu_width
from mse.loop.trial import Outcome, Trial, run_trial
from mse.procedures.procedure import Procedure
from mse.procedures.timetable import FixedTacs
from mse.running.mapping import map_batch
from mse.statistics import events
from mse.statistics.definitions import NAMES
from mse.statistics.scores import Block, scores_of
from mse.statistics.settings import Statistics
from mse.statistics.streaming import Moments, with_pooled
from mse.truths.resolving import WeightedModel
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
    cells: int = 0  # in a year of the largest model

    @property
    def weights(self) -> np.ndarray:
        return np.array([model.weight for model in self.models])

    def scores(self, procedure: Procedure) -> dict[str, Score]:
        """Exact statistics, by the code that makes the summary table."""
        values, below, _ = self._map(_exact, procedure)
        block = Block(values[:, :, None], below[:, :, None])
        found = scores_of(lambda: [block], self.weights, self.statistics.percentile)
        pooled = zip(NAMES, found.value[-1, 0].tolist(), found.mc_se[-1, 0].tolist(), strict=True)
        return {name: Score(value, mc_se) for name, value, mc_se in pooled}

    def errors(self, procedure: Procedure) -> dict[str, Float[np.ndarray, "replicate om cycle"]]:
        """The estimator's log errors at each assessment."""
        errors = self._map(_exact, procedure)[2]
        assessed = errors.pop("assessed")[0, 0]
        return {name: values[..., assessed] for name, values in errors.items()}

    def slopes(
        self, procedure: Procedure, numbers: Mapping[str, float], replicates: np.ndarray
    ) -> tuple[Float[np.ndarray, " statistic"], Float[np.ndarray, "statistic number"]]:
        """Exact statistics of some replicates, and smoothed derivatives by the numbers given."""
        point = tuple(numbers), np.array(list(numbers.values()))
        by_replicate = self._map(_differentiated, procedure, point, replicates)
        means = []
        for outputs in by_replicate:
            moments = Moments()
            moments.add(with_pooled(outputs, self.weights)[:, -1])
            means.append(moments.mean)
        values, slopes = means
        worst = len(NAMES) + int(values[len(NAMES) :].argmax())
        rows = [worst if name == "risk_worst" else at for at, name in enumerate(NAMES)]
        return values[rows], np.nan_to_num(slopes[rows])

    def _map(
        self,
        function: Callable[[Any, Array], PyTree],
        procedure: Procedure,
        point: Any = None,
        replicates: np.ndarray | None = None,
    ) -> PyTree:
        numbers = np.arange(self.replicates) if replicates is None else replicates
        trials = (
            Trial(m.model, procedure, self.statistics, self.years, self.fixed) for m in self.models
        )
        seed, width = np.asarray(self.seed), cpu_width(procedure, self.cells)
        outputs = [map_batch(function, (trial, seed, point), numbers, width) for trial in trials]
        return jax.tree.map(lambda *models: np.stack(models, axis=1), *outputs)


def _outcome(trial: Trial, seed: Array, replicate: Int[Array, ""]) -> tuple[Outcome, Array]:
    outcome = run_trial(trial, stream(replicate_key(seed, replicate), "tuning"), replicate)
    period = trial.statistics.period("years", trial.years)
    return outcome, events.below_limit(outcome.series, trial.statistics)[period]


def _exact(shared: tuple[Trial, Array, None], replicate: Int[Array, ""]) -> PyTree:
    trial, seed, _ = shared
    outcome, below = _outcome(trial, seed, replicate)
    names = ("assessed", "biomass_error", "msy_catch_error", "status_error")
    errors = {name: outcome.series[name] for name in names if trial.procedure.fits}
    return outcome.values, below, errors


def _differentiated(shared: tuple[Trial, Array, Any], replicate: Int[Array, ""]) -> PyTree:
    """Forward mode suits a few parameters, passes through solvers, and ignores masked NaN."""
    trial, seed, (names, point) = shared

    def values(point: Array) -> tuple[Array, Array]:
        procedure = trial.procedure.with_numbers(dict(zip(names, point, strict=True)))
        outcome, below = _outcome(dataclasses.replace(trial, procedure=procedure), seed, replicate)
        return (jnp.concatenate([outcome.values, below]),) * 2

    slopes, found = jax.jacfwd(values, has_aux=True)(point)
    return found, slopes
