"""Small solvers that stay cheap under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

MAX_STEPS = 60
NEWTON_TOLERANCE, SECANT_TOLERANCE = 1e-5, 1e-7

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


class _Secant(NamedTuple):
    """A search for where a function falls through zero. A step that leaves the bracket bisects."""

    x: Array
    last: Array
    last_value: Array
    low: Array
    high: Array
    steps: Array

    @classmethod
    def at(cls, start: Array, steps: int = 0) -> "_Secant":
        zero = jnp.zeros(())
        return cls(start, zero, zero, zero - jnp.inf, zero + jnp.inf, jnp.asarray(steps, int))

    def is_moving(self, tolerance: float) -> Array:
        is_far = jnp.abs(self.x - self.last) > tolerance * self.x
        return (self.steps <= 0) | (is_far & (self.steps < MAX_STEPS))

    def after(self, value: Array, limit: Array, tolerance: float) -> "_Secant":
        """Given the function's value at `x`."""
        x, last, last_value, low, high, steps = self
        low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
        secant = x - value * (x - last) / (value - last_value)
        secant = jnp.where(steps == 0, x * jnp.where(value > 0, 1.5, 0.7), secant)
        guess = jnp.clip(secant, 0.0, limit)
        trusted = ((low < guess) & (guess < high)) | (jnp.abs(secant - x) <= tolerance * x)
        middle = (jnp.maximum(low, 0.0) + jnp.minimum(high, limit)) / 2
        return _Secant(jnp.where(trusted, guess, middle), x, value, low, high, steps + 1)


def falling_root(
    function: Callable[[Array], Array],
    start: ArrayLike,
    upper: ArrayLike,
    tolerance: float = SECANT_TOLERANCE,
) -> Array:
    """Where a function falls through zero in [0, upper], or the nearer end if it does not.

    The derivative is implicit. Unlike `jax.lax.custom_root`, this traces it only when asked.
    """
    upper = jnp.asarray(upper, float)
    first = jnp.minimum(start, upper)
    arrays, rest = eqx.partition(eqx.filter_closure_convert(function, first), eqx.is_array)

    @jax.custom_jvp
    def root(arrays: Tree, upper: Array, first: Array) -> Array:
        def step(search: _Secant) -> _Secant:
            return search.after(eqx.combine(arrays, rest)(search.x), upper, tolerance)

        x = jax.lax.while_loop(lambda at: at.is_moving(tolerance), step, _Secant.at(first)).x
        return jnp.where(x > 0, x, 0.0)

    @root.defjvp
    def change(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        x = root(*primals)
        return x, _shift(lambda arrays, x: eqx.combine(arrays, rest)(x), x, primals, tangents)

    return root(arrays, upper, first)


def peak(
    curves: Callable[[Array], Float[Array, " curve"]], start: ArrayLike, upper: ArrayLike
) -> tuple[Array, Float[Array, " curve"], Float[Array, " curve"]]:
    """Where the first of some curves is highest in [0, upper]; and all of them there, and at 0.

    One loop works out all three, so the curves are compiled once.
    """
    upper = jnp.asarray(upper, float)
    first = jnp.minimum(start, upper)
    converted = eqx.filter_closure_convert(curves, first)
    arrays, rest = eqx.partition(converted, eqx.is_array)

    def with_slopes(arrays: Tree, x: Array) -> tuple[Array, Array]:
        return jax.jvp(eqx.combine(arrays, rest), (x,), (jnp.ones(()),))

    @jax.custom_jvp
    def found(arrays: Tree, upper: Array, first: Array) -> tuple[Array, Array, Array]:
        def step(carry: tuple[_Secant, Array, Array]) -> tuple[_Secant, Array, Array]:
            search, _, at_zero = carry
            is_first = search.steps < 0
            values, slopes = with_slopes(arrays, jnp.where(is_first, 0.0, search.x))
            both = _Secant.at(first), search.after(slopes[0], upper, SECANT_TOLERANCE)
            search = jax.tree.map(functools.partial(jnp.where, is_first), *both)
            # The last step is so short that the tangent is exact.
            there = values + slopes * (search.x - search.last)
            return search, there, jnp.where(is_first, values, at_zero)

        blank = jnp.zeros(converted.out_struct.shape)  # type: ignore[attr-defined]
        search, there, at_zero = jax.lax.while_loop(
            lambda carry: carry[0].is_moving(SECANT_TOLERANCE),
            step,
            (_Secant.at(first, -1), blank, blank),
        )
        is_inside = search.x > 0
        return jnp.where(is_inside, search.x, 0.0), jnp.where(is_inside, there, at_zero), at_zero

    @found.defjvp
    def change(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        x = found(*primals)[0]
        shift = _shift(lambda arrays, x: with_slopes(arrays, x)[1][0], x, primals, tangents)

        def given(arrays: Tree, x: Array) -> tuple[Array, Array, Array]:
            return x, eqx.combine(arrays, rest)(x), eqx.combine(arrays, rest)(jnp.zeros(()))

        return jax.jvp(given, (primals[0], x), (tangents[0], shift))

    return found(arrays, upper, first)


def _shift(
    function: Callable[[Any, Array], Array],
    root: Array,
    primals: tuple[Any, ...],
    tangents: tuple[Any, ...],
) -> Array:
    """How a root moves with the function's arrays, or else with the upper end at which it rests."""
    _, slope = jax.jvp(lambda x: function(primals[0], x), (root,), (jnp.ones(()),))
    _, rise = jax.jvp(lambda arrays: function(arrays, root), primals[:1], tangents[:1])
    inside = -rise / jnp.where(slope < 0, slope, -jnp.inf)
    return jnp.where(root >= primals[1], tangents[1], jnp.where(root > 0, inside, 0.0))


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
