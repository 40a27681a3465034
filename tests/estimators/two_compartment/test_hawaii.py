"""The paper's own data, against a TMB prototype's estimates."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

from estimators.inference.fitting import fit
from estimators.inference.problem import Problem
from estimators.inference.status import Status
from estimators.parameters import Prior
from estimators.two_compartment import TwoCompartment, analyses
from mse.fits.fitting import diagnosis
from mse.tables import read
from operating_models.tracing import traced


@eqx.filter_jit
def _fit(model, observations):
    problem = Problem(model, observations)
    return problem, fit(problem)


def fitted(observations, r_median=0.12, **settings):
    prior = Prior("LogNormal", (float(np.log(r_median)), 0.8))
    model = TwoCompartment(**{"r": prior, "k": 144_800.0} | settings)
    return jax.device_get(_fit(traced(model), observations))


@pytest.fixture(scope="module")
def hawaii(cases):
    return read("two_compartment", cases / "hawaii_yellowfin", [])


@pytest.fixture(scope="module")
def default(hawaii):
    return fitted(hawaii)


def test_the_default_converges_to_the_reference(default):
    problem, result = default
    assert result.status == Status.CONVERGED
    assert problem.data.largest_outside == 144_800
    # The reference does not say how near K the first biomass is held, which moves these a little.
    names = ["r", "t12", "t21", "sigma_proc"]
    values = np.array([result.params[name] for name in names])
    np.testing.assert_allclose(values, [0.175, 0.018, 0.0020, 0.036], rtol=0.05)
    errors = analyses.support(problem, result)["support"]["link_se"]
    np.testing.assert_allclose(errors, [0.79, 0.79, 0.98, 0.43], atol=0.025)
    np.testing.assert_allclose(result.params["sigma_f"], [0.15, 0.43, 0.25, 0.23, 0.29], atol=0.006)
    sigma_catch = result.params["sigma_catch"]
    np.testing.assert_allclose(sigma_catch, [0.88, 0.64, 0.54, 0.34, 0.33], atol=0.006)


def test_the_fit_says_what_rests_on_priors(default):
    support = pd.DataFrame(analyses.support(*default)["support"]).set_index("quantity")
    assert set(support["source"]) == {"assumptions"}
    assert support.loc["t12", "rests_on"] == "the prior on t12"
    assert "the prior on the proportion local" in support.loc["t21", "rests_on"]


@pytest.mark.parametrize(
    ("assumption", "change"),
    [
        ("the prior on r", {"r_median": 0.12 * np.exp(0.01)}),
        ("the assumed K", {"k": float(144_800 * np.exp(0.01))}),
        ("the prior on the proportion local", {"mean_local": float(1 / (1 + np.exp(-0.01) / 9))}),
    ],
)
def test_responses_are_those_of_a_refit(hawaii, default, assumption, change):
    table = pd.DataFrame(analyses.support(*default)["sensitivity"])
    rows = table[table["assumption"] == assumption]
    before, after = default[1].params, fitted(hawaii, **change)[1].params
    moved = [np.log(after[name] / before[name]) / 0.01 for name in rows["quantity"]]
    np.testing.assert_allclose(rows["response"], moved, atol=0.005)


def test_quarter_effects_gain_215_in_log_likelihood(hawaii, default):
    without = fitted(hawaii, quarter_effects=False)[1]
    assert without.nll - default[1].nll == pytest.approx(215, abs=0.5)


@pytest.mark.slow
def test_the_papers_model_is_not_identified(hawaii):
    problem, result = jax.device_get(_fit(traced(TwoCompartment(variant="paper")), hawaii))
    assert problem.data.has_catch.sum() - (hawaii.catch > 0).sum() == 9
    assert result.status == Status.NOT_IDENTIFIED
    known = problem.positions(), problem.box.movable, problem.standard_deviations, problem.start
    assert "t12" in diagnosis(result, *known)
    support = analyses.support(problem, result)["support"]
    assert dict(zip(support["quantity"], support["source"], strict=True)) == {
        **dict.fromkeys(["r", "t12", "t21"], "not determined"),
        **dict.fromkeys(["sigma_proc", "sigma_immigrant"], "on a bound"),
    }
