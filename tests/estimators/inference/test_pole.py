import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from estimators.delay_difference import DelayDifference
from estimators.estimator import Likelihood
from estimators.inference.densities import standardised
from estimators.inference.fitting import evaluate, fit
from estimators.inference.problem import Problem
from estimators.inference.status import NAMES, Status, succeeded
from estimators.production import Production
from mse.fits.fitting import element, fit_parts
from operating_models.observations import Fleet, Observations
from operating_models.tracing import traced
from tests.estimators.published import Published
from tests.estimators.toy_models import COUPLING, CurvedChain, LinearChain, chain_data, record

YEARS = 68


def step_residuals(self, params, window, step):
    seen, values, is_later = step
    process = window[1] - is_later * params["rho"] * COUPLING @ window[0]
    index = values - self.seen_as(window[1])
    return standardised([(process, params["process"], True), (index, params["error"], seen)])


class Linearised(LinearChain):
    step_residuals = step_residuals


class Curved(CurvedChain):
    step_residuals = step_residuals


@eqx.filter_jit
def marginal(model, working, gauss_newton):
    problem = Problem(model, record(chain_data())).keeping_determinant(gauss_newton)
    return evaluate(problem, working, problem.latent_start(working))[:2]


def test_the_two_determinants_agree_on_a_linear_model():
    exact, other = (
        marginal(Linearised(), np.array([0.3, 2.0, 2.5]), np.asarray(kind))
        for kind in (False, True)
    )
    np.testing.assert_allclose(other[0], exact[0], rtol=1e-12)
    np.testing.assert_allclose(other[1], exact[1], rtol=1e-9)


def test_the_gauss_newton_gradient_equals_finite_differences():
    def at(working, kind=True):
        return marginal(Curved(), working, np.asarray(kind))

    working, step = np.array([0.6, 2.4, 2.3]), 1e-5
    slopes = [(at(working + h)[0] - at(working - h)[0]) / (2 * step) for h in step * np.eye(3)]
    assert abs(at(working)[0] - at(working, False)[0]) > 0.1
    np.testing.assert_allclose(at(working)[1], slopes, rtol=1e-6)


def test_a_hessian_that_serves_both_determinants_gives_each_ones_gradient():
    model, observations = Published(steepness=0.8), invented(0)

    @jax.jit
    def at(shift, kind):
        problem = Problem(model, observations).keeping_determinant(kind)
        return evaluate(problem, problem.start + shift, problem.latent_start(problem.start))[:2]

    steps, still = 1e-4 * np.eye(4), np.zeros(4)
    assert np.abs(at(still, True)[1] - at(still, False)[1]).max() > 0.01
    for kind in False, True:
        slopes = [(at(h, kind)[0] - at(-h, kind)[0]) / 2e-4 for h in steps]
        np.testing.assert_allclose(at(still, kind)[1], slopes, rtol=1e-5)


def stock(catch, cpue):
    """Padded to one length, so that one compilation fits them all."""
    catch, cpue = (np.append(values, [np.nan] * (YEARS - len(values))) for values in (catch, cpue))
    fleets = (Fleet("all", index_unit="tonnes"),)
    arrays = {"catch": catch[:, None, None], "index": cpue[:, None]}
    return Observations(np.isfinite(catch), fleets=fleets, **arrays)


@eqx.filter_jit
def _fit(model, observations, may_switch):
    problem = eqx.tree_at(lambda p: p.may_switch, Problem(model, observations), may_switch)
    return fit(problem)


def fitted(observations, survival, may_switch=True):
    model = traced(Published(steepness=0.8, survival=survival))
    return jax.device_get(_fit(model, observations, np.asarray(may_switch)))


def invented(number):
    """Catches that grow for 50 years, with a short and jumpy index at their end."""
    random = np.random.default_rng(number)
    catch = 100 * np.minimum(np.geomspace(0.01, 2, 50), 1) * random.lognormal(0, 0.1, 50)
    cpue = np.exp(np.cumsum(random.normal(-0.03, 0.12, 12)))
    return stock(catch, np.append([np.nan] * 38, cpue))


def test_searches_that_meet_the_pole_go_on_to_an_optimum():
    stocks = [invented(number) for number in range(30)]
    exact = [fitted(one, 0.85, may_switch=False) for one in stocks]
    assert sum(bool(result.at_pole) for result in exact) >= 3
    for one, before in zip(stocks, exact, strict=True):
        result = fitted(one, 0.85)
        assert result.status <= Status.NOT_IDENTIFIED and not result.at_pole
        assert result.max_gradient < 1e-2
        if not result.gauss_newton:
            assert result.nll == before.nll


def test_a_refit_keeps_the_exact_determinant_wherever_a_fit_alone_does():
    model = traced(Published(steepness=0.8, survival=0.85))
    refit = eqx.filter_jit(lambda model, data, warm: fit(Problem(model, data), warm))
    stocks = [invented(number) for number in range(30)]
    alone = [fitted(one, 0.85) for one in stocks]
    # A fit that ended beyond another stock's pole is the most misleading start.
    starts = [x for x in alone if x.gauss_newton and succeeded(x.status)]
    exact = [one for one, x in zip(stocks, alone, strict=True) if not x.gauss_newton]
    assert starts and exact
    assert not any(refit(model, one, warm).gauss_newton for one in exact for warm in starts)


def test_swordfish_meets_the_pole_and_is_fitted(cases):
    table = pd.read_csv(cases / "faults" / "laplace_pole" / "catch_effort.csv")
    observations = stock(table["catch"], table["cpue"])
    exact = fitted(observations, 0.82, may_switch=False)
    assert exact.at_pole and exact.status == Status.NOT_IDENTIFIED
    result = fitted(observations, 0.82)
    assert result.gauss_newton and succeeded(result.status)


def test_catches_after_the_last_index_keep_a_production_stock_alive():
    model = Production(k=1000.0)
    ended = stock([100.0] * 6, [1.0, 0.9, 0.8, np.nan, np.nan, np.nan])

    @jax.jit
    def run(depletion):
        problem = Problem(model, ended)
        params, states = problem.unpack(problem.start), np.ones((YEARS, 1)) * jnp.log(depletion)
        methods = (model.step_hessian, functools.partial(Likelihood.step_hessian, model))
        hessians = [problem.by_step(method, params, states) for method in methods]
        return problem.terms(params, states)["catch_shortfall"], hessians

    assert run(0.15)[0] == 0
    penalty, (written, automatic) = run(0.1)
    assert penalty == pytest.approx(3 * 0.5 * (np.log(1 / 0.7) / 0.2) ** 6)
    np.testing.assert_allclose(written, automatic, rtol=1e-9, atol=1e-9)


def single_series(cases):
    for folder in sorted((cases / "several_indices").iterdir()):
        catch = pd.read_csv(folder / "catch.csv").iloc[:, 1]
        for name, cpue in pd.read_csv(folder / "cpue.csv").iloc[:, 1:].items():
            yield name, stock(catch, cpue)
    table = pd.read_csv(cases / "south_atlantic_albacore" / "catch_effort.csv")
    yield "albacore", stock(table["catch"], table["cpue"])


@pytest.mark.parametrize("survival", [0.6, 0.7, 0.82, 0.9])
def test_every_real_series_ends_at_an_optimum_or_on_a_ridge(cases, survival):
    """At the higher survivals some also crash from the estimator's own start."""
    for name, observations in single_series(cases):
        result = fitted(observations, survival)
        assert result.status <= Status.NOT_IDENTIFIED and not result.at_pole, name
        if result.status == Status.NOT_IDENTIFIED:  # the catches have no visible effect
            assert result.params["b0"] > 1e3 * np.nanmax(observations.catch), name


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        Published(),
        Published(survival=0.82),
        DelayDifference(survival=0.7525, rho=0.7411, lag=3),
        Production(),
        Production(shape=None),
        Production(r=None, sigma_proc=None, sigma_obs=None),
    ],
)
def test_real_series_have_a_status_with_a_cause_for_either_estimator(cases, model):
    model = dataclasses.replace(model, initial_depletion=1.0)  # some begin with a large catch
    for name, observations in single_series(cases):
        outcome = element(fit_parts(model, observations)[0].outcome, 0)
        print(name, NAMES[outcome.fit.status], outcome.fit.gauss_newton, outcome.diagnosis)
        assert outcome.fit.status <= Status.NOT_IDENTIFIED, name
        assert "some parameters" not in outcome.diagnosis, name


@pytest.mark.slow
def test_with_no_residuals_to_fall_back_on_the_status_names_the_process_sd(cases):
    class Plain(DelayDifference):
        step_residuals = Likelihood.step_residuals

    table = pd.read_csv(cases / "faults" / "laplace_pole" / "catch_effort.csv")
    plain = Plain(**Published.keywords | {"steepness": 0.8, "survival": 0.82})
    (part,) = fit_parts(plain, stock(table["catch"], table["cpue"]))
    assert "Fix sigma_proc or" in element(part.outcome, 0).diagnosis
