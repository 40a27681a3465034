import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from estimators.inference import optimiser
from estimators.inference.fitting import fit
from estimators.inference.problem import Problem
from estimators.inference.status import Status
from estimators.inference.uncertainty import estimates, flat_parameters
from estimators.parameters import Linear, Parameter, Prior
from operating_models.errors import InputError
from tests.estimators.toy_models import NormalSample, record

VALUES = np.random.default_rng(0).normal(3.0, 2.0, 30)
DEVIANCE = stats.chi2.ppf(0.95, 1)


@eqx.filter_jit
def fitted(model, observations):
    problem = Problem(model, observations)
    result = fit(problem)
    return result, estimates(problem, result)


def test_normal_sample_has_its_closed_form():
    result, found = fitted(NormalSample(), record(VALUES))
    mean, sd, n = VALUES.mean(), VALUES.std(), len(VALUES)
    assert result.status == Status.CONVERGED
    assert result.nll == pytest.approx(-stats.norm.logpdf(VALUES, mean, sd).sum())
    assert found["mean"].se == pytest.approx(sd / np.sqrt(n))
    assert found["sd"].upper == pytest.approx(sd * np.exp(np.sqrt(DEVIANCE / (2 * n))))
    reach = sd * np.sqrt(np.expm1(DEVIANCE / n))  # of the profile
    assert (found["mean"].lower, found["mean"].upper) == pytest.approx((mean - reach, mean + reach))


def test_an_estimate_on_its_bound_has_a_one_sided_interval_and_no_standard_error():
    values = VALUES - VALUES.mean() - 0.2
    result, found = fitted(NormalSample(), record(values))
    mean = found["mean"]
    assert result.status == Status.AT_BOUND
    assert (mean.quantity.value, mean.lower, mean.bound) == (0, 0, -1)
    assert np.isnan(mean.se)
    deviance = len(values) * np.log(np.mean((values - mean.upper) ** 2) / np.mean(values**2))
    assert deviance == pytest.approx(DEVIANCE, rel=1e-4)


def test_no_data_gives_a_status_that_is_not_success():
    result, _ = fitted(NormalSample(), record(np.full_like(VALUES, np.nan)))
    assert result.status == Status.NOT_IDENTIFIED


def test_overflow_is_non_finite():
    result, found = fitted(NormalSample(), record(VALUES * 1e200))
    assert result.status == Status.NON_FINITE
    assert np.isnan(found["sd"].quantity.value)


def test_a_ridge_is_not_identified_and_its_parameters_are_named():
    problem = eqx.filter_jit(Problem)(NormalSample(shift=None), record(VALUES))
    result = eqx.filter_jit(fit)(problem)
    assert result.status == Status.NOT_IDENTIFIED
    assert flat_parameters(result, problem.positions(), problem.box.movable) == ["mean", "shift"]


def test_a_search_cut_short_is_max_steps():
    class Hasty(NormalSample):
        max_steps = 2

    result = jax.jit(lambda: fit(Problem(Hasty(), record(VALUES + 50))))()
    assert result.status == Status.MAX_STEPS


def test_a_normal_prior_gives_the_conjugate_posterior():
    model = NormalSample(sd=2.0, mean=Prior("Normal", (1.0, 0.5)))
    _, found = fitted(model, record(VALUES))
    precision = len(VALUES) / 4 + 4
    assert found["mean"].quantity.value == pytest.approx((VALUES.sum() / 4 + 4) / precision)
    assert found["mean"].se == pytest.approx(precision**-0.5)
    assert found["sd"].se == 0


def test_a_lognormal_prior_alone_peaks_at_its_median():
    model = NormalSample(mean=1.0, sd=Prior("LogNormal", (np.log(0.3), 0.8)))
    _, found = fitted(model, record([np.nan]))
    assert found["sd"].quantity.value == pytest.approx(0.3)
    assert found["sd"].se == pytest.approx(0.3 * 0.8)


def test_a_wide_logit_normal_prior_alone_peaks_at_its_median():
    class Share(NormalSample):
        def parameters(self, data):
            return super().parameters(data) | {"mean": Parameter(0.5, Linear(), 0.0, 1.0)}

    model = Share(sd=1.0, mean=Prior("LogitNormal", (1.9, 1.89)))
    result = jax.jit(lambda: fit(Problem(model, record([np.nan]))))()
    assert result.params["mean"] == pytest.approx(1 / (1 + np.exp(-1.9)))


@pytest.mark.parametrize("arguments", [("Normel", (0.0, 1.0)), ("Beta", (-1.0, 2.0))])
def test_a_bad_prior_is_refused(arguments):
    with pytest.raises(InputError, match=arguments[0]):
        Prior(*arguments)


@pytest.mark.parametrize("method", ["newton", "quasi_newton"])
def test_bounded_rosenbrock_from_a_batch_of_starts_equals_scipy(method):
    upper = np.array([0.8, 2.0, 2.0])
    box = optimiser.Box(np.full(3, -2.0), upper, np.ones(3, bool))

    def rosenbrock(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def evaluate(x, _):
        hessian = {"hessian": jax.hessian(rosenbrock)(x)} if method == "newton" else {}
        return jax.grad(rosenbrock)(x), {"value": rosenbrock(x), **hessian}, None

    def minimise(start):
        transformation = getattr(optimiser, method)(box, jnp.full((3, 3), jnp.nan, float))
        return optimiser.minimise(evaluate, transformation, box, start, None, 300)[0].point

    starts = np.random.default_rng(0).uniform(-2, upper, (40, 3))
    bounds = optimize.Bounds(-2, upper)
    best = optimize.minimize(
        optimize.rosen, np.zeros(3), jac=optimize.rosen_der, bounds=bounds, tol=1e-15
    )
    points = jax.jit(jax.vmap(minimise))(starts)
    np.testing.assert_allclose(points, np.broadcast_to(best.x, points.shape), atol=1e-5)
