import equinox as eqx
import numpy as np

from estimators.diagnostics.innovations import innovations, marginal_precision
from estimators.inference.fitting import fit
from estimators.inference.problem import Problem
from tests.estimators.diagnostics.kalman import ObservedChain, kalman
from tests.estimators.toy_models import chain_data, record


def test_one_step_residuals_are_the_kalman_filters_innovations():
    values = chain_data()

    @eqx.filter_jit
    def program(observations):
        problem = Problem(ObservedChain(), observations)
        found = fit(problem)
        return found.params, marginal_precision(problem, found, np.flatnonzero(np.isfinite(values)))

    params, (residuals, precision) = program(record(values))
    expected = kalman(values, **{name: float(value) for name, value in params.items()})[0]
    found = innovations(np.asarray(residuals), np.asarray(precision))
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert np.abs(residuals - expected).max() > 0.3


def test_a_datum_that_nothing_predicts_has_no_residual():
    # Under a flat prior on a constant, the first datum only sets the level.
    values = np.array([3.0, 5.0, 1.0])
    found = innovations(values - values.mean(), np.eye(3) - 1 / 3)
    np.testing.assert_allclose(found, [np.nan, (5 - 3) / np.sqrt(2), (1 - 4) / np.sqrt(1.5)])
