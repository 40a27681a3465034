"""Fit any likelihood: optimise it, measure the Hessian, and judge the result."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from estimators.estimator import Params
from estimators.inference import laplace, optimiser
from estimators.inference.laplace import Mode
from estimators.inference.linalg import invert, restricted
from estimators.inference.optimiser import Matrix, Search, Vector, select
from estimators.inference.problem import Problem
from estimators.inference.status import Status, judge, succeeded

# Relative errors of a Hessian from automatic differentiation, and from differenced gradients.
EXACT_PRECISION, PROBED_PRECISION = 1e-11, 2e-5


class Fit(eqx.Module):
    """The best point found, whatever the status. Vectors have the problem's working layout."""

    working: Vector
    params: Params
    mode: Mode | None
    nll: Array  # with constants and priors
    gradient: Vector
    hessian: Matrix
    covariance: Matrix  # zero for values on a bound or held; NaN off a minimum
    on_bound: Bool[Array, " free"]
    max_gradient: Array  # among the values that were free to move
    status: Array
    steps: Array

    @property
    def states(self) -> Any:
        """The states at the random effects' mode, or None."""
        return None if self.mode is None else self.mode.states


def fit(problem: Problem, warm: Fit | None = None) -> Fit:
    """Maximise the likelihood, with any random effects integrated out by Laplace.

    `warm` is an earlier fit of the same shapes to start from; one that failed is ignored.
    Works under `jit` and `vmap`, and never raises: failure is a status.
    """
    search, mode, steps = optimum(problem, warm, measure_last=True)
    likelihood, working = problem.likelihood, search.point
    hessian = search.hessian
    if _uses_newton(problem) and jax.eval_shape(lambda: _curvature(problem, working)) is not None:
        hessian = likelihood.hessian(problem, working)
    on_bound = problem.box.blocked(working, search.gradient)
    moving = problem.box.movable & ~on_bound
    gradient = jnp.where(moving, search.gradient, 0.0)
    inner = restricted(hessian, moving)
    covariance = jnp.where(moving[:, None] & moving[None, :], invert(inner), 0.0)
    params = problem.unpack(working)
    value = jnp.where(jnp.isfinite(search.value), search.value, jnp.nan)
    degenerate = likelihood.degenerate(params, None if mode is None else mode.states, problem.data)
    precision = EXACT_PRECISION if _uses_newton(problem) else PROBED_PRECISION
    return Fit(
        working=working,
        params=params,
        mode=mode,
        nll=value,
        gradient=search.gradient,
        hessian=hessian,
        covariance=covariance,
        on_bound=on_bound,
        max_gradient=jnp.max(jnp.abs(gradient)),
        status=judge(value, gradient, inner, covariance, on_bound, degenerate, precision),
        steps=steps,
    )


def optimum(
    problem: Problem, warm: Fit | None = None, *, measure_last: bool = False
) -> tuple[Search, Mode | None, Array]:
    """The optimiser's last state, the mode there and the count of evaluations, with no verdict."""
    box, size = problem.box, len(problem.start)
    latent = problem.latent_start(problem.start)
    hessian = None if _uses_newton(problem) else _curvature(problem, problem.start)
    hessian = jnp.full((size, size), jnp.nan, float) if hessian is None else hessian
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

    def without_hessian(working: Vector, mode: Any) -> tuple[Vector, dict[str, Array], Any]:
        value, gradient, mode = evaluate(problem, working, None if mode is None else mode.latent)
        return gradient, {"value": value}, mode

    max_steps = problem.likelihood.max_steps
    if _uses_newton(problem):
        return optimiser.minimise(with_hessian, optimiser.newton(box), box, start, None, max_steps)
    mode = None if latent is None else laplace.unsolved(problem, latent)
    method = optimiser.quasi_newton(box, hessian, measure_last=measure_last)
    return optimiser.minimise(without_hessian, method, box, start, mode, max_steps)


def evaluate(problem: Problem, working: Vector, latent: Any) -> tuple[Array, Vector, Mode | None]:
    """The objective, its gradient and the mode, searching for that from `latent`."""
    if latent is None:
        return *jax.value_and_grad(problem.joint)(working), None
    mode = laplace.find_mode(problem, working, latent)
    value = laplace.marginal(problem, working, mode)
    return value, laplace.marginal_gradient(problem, working, mode), mode


def unfitted(problem: Problem) -> Fit:
    """A failed fit of the right shapes: the first `warm` of a loop of refits."""
    shapes = eqx.filter_eval_shape(fit, problem)
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return eqx.tree_at(lambda result: result.status, empty, empty.status + int(Status.NON_FINITE))


def _uses_newton(problem: Problem) -> bool:
    return problem.likelihood.method == "newton" and not problem.has_latent


def _curvature(problem: Problem, working: Vector) -> Matrix | None:
    return problem.likelihood.curvature(problem, working)
