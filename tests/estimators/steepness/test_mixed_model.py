import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from estimators.inference.fitting import evaluate, fit
from estimators.inference.problem import Problem
from estimators.inference.status import Status
from estimators.steepness import Steepness
from estimators.steepness.mixed import MixedModel

sample = eqx.filter_jit(Steepness().sample)


@pytest.fixture(scope="module")
def stocks():
    return sample(jax.random.key(0), {}, {"stocks": 3, "years": 24})[0]


@eqx.filter_jit
def marginal(problem, working):
    return evaluate(problem, working, problem.latent_start(working))[:2]


def each_stock(observations):
    for k in range(len(observations.stocks)):
        ssb, recruits, spr0 = (
            np.asarray(values)[:, k]
            for values in (observations.ssb, observations.recruits, observations.spr0)
        )
        seen = np.isfinite(ssb)
        yield k, ssb[seen], np.log(recruits * spr0 / ssb)[seen]


def posed(likelihood, observations):
    problem = eqx.filter_jit(Problem)(likelihood, observations)
    working = np.asarray(problem.start) + 0.05
    return problem, working, jax.device_get(problem.unpack(working))


@pytest.mark.parametrize("curve", ["ricker", "beverton_holt"])
def test_the_papers_mixed_models_are_linear_so_laplace_is_exact(stocks, curve):
    problem, working, params = posed(MixedModel(curve, "paper", ar1=True), stocks)
    expected = 0.0
    for k, ssb, log_ratio in each_stock(stocks):
        decline = (
            params["beta"][k] * ssb if curve == "ricker" else np.log1p(params["inverse_k"][k] * ssb)
        )
        lag = np.abs(np.arange(len(ssb))[:, None] - np.arange(len(ssb)))
        covariance = params["sd_log_slope"] ** 2 + params["sigma"][k] ** 2 * params["rho"][k] ** lag
        mean = params["mean_log_slope"] - decline
        expected -= stats.multivariate_normal.logpdf(log_ratio, mean, covariance)
    assert marginal(problem, working)[0] == pytest.approx(expected, rel=1e-10)


def test_beverton_holt_is_laplace_with_the_expected_information(stocks):
    problem, working, params = posed(MixedModel("beverton_holt"), stocks)
    laplace = exact = 0.0
    for k, ssb, log_ratio in each_stock(stocks):
        share, level, sigma = ssb / ssb.mean(), params["level"][k], params["sigma"][k]

        def curve(x, share=share, level=level):
            return -np.log(np.exp(-x) + (np.exp(-level) - np.exp(-x)) * share)

        def joint(x, log_ratio=log_ratio, sigma=sigma, curve=curve):
            prior = stats.norm.logpdf(x, params["mean_log_slope"], params["sd_log_slope"])
            return -prior - stats.norm.logpdf(log_ratio, curve(x), sigma).sum()

        ends = (level - np.log(1 + 1 / (share.max() - 1)) + 1e-6, 12.0)
        mode = optimize.minimize_scalar(joint, bounds=ends, options={"xatol": 1e-10}).x
        slopes = (curve(mode + 1e-5) - curve(mode - 1e-5)) / 2e-5
        information = np.sum(slopes**2) / sigma**2 + params["sd_log_slope"] ** -2
        laplace += joint(mode) + 0.5 * np.log(information / (2 * np.pi))
        exact -= np.log(integrate.quad(lambda x, f=joint: np.exp(-f(x)), *ends, epsabs=0)[0])
    value, gradient = marginal(problem, working)
    assert value == pytest.approx(laplace, abs=1e-6)
    assert value == pytest.approx(exact, abs=0.1 * 3)  # a tenth for each stock
    steps = 1e-5 * np.eye(len(working))
    differences = [
        (marginal(problem, working + step)[0] - marginal(problem, working - step)[0]) / 2e-5
        for step in steps
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-6)


def test_many_precise_stocks_give_back_the_distribution_that_they_were_drawn_from():
    observations, truths = sample(jax.random.key(1), {"sigma": 0.02}, {"stocks": 20})
    found = eqx.filter_jit(lambda o: fit(Problem(MixedModel("beverton_holt"), o)))(observations)
    steepness = np.asarray(truths["steepness_beverton_holt"])
    log_slopes = np.log(4 * steepness / (1 - steepness))
    assert found.status == Status.CONVERGED
    assert found.params["mean_log_slope"] == pytest.approx(log_slopes.mean(), abs=0.05)
    assert found.params["sd_log_slope"] == pytest.approx(log_slopes.std(), abs=0.08)
    np.testing.assert_allclose(1 / (1 + 4 * np.exp(-found.states[:, 0])), steepness, atol=0.04)
