import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mse
from estimators.delay_difference import DelayDifference
from estimators.parameters import StandardDeviation
from estimators.steepness import Steepness
from mse.fits.fitting import fit_parts
from mse.tables import read
from mse.truths.conditioning import condition
from mse.truths.fitted import NO_DRAW, Fitted
from mse.truths.resolving import operating_models
from operating_models.errors import InputError


def test_a_conditioned_stock_replays_its_estimator_and_settles_at_msy():
    model, key = DelayDifference(lag=3, bias_correction=True), jax.random.key(0)

    @jax.jit
    def run():
        params, states, observations = model.own_data(key, {}, {"years": 15})
        history = condition(model, params, states, observations, key)
        stock = eqx.tree_at(lambda stock: stock.mean_deviate, history.stock, jnp.zeros(()))
        points = stock.reference_points(0, stock.recent_f)

        def year(state, _):
            return stock.advance(state, 0, points.f_msy.reshape(1, 1), jnp.zeros(3))[:2]

        future = jax.lax.scan(year, history.state, length=300)[1]
        return model.truths(params, states, observations), history.truth, points, future

    truths, past, points, future = run()
    np.testing.assert_allclose(past.biomass, truths["biomass"], rtol=1e-10)
    np.testing.assert_allclose(past.recruits, truths["recruit_biomass"], rtol=1e-10)
    assert future.catch[-1].sum() == pytest.approx(points.msy)
    assert future.biomass[-1] == pytest.approx(truths["bmsy"])
    assert future.unfished_ssb[-1] == pytest.approx(points.b0)


@pytest.mark.slow
def test_steepness_on_its_bound_is_drawn_from_its_profile(cases):
    (truth,) = operating_models(Fitted(), DelayDifference(), cases / "atlantic_bigeye")
    keys = jax.random.split(jax.random.key(0), 200)
    histories = jax.jit(lambda: jax.lax.map(truth.model.history, keys))()
    steepness = np.asarray(histories.stock.dynamics.steepness)
    grid, weights = truth.model.fits.params["steepness"], truth.model.weights
    # The reference fits put 0.8 below the bound by 0.175 in log-likelihood.
    assert np.interp(0.8, grid, truth.model.fits.nll) == pytest.approx(-19.70404, abs=2e-3)
    assert steepness.mean() == pytest.approx(grid @ weights, abs=4 * steepness.std() / np.sqrt(200))
    assert steepness.std() > 0.1
    assert np.std(np.log(histories.stock.b0)) > 0.1
    assert not histories.warnings[NO_DRAW].any()
    catches = pd.read_csv(cases / "atlantic_bigeye" / "catch_effort.csv")["catch"]
    np.testing.assert_allclose(histories.observations.catch[7].ravel(), catches)


def test_a_failed_fit_is_refused_as_a_truth():
    years = np.arange(38)
    level = pd.DataFrame({"year": 1961 + years, "catch": 100.0, "cpue": 1 + 0.02 * years})
    with pytest.raises(InputError, match="needs a sound fit"):
        operating_models(Fitted(), DelayDifference(), level)


def test_an_estimator_with_no_dynamics_is_refused_as_a_truth():
    with pytest.raises(InputError, match="estimator=delay_difference"):
        operating_models(Fitted(), Steepness(), "anywhere")


@pytest.fixture(scope="module")
def quiet():
    """The tutorial's simulated stock, whose fit puts `sigma_proc` on its lower bound."""
    tables = mse.example(estimator="delay_difference", progress=False)
    return tables.catch_effort


def drawn(model, count=400):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(jax.jit(lambda: jax.lax.map(model._draw, keys))())


def test_a_variance_on_its_bound_is_drawn_from_its_profile_and_a_note_says_so(quiet):
    estimator = DelayDifference(steepness=0.8)
    (fitted,) = fit_parts(estimator, read(estimator, quiet))
    (weighted,) = operating_models(Fitted(), estimator, quiet)
    assert fitted.outcome.fit.params["sigma_proc"][0] == pytest.approx(0.005)
    assert "puts sigma_proc on its bound" in weighted.model.notes()[0]

    # The mean under a flat prior, from a finer and longer profile than the model's.
    position, grid = fitted.outcome.positions["sigma_proc"].start, np.linspace(0.01, 0.99, 50)
    is_held = np.arange(4) == position
    starts = [np.where(is_held, StandardDeviation(0.1).working(sd), np.nan) for sd in grid]
    likelihood = np.exp(-np.array([fitted.refit(start, is_held).nll for start in starts]))
    draws = drawn(weighted.model)
    sds = draws.params["sigma_proc"]
    assert sds.mean() == pytest.approx(np.average(grid, weights=likelihood), abs=4 * sds.std() / 20)
    assert sds.min() > 0.01 and not draws.failed.any()

    (fixed,) = operating_models(Fitted(uncertainty="none"), estimator, quiet)
    assert "keeps it there" in fixed.model.notes()[0]


def test_the_fits_cautions_are_repeated(quiet):
    stale = quiet.assign(cpue=quiet["cpue"].where(quiet["year"] <= 1990))
    (weighted,) = operating_models(Fitted(), DelayDifference(steepness=0.8), stale)
    assert any("ended in 1990" in note for note in weighted.model.notes())


@pytest.mark.slow
def test_two_parameters_on_bounds_are_drawn_together(quiet):
    (weighted,) = operating_models(Fitted(), DelayDifference(), quiet)
    params = drawn(weighted.model).params
    assert params["steepness"].std() > 0.1 and np.median(params["sigma_proc"]) > 0.05
    assert 1 / np.sum(weighted.model.weights**2) > 50
