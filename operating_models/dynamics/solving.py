"""Small solvers that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

MAX_STEPS = 60
NEWTON_TOLERANCE = 1e-5

Tree = TypeVar("Tree")


def frozen(tree: Tree) -> Tree:
    """A copy through which no derivative passes."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def newton_solution(
    step: Callable[[Tree, Array, Array], Array], problem: Tree, start: Array
) -> Array:
    """Repeat Newton's `step(problem, x, count)` until it is small.

    That leaves an error of about NEWTON_TOLERANCE^2. The derivative is that of one step from the
    solution, which is the implicit one, and is compiled only where it is asked for.
    """
    arrays, rest = eqx.partition(problem, eqx.is_array)

    @jax.custom_jvp
    def solution(arrays: Tree, start: Array) -> Array:
        def repeat(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, _, count = carry
            new = step(eqx.combine(arrays, rest), x, count)
            moves = jnp.any(jnp.abs(new - x) > NEWTON_TOLERANCE * jnp.abs(new))
            return new, moves & (count < MAX_STEPS), count + 1

        first: tuple[Array, ...] = start, jnp.ones((), bool), jnp.zeros((), int)
        return jax.lax.while_loop(lambda carry: carry[1], repeat, first)[0]

    @solution.defjvp
    def change(primals: tuple[Tree, Array], tangents: tuple[Tree, Array]) -> tuple[Array, Array]:
        x = solution(*primals)

        def one_step(arrays: Tree) -> Array:
            return step(eqx.combine(arrays, rest), x, jnp.zeros((), int))

        return x, jax.jvp(one_step, primals[:1], tangents[:1])[1]

    return solution(arrays, start)


def falling_root(
    function: Callable[[Array], Array], start: ArrayLike, upper: ArrayLike, tolerance: float = 1e-7
) -> Array:
    """Where a function falls through zero in [0, upper], or the nearer end if it does not.

    Secant steps, with bisection when one leaves the bracket. The derivative is implicit.
    """
    limit = jax.lax.stop_gradient(jnp.asarray(upper, float))

    def search(function: Callable[[Array], Array], start: Array) -> Array:
        def moving(carry: tuple[Array, ...]) -> Array:
            x, last, *_, count = carry
            return (count == 0) | ((jnp.abs(x - last) > tolerance * x) & (count < MAX_STEPS))

        def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, last, last_value, low, high, count = carry
            value = function(x)
            low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
            secant = x - value * (x - last) / (value - last_value)
            secant = jnp.where(count == 0, x * jnp.where(value > 0, 1.5, 0.7), secant)
            guess = jnp.clip(secant, 0.0, limit)
            trusted = ((low < guess) & (guess < high)) | (jnp.abs(secant - x) <= tolerance * x)
            middle = (jnp.maximum(low, 0.0) + jnp.minimum(high, limit)) / 2
            return jnp.where(trusted, guess, middle), x, value, low, high, count + 1

        zero = jnp.zeros(())
        carry: tuple[Array, ...] = (
            start,
            zero,
            zero,
            zero - jnp.inf,
            zero + jnp.inf,
            jnp.zeros((), int),
        )
        return jax.lax.while_loop(moving, step, carry)[0]

    def divide(linear: Callable[[Array], Array], value: Array) -> Array:
        slope = linear(jnp.ones(()))
        return value / jnp.where(slope < 0, slope, -jnp.inf)

    root = jax.lax.custom_root(function, jnp.minimum(start, limit), search, divide)
    return jnp.where(root >= limit, upper, jnp.where(root > 0, root, 0.0))


def solve_dominant(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Solve a system with a dominant positive diagonal, which needs no pivoting.

    Gauss-Jordan elimination fuses under `vmap`, where a LAPACK call does not.
    """
    n = matrix.shape[0]

    def eliminate(i: Array, table: Array) -> Array:
        row = table[i] / jnp.maximum(table[i, i], 1e-6)
        return (table - jnp.outer(table[:, i], row)).at[i].set(row)

    table = jnp.concatenate([matrix, right], axis=1)
    return jax.lax.fori_loop(0, n, eliminate, table, unroll=4)[:, n:]


@jax.custom_jvp
def largest(values: Float[Array, "*rest n"]) -> Float[Array, "*rest"]:
    """The maximum along the last axis, for use where it is differentiated.

    `jnp.max` finds its derivative by testing for equality with the result. XLA may compute the
    two sides with different rounding, and the derivative is then NaN.
    """
    return jnp.max(values, axis=-1)


@largest.defjvp
def _change_in_largest(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (changes,) = primals, tangents
    is_peak = jax.nn.one_hot(jnp.argmax(values, axis=-1), values.shape[-1], dtype=bool)
    return largest(values), jnp.sum(jnp.where(is_peak, changes, 0.0), axis=-1)
