"""Stock-recruit curves, Baranov's equation and the small solvers, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from operating_models.dynamics import baranov, recruitment
from operating_models.dynamics.solving import falling_root, peak, solve_dominant

CURVES = ["beverton_holt", "ricker"]


@pytest.mark.parametrize("curve", CURVES)
def test_both_curves_have_the_slope_that_steepness_stands_for(curve):
    at = jax.jit(jax.value_and_grad(lambda d: recruitment.relative_recruits(curve, d, 0.75)))
    np.testing.assert_allclose(at(0.0), (0, 12))
    assert at(1.0)[0] == pytest.approx(1)


def test_each_curves_own_steepness_is_its_height_at_a_fifth():
    assert recruitment.beverton_holt(0.2, 0.75) == pytest.approx(0.75)
    assert recruitment.ricker(0.2, 0.75) == pytest.approx(recruitment.ricker_steepness_of(12.0))
    assert recruitment.steepness_of(12.0) == pytest.approx(0.75)
    assert recruitment.steepness_of(recruitment.compensation_of(1.0)) == 1
    assert recruitment.beverton_holt(0.0, 1.0) == 0


@pytest.mark.parametrize("curve", CURVES)
def test_equilibrium_recruits_replace_themselves(curve):
    recruits = recruitment.equilibrium_recruits(curve, 0.3, 0.75)
    assert recruitment.relative_recruits(curve, 0.3 * recruits, 0.75) == pytest.approx(recruits)
    assert recruitment.equilibrium_recruits(curve, 1 / 13, 0.75) < 0


def test_deviates_are_stationary_with_the_stated_correlation():
    # The series is linear in its draws, so unit draws give its covariance exactly.
    loadings = np.asarray(recruitment.autocorrelated(jnp.eye(6), 0.6))
    lags = np.abs(np.subtract.outer(range(6), range(6)))
    np.testing.assert_allclose(loadings @ loadings.T, 0.6**lags)


def test_survivorship_is_the_fixed_point_of_ageing():
    z = np.array([0.9, 0.5, 0.3, 0.4])
    numbers = np.asarray(baranov.survivorship(z))
    np.testing.assert_allclose(baranov.aged(numbers * np.exp(-z), 1.0), numbers)
    assert np.sum(baranov.baranov_catch(numbers, z, z)) == pytest.approx(1)  # every recruit dies


@jax.jit
def cube_root(value):
    return jax.value_and_grad(lambda v: falling_root(lambda x: v - x**3, 0.5, 4.0))(value)


@pytest.mark.parametrize(
    ("value", "expected"),
    [(8.0, (2, 1 / 12)), (1e-3, (0.1, 100 / 3)), (-1.0, (0, 0)), (99.0, (4, 0))],
)
def test_a_root_and_its_derivative_or_else_the_nearer_end(value, expected):
    np.testing.assert_allclose(cube_root(value), expected, rtol=1e-9, atol=1e-12)


@jax.jit
def schaefer(r, most):
    """FMSY, MSY, BMSY and B0, when yield is F B and B is 8 (r - F), with their slopes."""

    def points(r, most):
        f, there, at_zero = peak(lambda f: 8 * (r - f) * jnp.stack([f, 1.0]), 0.3, most)
        return jnp.stack([f, *there, at_zero[1]])

    return points(r, most), *jax.jacrev(points, (0, 1))(r, most), jax.hessian(points)(r, most)


@pytest.mark.parametrize(
    ("r", "most", "expected"),
    [
        (1.4, 3.0, [(0.7, 3.92, 5.6, 11.2), (0.5, 5.6, 4, 8), (0, 0, 0, 0), (0, 4, 0, 0)]),
        (1.4, 0.2, [(0.2, 1.92, 9.6, 11.2), (0, 1.6, 8, 8), (1, 8, -8, 0), (0, 0, 0, 0)]),
        (-1.0, 3.0, [(0, 0, -8, -8), (0, 0, 8, 8), (0, 0, 0, 0), (0, 0, 0, 0)]),
    ],
)
def test_a_peak_and_its_derivatives_or_else_the_nearer_end(r, most, expected):
    np.testing.assert_allclose(schaefer(r, most), expected, rtol=1e-12, atol=1e-12)


def test_a_peak_is_exact_on_a_curve_that_no_step_lands_on():
    f, there, _ = peak(lambda f: jnp.exp(-f / 0.37) * jnp.stack([f, 1.0]), 0.1, 3.0)
    np.testing.assert_allclose([f, *there], [0.37, 0.37 / np.e, 1 / np.e], rtol=1e-10)


def test_elimination_solves_a_dominant_system():
    matrix, right = np.eye(5) - np.arange(25).reshape(5, 5) / 200, np.arange(10.0).reshape(5, 2)
    np.testing.assert_allclose(solve_dominant(matrix, right), np.linalg.solve(matrix, right))
