"""A chunk of closed-loop replicates as the rows of its tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pyarrow as pa

from estimators.inference import status
from mse.loop.scenario import Outcome
from mse.model_sets.ensemble import ENSEMBLE
from mse.procedures.procedure import Procedure
from mse.runs.members import Members
from mse.runs.parts import Rows, stacked
from mse.statistics import events, fleets
from mse.statistics.series import WARNING_PREFIX, Series, events_kept, series_kept

CODED = {"status": status.NAMES, "kobe": events.QUADRANTS}
RULE_FAILURE = "rule_failure"
NEGATIVE_ADVICE = "negative_advice"

Columns = dict[str, Any]


class Labels(NamedTuple):
    """What a scenario's rows are called."""

    oms: Sequence[str]  # several in an ensemble's batch, whose indices take them in turn
    name: str  # of the procedure
    procedure: Procedure
    stocks: Sequence[str]
    years: range  # of management
    period: slice  # of the statistics, among those
    with_past: bool  # every procedure has the same history, so only one writes it
    kept: int | None = None  # the replicates numbered below this keep all their series; None is all
    members: Members | None = None  # of that batch

    def tabulate(self, outcomes: list[Outcome], replicates: np.ndarray) -> dict[str, Rows]:
        """Every stock's rows, together."""
        rules = [self.procedure.for_stock(stock).rule for stock in self.stocks]
        # A rule gives its first failure once, whichever stocks it serves.
        failures = {id(x): x.failure() or "" for x in {id(x): x for x in rules}.values()}
        each = []
        for stock, rule, outcome in zip(self.stocks, rules, outcomes, strict=True):
            each.append(self._of_stock(stock, outcome, replicates))
            if rule.runs_outside:
                each[-1]["performance"][RULE_FAILURE] = [failures[id(rule)]] * len(replicates)
        return {name: stacked([tables[name] for tables in each]) for name in each[0]}

    def _of_stock(self, stock: str, outcome: Outcome, replicates: np.ndarray) -> dict[str, Columns]:
        series, past, years = outcome.series, outcome.past, np.array(self.years)
        kept = (
            replicates if self.kept is None else replicates[replicates < self.kept * len(self.oms)]
        )
        written = {name: series[name] for name in series_kept(series)}
        tables = {
            "trajectories": self._by_year(stock, kept, years, written),
            "performance": {
                **self._keys(stock, replicates),
                **outcome.performance,
                NEGATIVE_ADVICE: outcome.negative_advice,
                **{WARNING_PREFIX + name: flags for name, flags in outcome.warnings.items()},
            },
            **self._by_fleet(stock, outcome, replicates),
        }
        if self.with_past:
            past_years = years[0] + np.arange(-past["ssb"].shape[1], 0)
            tables["histories"] = self._by_year(stock, kept, past_years, past)
            del tables["histories"]["procedure"]
        if self.kept is not None:
            tables["events"] = self._by_year(
                stock, replicates, years, {x: series[x] for x in events_kept(series)}
            )
        return tables

    def _by_fleet(self, stock: str, outcome: Outcome, replicates: np.ndarray) -> dict[str, Columns]:
        labels, values = outcome.fleets.labels, jax.tree.map(np.asarray, outcome.fleets)
        found = fleets.measures(labels, values.catch, values.effort, values.advice)
        first = self._keys(stock, replicates[:1], len(labels) * len(self.years))
        sums = first | self._sums(labels, found, replicates)
        means = self._keys(stock, replicates, len(labels))
        for name in ("kind", "name"):
            own = [getattr(label, name) for label in labels]
            distinct = tuple(dict.fromkeys(own))
            codes = np.array([distinct.index(x) for x in own], np.int32)
            means[name] = _categories(np.tile(codes, len(replicates)), distinct)
        return {
            fleets.SUMS: sums,
            fleets.PERFORMANCE: means | fleets.period_means(found, self.period),
        }

    def _sums(self, labels: Any, found: dict[str, np.ndarray], replicates: np.ndarray) -> Columns:
        """In an ensemble they are over all the batch's models, by their weights."""
        years = np.array(self.years)
        if self.members is None:
            return fleets.chunk_sums(labels, found, years)
        own = self.members.weights[replicates % len(self.oms), None, None]
        sums = fleets.chunk_sums(labels, {name: own * x for name, x in found.items()}, years)
        counts = fleets.chunk_sums(labels, {name: own + 0 * x for name, x in found.items()}, years)
        om = _categories(np.zeros(len(sums["year"]), np.int32), (ENSEMBLE,))
        return sums | {f"{name}_count": counts[name] for name in found} | {"om": om}

    def _by_year(
        self, stock: str, replicates: np.ndarray, years: np.ndarray, series: Series
    ) -> Columns:
        """The rows of `replicates`, which are the first in the chunk."""
        columns = self._keys(stock, replicates, len(years))
        columns["year"] = np.tile(years, len(replicates))
        for name, values in series.items():
            flat = np.ravel(values[: len(replicates)])
            columns[name] = _categories(flat, CODED[name]) if name in CODED else flat
        return columns

    def _keys(self, stock: str, indices: np.ndarray, rows_each: int = 1) -> Columns:
        replicates, models = np.divmod(indices, len(self.oms))
        one = np.zeros(len(indices) * rows_each, np.int32)
        return {
            "om": _categories(models.astype(np.int32).repeat(rows_each), self.oms),
            "procedure": _categories(one, (self.name,)),
            "stock": _categories(one, (stock,)),
            "replicate": replicates.repeat(rows_each),
        }


def _categories(codes: np.ndarray, names: Sequence[str]) -> pa.DictionaryArray:
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32, copy=False), pa.array(names))
