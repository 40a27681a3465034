"""Timing, allocation, implementation and the stand-ins for an assessment, on the toy stock."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from estimators.inference.status import Status
from estimators.quantities import StockStatus
from mse.loop.closed_loop import closed_loop
from mse.procedures import (
    Allocation,
    Constant,
    ConstantF,
    HarvestRate,
    Implementation,
    Perfect,
    Procedure,
    Shortcut,
)
from mse.procedures.sources import StatusSource, StockEstimate
from operating_models.tracing import traced
from tests.mse.loop.toy_stock import F_MSY, PAST, Toy, simulate


@eqx.filter_jit
def _project(model, procedure, years):
    history = model.history(jax.random.key(1))
    projection = closed_loop(history, procedure, jax.random.key(1), years)
    return history.truth, projection.truth, projection.advice, projection.decisions


def project(procedure, years=6):
    return jax.device_get(_project(traced(Toy()), traced(procedure), years))


def test_lags_delay_what_is_known_and_when_advice_binds():
    procedure = Procedure(ConstantF(), Perfect(), interval=2, data_lag=1, implementation_lag=3)
    past, truth, advice, decisions = project(procedure, years=7)
    known = np.r_[past.ssb, truth.ssb][PAST - 1 :: 2]
    np.testing.assert_allclose(decisions.estimated_biomass, known[:4])
    np.testing.assert_allclose(advice[:3], past.catch[-4:-1].sum() / 3)
    np.testing.assert_allclose(advice[3:], np.repeat(known[:2] * -np.expm1(-F_MSY), 2))


def test_shares_divide_the_tac_and_a_fleet_on_effort_follows_it():
    allocation = Allocation(shares={"line": 0.6}, by_effort=("net",))
    past, truth, *_ = project(Procedure(Constant(0.8), allocation=allocation))
    recent = past.catch[-3:].sum(axis=(0, 1)) / 3
    np.testing.assert_allclose(truth.catch.sum(axis=1)[:, 0], 0.6 * 0.8 * recent.sum())
    effort = 0.8 * 0.4 / (recent[1] / recent.sum())
    np.testing.assert_allclose(truth.fleet_f[..., 1] / past.fleet_f[-1:, :, 1], effort)


def test_an_area_is_managed_alone_and_its_estimate_is_not_scored():
    procedure = Procedure(ConstantF(0.5), Perfect(), allocation=Allocation(area=0), interval=1)
    past, truth, advice, decisions = project(procedure)
    np.testing.assert_allclose(truth.catch.sum(axis=1)[:, 0], advice)
    np.testing.assert_allclose(advice[0], 0.75 * truth.ssb[0] * -np.expm1(-F_MSY / 2))
    np.testing.assert_allclose(truth.fleet_f[..., 1] / past.fleet_f[-1:, :, 1], 1)
    assert np.isnan(decisions.biomass_error).all()


class Depletion(StatusSource):
    """Start-of-year biomass from the latest year's first season, which must be all it has."""

    def estimate(self, observations, truth, error, memory):
        catch, effort = (x[observations.last] for x in (observations.catch, observations.effort))
        later = jnp.concatenate([catch[1:].ravel(), observations.index[observations.last]])
        hidden = jnp.isnan(later).all() & jnp.isnan(observations.biomass[observations.last])
        biomass = jnp.where(hidden, catch[0].sum() / -jnp.expm1(-effort[0].sum()), jnp.nan)
        return StockEstimate(StockStatus(biomass), lambda f: f * biomass), None


@pytest.mark.parametrize("rate", [0.25, 0.01])
def test_a_tac_is_revised_from_the_first_quarter_which_cannot_be_unfished(rate):
    procedure = Procedure(HarvestRate(rate=rate), Depletion(), interval=1, revise_after_months=3)
    past, truth, advice, _ = project(procedure)
    np.testing.assert_allclose(advice, rate * truth.ssb)
    opening = np.r_[past.catch[-3:].sum() / 3, advice[:-1]]
    first_quarter = truth.ssb * -np.expm1(0.4 * np.log1p(-opening / truth.ssb))
    np.testing.assert_allclose(truth.catch[:, 0].sum(axis=1), first_quarter)
    np.testing.assert_allclose(truth.catch.sum(axis=(1, 2)), np.maximum(advice, first_quarter))
    assert (first_quarter[0] > advice[0]) == (rate == 0.01)


class LastF(StatusSource):
    """Knows last year's F and not what F a unit of effort gives, as a fitted model does."""

    def estimate(self, observations, truth, error, memory):
        return dataclasses.replace(truth, recent_f=None), None


@pytest.mark.parametrize("source", [Perfect(), LastF()])
def test_effort_advice_reaches_the_wanted_f(source):
    procedure = Procedure(ConstantF(0.7), source, advice="effort", interval=2, data_lag=1)
    _, truth, _, decisions = project(procedure)
    np.testing.assert_allclose(truth.f, 0.7 * F_MSY)
    assert (decisions.status == Status.CONVERGED).all()


def test_estimation_and_implementation_errors_have_their_stated_distributions():
    shortcut = Shortcut(0.2, 0.1, 0.6, status_sd=0.3, status_bias=-0.2, correlation=0.5)
    errors = Implementation(sd=0.1, overcatch=0.15)
    procedure = Procedure(ConstantF(0.3), shortcut, interval=2, implementation=errors)
    series = simulate(procedure, years=4, replicates=4000).series
    biomass, status = series["biomass_error"][:, ::2], series["status_error"][:, ::2]
    measured = [biomass.mean(), biomass.std(), status.mean(), status.std()]
    np.testing.assert_allclose(measured, [0.1, 0.2, -0.2, 0.3], atol=0.015)
    assert np.corrcoef(biomass.T)[0, 1] == pytest.approx(0.6**2, abs=0.05)
    assert np.corrcoef(biomass[:, 0], status[:, 0])[0, 1] == pytest.approx(0.5, abs=0.05)
    taken = series["catch"] / series["tac"]
    np.testing.assert_allclose([taken.mean(), np.log(taken).std()], [1.15, 0.1], atol=0.004)
