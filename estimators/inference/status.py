"""How a fit ended, judged from its gradient and Hessian and not from the optimiser's word."""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from estimators.inference.linalg import times

STATIONARY = 1e-6  # g' H^-1 g: the optimum is within a thousandth of a standard error
NEARLY_STATIONARY = 1e-2  # close enough to say that a flat direction is the data's fault
WIDEST_SE = 10.0  # on the working scale, where 1 is a large change


class Status(enum.IntEnum):
    """Compiled programs carry the number, and outputs the lower-case name."""

    CONVERGED = 0
    AT_BOUND = 1
    NOT_IDENTIFIED = 2
    MAX_STEPS = 3
    NON_FINITE = 4
    DEGENERATE = 5


NAMES = tuple(status.name.lower() for status in Status)
SUCCEEDED = NAMES[: Status.AT_BOUND + 1]


def names(codes: ArrayLike) -> np.ndarray:
    """The names of an array of statuses."""
    return np.asarray(NAMES)[np.asarray(codes)]


def succeeded(code: Int[ArrayLike, "*fit"]) -> Bool[Array, "*fit"]:
    """Whether a fit is at a well-defined optimum, on a bound or not."""
    return jnp.asarray(code) <= int(Status.AT_BOUND)


def judge(
    value: Float[Array, ""],
    gradient: Float[Array, " free"],
    curvature: Float[Array, " free"],
    covariance: Float[Array, "free free"],
    on_bound: Bool[Array, " free"],
    degenerate: Bool[ArrayLike, ""],
    at_pole: Bool[ArrayLike, ""],
    precision: float,
) -> Int[Array, ""]:
    """The status of a point, with bound and inactive parameters already taken out.

    `curvature` is the Hessian's diagonal and `precision` its relative error: a ridge flatter than
    that cannot be told from a level one.
    """
    variance = covariance.diagonal()
    is_definite = jnp.all(jnp.isfinite(variance))
    distance = jnp.where(
        is_definite,
        jnp.sum(gradient * times(covariance, gradient)),
        jnp.sum(gradient**2 / jnp.maximum(jnp.abs(curvature), 1.0)),
    )
    is_flat = ~jnp.all((variance < WIDEST_SE**2) & (variance * curvature * precision < 1))
    verdicts = {
        Status.DEGENERATE: degenerate,
        Status.NON_FINITE: ~(jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))),
        Status.NOT_IDENTIFIED: (is_flat & (distance < NEARLY_STATIONARY))
        | (at_pole & ~(distance < STATIONARY)),
        Status.MAX_STEPS: ~(distance < STATIONARY),
        Status.AT_BOUND: jnp.any(on_bound),
    }
    code = jnp.asarray(int(Status.CONVERGED), jnp.int32)
    for status, applies in reversed(verdicts.items()):
        code = jnp.where(applies, int(status), code)
    return code
