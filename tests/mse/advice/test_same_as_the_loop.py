"""Given one replicate's simulated data as tables, task=advise sets that replicate's TAC."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mse
from estimators.in_season.record import fleet_position
from mse.advice.deciding import simulates_status
from mse.loop.checks import on_stock
from mse.loop.closed_loop import closed_loop
from mse.tables.writing import tables_of
from operating_models.tracing import traced
from tests.mse.loop.toy_stock import Toy
from tests.mse.procedures.test_presets import FITTED, PRESETS

SHIPPED = {name: mse.preset("procedures", name) for name in PRESETS}
RULES = [name for name, each in SHIPPED.items() if not (each.fits or simulates_status(each))]
NEEDS = {"in_season_rate": {"seasons": 12}, "two_compartment_ramp": {"seasons": 4, "areas": 2}}


@eqx.filter_jit
def _replicate(model, procedure, years):
    key = jax.random.key(3)
    history = model.history(key)
    projection = closed_loop(history, procedure, key, years)
    parts = history.observations, projection.observations
    record = jax.tree.map(lambda *years: jnp.concatenate(years), *parts)
    return record, projection.advice, projection.reference, projection.decisions


def replicate(model, procedure, years):
    return jax.device_get(_replicate(traced(model), traced(procedure), years))


def compare(model, procedure, tables, cycle, rtol):
    """Advise on the data of every year, so that a leak past a lag would show."""
    offset = procedure.implementation_lag + cycle * procedure.interval
    n_years = offset + procedure.interval
    record, advice, first, decisions = replicate(model, procedure, n_years)
    start = record.years.stop - n_years
    kind = "tac" if procedure.advice == "tac" else "effort"
    result = mse.advise(
        {"mp": procedure},
        tables(record),
        advice_year=start + offset,
        managed_from=start,
        **{f"last_{kind}": float(advice[offset - 1] if offset else first)},
    )
    assert decisions.status[cycle] <= 1
    assert list(result.advice["year"]) == list(range(start + offset, start + n_years))
    np.testing.assert_allclose(result.advice[kind], advice[offset:], rtol=rtol)
    np.testing.assert_allclose(
        result.advice["rule_advice"], decisions.rule_advice[cycle], rtol=rtol
    )
    ulps = 2 * bool(procedure.allocation.groups)  # their total is added up again from the fleets
    last_step, given = result.steps["value"].iloc[-1], result.advice[kind].iloc[0]
    np.testing.assert_array_max_ulp(last_step, given, ulps)


def catch_and_index(record):
    catch = pd.DataFrame(record.catch.sum(axis=1), record.years, ["line", "net"])
    return {
        "catch": catch.rename_axis(index="year", columns="fleet").stack().reset_index(name="catch"),
        "index": pd.DataFrame({"year": record.years, "fleet": "line", "value": record.index[:, 0]}),
    }


@pytest.mark.parametrize("name", RULES)
def test_a_rule_with_no_estimator(name):
    procedure = SHIPPED[name]
    if procedure.reference_period:
        procedure = dataclasses.replace(procedure, reference_period=(2002, 2004))
    compare(Toy(), procedure, catch_and_index, cycle=2, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITTED)
def test_a_procedure_that_fits(name):
    """The loop starts from its last fit and advise afresh, so they agree to a fit's tolerance."""
    model = mse.preset("om", "atlantic_bigeye", history_years=25, **NEEDS.get(name, {}))
    (procedure,) = on_stock({name: mse.preset("procedures", name)}, [("om", 1.0, model)]).values()

    def tables(record):
        if procedure.revise_after_months:
            # Its tables have one fleet: all the catch, with the CPUE of the fleet that it reads.
            cpue = (record.catch / record.effort)[..., [fleet_position(record, None)]]
            record = record.replace(effort=record.catch / cpue)
        if getattr(procedure.estimator, "use_cv", None):
            record = record.replace(weight=None)  # or the tables would be those with no CV
        found = tables_of(procedure.estimator, record)
        if (area := procedure.allocation.area) is not None:  # its tables are of that area alone
            local = [fleet.name for fleet in record.fleets if fleet.area == area]
            found["catch"] = found["catch"][found["catch"]["fleet"].isin(local)]
        return found

    compare(model, procedure, tables, cycle=1, rtol=1e-3)
