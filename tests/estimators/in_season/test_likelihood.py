import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

from estimators.estimator import Likelihood
from estimators.in_season import InSeason
from estimators.in_season.dynamics import responses
from estimators.in_season.record import gather
from estimators.inference.fitting import evaluate, fit
from estimators.inference.problem import Problem
from estimators.inference.status import Status
from operating_models.errors import InputError
from operating_models.observations import Fleet, Observations

SIZE = {"years": 7}
own_data = eqx.filter_jit(InSeason().own_data)


@pytest.fixture(scope="module")
def record():
    """Weekly, with the last year in progress, a closure, a lost effort and a year with nothing."""
    observations = own_data(jax.random.key(0), {}, SIZE)[2]
    catch, effort, biomass = (
        np.array(getattr(observations, name)) for name in ("catch", "effort", "biomass")
    )
    catch[1, 30:36] = effort[1, 30:36] = 0
    effort[4, 7] = np.nan
    catch[3] = effort[3] = biomass[3] = np.nan
    return observations.replace(catch=catch, effort=effort, biomass=biomass)


@eqx.filter_jit
def marginal(problem, working):
    return evaluate(problem, working, problem.latent_start(working))[:2]


def closed_form(p, observations):
    """Equation 1 week by week, and then two multivariate normal densities."""
    catch, effort = observations.catch[:, :, 0], observations.effort[:, :, 0]
    start = np.append(observations.biomass[:-1], p["biomass"])
    biomass = [start]
    for week in range(51):
        grown = biomass[-1] * (1 + p["growth"]) * p["survival"]
        biomass.append(grown + p["recruitment"] - p["delta"] * catch[:, week])
    year, week = np.nonzero(effort > 0)
    b, lag = np.array(biomass)[week, year], np.abs(year[:, None] - year)
    covariance = p["sigma_q"] ** 2 * p["rho_q"] ** lag * np.outer(b, b)
    covariance += p["sigma_cpue"] ** 2 * np.eye(len(b))
    cpue = catch[year, week] / effort[year, week]
    known = np.flatnonzero(np.isfinite(start))
    spread = p["sigma_b"] ** 2 * p["rho_b"] ** np.abs(known[:, None] - known)
    log_density = stats.multivariate_normal.logpdf
    return -log_density(cpue, p["mu_q"] * b, covariance) - log_density(
        start[known] - p["mu_b"], cov=spread
    )


@pytest.mark.parametrize(
    ("settings", "implied"),
    [
        ({"growth": None, "recruitment": None}, {}),
        ({"growth": 0.015, "survival": 0.992, "recruitment": 300.0, "rho_b": -0.4}, {}),
        ({"dynamics": "linear"}, {"growth": 0, "survival": 1, "delta": 0}),
    ],
)
def test_laplace_and_its_gradient_equal_the_closed_form(record, settings, implied):
    problem = eqx.filter_jit(Problem)(InSeason(**settings), record)
    working, unpack = np.asarray(problem.start) + 0.07, eqx.filter_jit(Problem.unpack)

    def expected(working):
        return closed_form(jax.device_get(unpack(problem, working)) | implied, record)

    value, gradient = marginal(problem, working)
    assert value == pytest.approx(expected(working), rel=1e-10)
    steps = 1e-5 * np.eye(len(working))
    differences = [(expected(working + step) - expected(working - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)


def test_the_written_out_hessian_is_the_derivative(record):
    likelihood = InSeason()

    @jax.jit
    def both(record):
        problem = Problem(likelihood, record)
        params, states = problem.unpack(problem.start), np.linspace(-1, 1, 7)[:, None]
        methods = (
            likelihood.step_hessian,
            lambda *args: Likelihood.step_hessian(likelihood, *args),
        )
        return [problem.by_step(method, params, states) for method in methods]

    np.testing.assert_allclose(*both(record), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("growth", "survival"), [(0.02, 0.985), (0.0, 1.0), (1e-9, 1.0)])
def test_weekly_rates_give_the_same_biomass_by_quarter(growth, survival):
    weekly = np.zeros((1, 52))
    weekly[0, 12::13] = [30.0, 10.0, 20.0, 5.0]
    by_week, by_quarter = (
        responses(growth, survival, catch).biomass(np.array([500.0]), 2.0, 0.8)
        for catch in (weekly, weekly[:, 12::13])
    )
    np.testing.assert_allclose(by_week[:, ::13], by_quarter, rtol=1e-12)


def test_simulated_data_have_the_models_own_errors():
    likelihood = InSeason()

    def standardised(key):
        params, states, observations = likelihood.own_data(key, {"rho_b": -0.5}, SIZE)
        fitted = likelihood.predictions(params, states, likelihood.prepare(observations))
        found = {name: (p.observed - p.predicted) / p.sd for name, p in fitted.items()}
        last = (params["biomass"] - fitted["biomass"].predicted[-1]) / fitted["biomass"].sd[-1]
        return found | {"last": last}

    errors = jax.jit(jax.vmap(standardised))(jax.random.split(jax.random.key(0), 400))
    assert np.isfinite(errors["cpue"][0]).sum() == 6 * 52 + 13
    for values in map(np.asarray, errors.values()):
        assert stats.kstest(values[np.isfinite(values)], "norm").pvalue > 1e-3


def test_precise_catch_rates_and_a_steady_catchability_give_the_true_biomass():
    truth = {"sigma_q": 1.3e-10, "sigma_cpue": 1e-4, "biomass": 310_000.0}
    observations = own_data(jax.random.key(1), truth, SIZE)[2]
    found = eqx.filter_jit(lambda o: fit(Problem(InSeason(rho_q=0.0), o)))(observations)
    assert found.status == Status.CONVERGED
    assert found.params["biomass"] == pytest.approx(310_000, rel=5e-3)
    assert found.params["delta"] == pytest.approx(0.87, rel=5e-3)


def test_status_is_the_year_in_progress_or_else_a_forecast(record):
    likelihood, params = InSeason(), {"biomass": 4e5, "mu_b": 5e5, "rho_b": 0.5}
    status = jax.jit(lambda o: likelihood.status(params, None, likelihood.prepare(o)).biomass)
    assert status(record) == 4e5
    assert status(record.until(6)) == pytest.approx(5e5 + 0.5 * (record.biomass[5] - 5e5))
    assert status(record.until(4)) == pytest.approx(5e5 + 0.25 * (record.biomass[2] - 5e5))


def two_fleets(**changes):
    catch = np.array([[[1.0, 10], [2, 20]], [[3, np.nan], [4, 40]], [[5, 50], [np.nan, np.nan]]])
    fields = {
        "catch": catch,
        "effort": np.full(catch.shape, 2.0),
        "biomass": np.array([900.0, np.nan, np.nan]),
        "fleets": (Fleet("seine"), Fleet("longline", index_unit="tonnes")),
    }
    return Observations(np.ones(3, bool), **fields | changes)


def test_one_fleet_gives_the_catch_rates_and_the_latest_year_without_biomass_is_estimated():
    found = eqx.filter_jit(gather)(two_fleets(), None)
    assert found.catch.tolist() == [[11, 22], [43, 44], [55, 55]]
    assert found.cpue.tolist() == [[5, 10], [0, 0], [25, 0]]
    assert found.is_estimated.tolist() == [False, False, True]
    assert found.lags.years[2] == 2
    assert eqx.filter_jit(gather)(two_fleets(), "seine").cpue[0].tolist() == [0.5, 1]


@pytest.mark.parametrize(
    ("settings", "changes", "message"),
    [
        ({}, {"catch": np.ones((3, 1, 2))}, "om.seasons=4"),
        ({}, {"biomass": None}, "start-of-year biomass"),
        ({}, {"fleets": (Fleet("a", "numbers"), Fleet("b"))}, "in tonnes"),
        ({"fleet": "troll"}, {}, "seine, longline"),
        ({"survival": 0.45}, {}, "per week"),
        ({"sigma_q": 0.0}, {}, "rho_q=0"),
        ({"dynamics": "linear", "delta": 1.0}, {}, "dynamics=linear"),
    ],
)
def test_what_cannot_be_fitted_is_refused(settings, changes, message):
    with pytest.raises(InputError, match=message):
        InSeason(**settings).check(two_fleets(**changes))
