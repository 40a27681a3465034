"""LAPACK's factorisations, in a form that is safe under `vmap` on a CPU.

There jaxlib 0.10 spreads a large batch of matrices over XLA's threads, and waits for them on one of
those same threads. With a device on every core all of them can be waiting, and the run hangs.
So matrices go to LAPACK one at a time.
"""

import functools
from collections.abc import Callable

import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array


def _one_at_a_time(function: Callable[..., Array]) -> Callable[..., Array]:
    @jax.custom_jvp
    def looped(*arrays: Array) -> Array:
        return jax.lax.platform_dependent(*arrays, cpu=sequential_vmap(function), default=function)

    looped.defjvp(functools.partial(jax.jvp, function))

    return looped


@_one_at_a_time
def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, or NaN unless it is positive definite."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@_one_at_a_time
def solve_factored(root: Array, right: Array) -> Array:
    """Solve a system, given its matrix's lower factor."""
    return jax.scipy.linalg.cho_solve((root, True), right)
