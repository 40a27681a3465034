"""Fit any likelihood: optimise it, measure the Hessian, and judge the result."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from estimators.estimator import Likelihood, Params
from estimators.inference import first_order, laplace, linalg, optimiser, restarts
from estimators.inference.laplace import Mode
from estimators.inference.optimiser import Matrix, Search, Vector, select
from estimators.inference.problem import Problem
from estimators.inference.restarts import Effects
from estimators.inference.status import Status, judge, succeeded

# Relative errors of a Hessian from automatic differentiation, and from differenced gradients.
EXACT_PRECISION, PROBED_PRECISION = 1e-11, 2e-5


class Fit(eqx.Module):
    """The best point found, whatever the status. Vectors have the problem's working layout.

    The two matrices may be those of `riccati_hessian`, which `linalg.whole` writes out.
    """

    working: Vector
    params: Params
    effects: Effects | None
    nll: Array  # with constants and priors
    gradient: Vector
    hessian: Matrix
    covariance: Matrix  # zero for values on a bound or held; NaN off a minimum
    on_bound: Bool[Array, " free"]
    max_gradient: Array  # among the values that were free to move
    status: Array
    steps: Array

    @property
    def mode(self) -> Mode | None:
        """The random effects' mode, or None."""
        return None if self.effects is None else self.effects.mode

    @property
    def gauss_newton(self) -> ArrayLike:
        """Whether the exact determinant failed, and `nll` has the Gauss-Newton one."""
        return False if self.effects is None else self.effects.gauss_newton

    @property
    def at_pole(self) -> ArrayLike:
        """Whether the search ended where the random effects' mode splits or vanishes."""
        return False if self.effects is None else self.effects.at_pole

    @property
    def states(self) -> Any:
        """The states at the random effects' mode, or None."""
        return None if self.mode is None else self.mode.states


def fit(problem: Problem, warm: Fit | None = None) -> Fit:
    """Maximise the likelihood, with any random effects integrated out by Laplace.

    `warm` is an earlier fit of the same shapes to start from; one that failed is ignored.
    Works under `jit` and `vmap`, and never raises: failure is a status.
    """
    search, effects, steps = optimum(problem, warm, measure_last=True)
    likelihood, working = problem.likelihood, search.point
    hessian = search.hessian
    if _has_exact_hessian(problem) and not _steps_by_exact_hessian(problem):
        hessian = likelihood.hessian(problem, working)
    on_bound = problem.box.blocked(working, search.gradient)
    moving = problem.box.movable & ~on_bound
    gradient = jnp.where(moving, search.gradient, 0.0)
    covariance = linalg.covariance(hessian, moving)
    curvature = jnp.where(moving, hessian.diagonal(), 1.0)
    params = problem.unpack(working)
    value = jnp.where(jnp.isfinite(search.value), search.value, jnp.nan)
    states, at_pole = (None, False) if effects is None else (effects.mode.states, effects.at_pole)
    degenerate = likelihood.degenerate(params, states, problem.data)
    precision = EXACT_PRECISION if _has_exact_hessian(problem) else PROBED_PRECISION
    return Fit(
        working=working,
        params=params,
        effects=effects,
        nll=value,
        gradient=search.gradient,
        hessian=hessian,
        covariance=covariance,
        on_bound=on_bound,
        max_gradient=jnp.max(jnp.abs(gradient)),
        status=judge(
            value, gradient, curvature, covariance, on_bound, degenerate, at_pole, precision
        ),
        steps=steps,
    )


def optimum(
    problem: Problem, warm: Fit | None = None, *, measure_last: bool = False
) -> tuple[Search, Effects | None, Array]:
    """The optimiser's last state, the effects there and the count of evaluations. No verdict."""
    box = problem.box
    latent = own_latent = problem.latent_start(problem.start)
    is_quasi_newton = problem.likelihood.uses_trust_region and not _has_exact_hessian(problem)
    hessian = _curvature(problem, problem.start) if is_quasi_newton else None
    hessian = own_hessian = _unknown(problem)[0] if hessian is None else hessian
    start = problem.start
    if warm is not None:
        resumed = (
            problem.starting_at(warm.working).start,
            warm.hessian,
            None if warm.mode is None else warm.mode.latent,
        )
        start, hessian, latent = select(succeeded(warm.status), resumed, (start, hessian, latent))

    def with_hessian(working: Vector, _: None) -> tuple[Vector, dict[str, Array], None]:
        value, gradient = jax.value_and_grad(problem.joint)(working)
        hessian = _curvature(problem, working)
        if hessian is None:
            hessian = problem.likelihood.hessian(problem, working)
        return gradient, {"value": value, "hessian": hessian}, None

    def without_hessian(working: Vector, _: None) -> tuple[Vector, dict[str, Any], None]:
        value_and_grad = jax.value_and_grad(problem.joint)
        value, gradient = value_and_grad(working)
        return gradient, {"value": value, "value_and_grad": value_and_grad}, None

    max_steps = problem.likelihood.max_steps
    if is_quasi_newton:
        method = optimiser.quasi_newton(box, own_hessian, measure_last=measure_last)
    elif problem.likelihood.uses_trust_region:
        method = optimiser.newton(box, hessian)
        return optimiser.minimise(with_hessian, method, box, start, None, max_steps)
    else:
        chosen = first_order.method_of(problem.likelihood.optimiser)
        probes = measure_last and not _has_exact_hessian(problem)
        method = first_order.bounded(chosen, box, _unknown(problem)[0], measure_last=probes)
        max_steps *= chosen.steps
    first = hessian if is_quasi_newton else None
    if latent is None:
        return optimiser.minimise(without_hessian, method, box, start, None, max_steps, None, first)
    search, attempt, steps = optimiser.minimise(
        functools.partial(restarts.evaluate, problem),
        method,
        box,
        start,
        restarts.first(problem, start, latent),
        max_steps,
        functools.partial(restarts.following, problem, own_latent),
        first,
    )
    return search, restarts.last(problem, search, attempt), steps


def evaluate(problem: Problem, working: Vector, latent: Any) -> tuple[Array, Vector, Mode | None]:
    """The objective, its gradient and the mode, searching for that from `latent`."""
    if latent is None:
        return *jax.value_and_grad(problem.joint)(working), None
    found = laplace.marginal(problem, working, latent)
    return found.nll, found.gradient, found.mode


def unfitted(problem: Problem) -> Fit:
    """A failed fit of the right shapes: the first `warm` of a loop of refits."""
    vector, latent = jnp.zeros_like(problem.start), problem.latent_start(problem.start)
    (hessian, covariance), nothing = _unknown(problem), jnp.zeros((), float)
    return Fit(
        working=vector,
        params=problem.unpack(problem.start),
        effects=None if latent is None else restarts.first(problem, vector, latent).effects,
        nll=nothing,
        gradient=vector,
        hessian=hessian,
        covariance=covariance,
        on_bound=vector.astype(bool),
        max_gradient=nothing,
        status=jnp.asarray(int(Status.NON_FINITE), jnp.int32),
        steps=jnp.zeros((), jnp.int32),
    )


def _unknown(problem: Problem) -> tuple[Matrix, Matrix]:
    """A Hessian and a covariance of the likelihood's own form, filled with NaN."""
    likelihood, size = problem.likelihood, len(problem.start)
    if not _has_exact_hessian(problem) or type(likelihood).hessian is Likelihood.hessian:
        return (jnp.full((size, size), jnp.nan, float),) * 2
    hessian = jax.eval_shape(lambda: likelihood.hessian(problem, problem.start))
    shapes = hessian, jax.eval_shape(linalg.covariance, hessian, problem.box.movable)
    return jax.tree.map(
        lambda like: jnp.full(like.shape, jnp.nan if like.dtype.kind == "f" else 0, like.dtype),
        shapes,
    )


def _has_exact_hessian(problem: Problem) -> bool:
    return problem.likelihood.method == "newton" and not problem.has_latent


def _steps_by_exact_hessian(problem: Problem) -> bool:
    stand_in = jax.eval_shape(lambda: _curvature(problem, problem.start))
    return problem.likelihood.uses_trust_region and stand_in is None


def _curvature(problem: Problem, working: Vector) -> Matrix | None:
    return problem.likelihood.curvature(problem, working)
