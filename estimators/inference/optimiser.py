"""Bounded trust-region methods, as Optax transformations, and the loop that steps every fit.

Each update costs one evaluation of the objective, whether it tries a step, backs off from a bad
one or probes the Hessian. The objective is thus compiled once, and the lanes of a batch do the
same work in every iteration. Optax is imported only when a fit is traced, which a run whose
programs are in the cache never does.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from estimators.inference.linalg import largest, plus_diagonal, restricted, solve, times

if TYPE_CHECKING:
    import optax

Vector = Float[Array, " free"]
Matrix = Float[Array, "free free"]
Tree = TypeVar("Tree")

TOLERANCE = 1e-11  # on the fall in the objective that the next step promises
PROBE = 1e-5  # finite-difference step on exact gradients
FIRST_RADIUS, LARGEST_RADIUS = 1.0, 4.0
# Names a loop whose length differs much between fits, so that a wide batch lets them part there.
UNEVEN = "uneven"


class Box(NamedTuple):
    """Where the working values may go."""

    lower: Vector
    upper: Vector
    movable: Bool[Array, " free"]

    def blocked(self, point: Vector, gradient: Vector) -> Bool[Array, " free"]:
        """Which values rest on a bound that the gradient pushes them against."""
        at_lower = (point <= self.lower) & (gradient >= 0)
        return self.movable & (at_lower | ((point >= self.upper) & (gradient <= 0)))


class Search(NamedTuple):
    """The optimiser's state: the best point so far, and what is known around it."""

    point: Vector
    value: Array
    gradient: Vector
    hessian: Matrix
    radius: Array
    damping: Array
    probed: Array  # columns of the Hessian measured at this point; quasi-Newton only
    probing: Array
    improved: Array  # whether the last evaluation became the best point
    done: Array
    own: Any = None  # whatever else a method carries


class _Progress(NamedTuple):
    point: Vector  # the next to evaluate
    state: Any  # a Search
    extra: Any
    evaluations: Array
    limit: Array


def transformation(
    init: Callable[[Vector], Search], update: Callable[..., tuple[Vector, Search]]
) -> "optax.GradientTransformationExtraArgs":
    """A method in Optax's form. Its `update` must ignore the keywords that it has no use for."""
    import optax

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def newton(box: Box, unknown: Matrix) -> "optax.GradientTransformationExtraArgs":
    """Newton's method. `update` takes the `value` and a `hessian`, exact or not.

    `unknown` has the form of one, and is NaN.
    """

    def update(
        gradient: Vector, state: Search, point: Vector, *, value: Array, hessian: Matrix, **_: Any
    ) -> tuple[Vector, Search]:
        value = jnp.where(jnp.isfinite(largest(hessian)), value, jnp.nan)
        state = _weigh(state, point, value, gradient)
        state = state._replace(hessian=select(state.improved, hessian, state.hessian))
        target, promise, damping = _trust_step(state, box)
        return target - point, state._replace(damping=damping, done=~(promise > TOLERANCE))

    return transformation(functools.partial(first_state, unknown), update)


def quasi_newton(
    box: Box, hessian: Matrix, *, measure_last: bool = True
) -> "optax.GradientTransformationExtraArgs":
    """BFGS between Hessians that are measured by differencing gradients.

    It measures one at the start, unless `hessian` is finite, and with `measure_last` one at the
    end, carrying on if that shows the end to be false. `update` takes the `value`.
    """
    size = len(box.lower)

    def update(
        gradient: Vector, state: Search, point: Vector, *, value: Array, **_: Any
    ) -> tuple[Vector, Search]:
        stepped = _weigh(state, point, value, gradient)
        stepped = stepped._replace(
            hessian=_bfgs(state, point, gradient, stepped.improved & jnp.isfinite(state.value)),
            probed=jnp.where(stepped.improved, 0, state.probed),
        )
        was_probing = state.probing
        state = select(was_probing, record_probe(state, point, gradient), stepped)
        target, promise, damping = _trust_step(state, box)
        is_measured = state.probed == size
        # Rounding in a measured Hessian must not restart a search that had ended.
        has_ended = ~(promise > jnp.where(was_probing, 100 * TOLERANCE, TOLERANCE))
        is_unknown = ~jnp.all(jnp.isfinite(state.hessian))
        probing = ~is_measured & (was_probing | is_unknown | (has_ended & measure_last))
        probing &= jnp.isfinite(state.value)
        probe = next_probe(state, box)
        state = state._replace(damping=damping, probing=probing, done=has_ended & ~probing)
        return jnp.where(probing, probe, target) - point, state

    return transformation(functools.partial(first_state, hessian), update)


def minimise(
    evaluate: Callable[[Vector, Tree], tuple[Vector, dict[str, Any], Tree]],
    optimiser: "optax.GradientTransformationExtraArgs",
    box: Box,
    start: Vector,
    extra: Tree,
    max_steps: int,
    again: Callable[[Search, Tree, Array], tuple[Array, Vector, Tree]] | None = None,
    hessian: Matrix | None = None,
) -> tuple[Search, Tree, Array]:
    """Run an optimiser to its end. Returns its `Search`, the best point's `extra` and the count.

    `evaluate(point, extra)` gives the gradient, the update's keyword arguments and a new `extra`.
    It is always handed the `extra` of the best point, which is how it can warm-start.
    `again(state, extra, has_ended)` says whether to start afresh, from where, and with what.
    `hessian` stands in for the optimiser's own at the first start, and not at those.
    """
    import optax

    def has_ended(progress: _Progress) -> Array:
        return progress.state.done | (
            (progress.evaluations >= progress.limit) & ~progress.state.probing
        )

    def step(progress: _Progress) -> _Progress:
        gradient, known, new_extra = evaluate(progress.point, progress.extra)
        known["is_last"] = progress.evaluations + 1 >= progress.limit
        state: Any
        updates, state = optimiser.update(gradient, progress.state, progress.point, **known)
        point = jnp.asarray(optax.apply_updates(progress.point, updates))
        # Rounding in that sum must not leave a value just short of its bound, or past it.
        point = jnp.where(point < box.lower + 1e-12, box.lower, point)
        point = jnp.where(point > box.upper - 1e-12, box.upper, point)
        extra = select(state.improved, new_extra, progress.extra)
        progress = _Progress(point, state, extra, progress.evaluations + 1, progress.limit)
        if again is None:
            return progress
        restarts, point, extra = again(progress.state, extra, has_ended(progress))
        return select(restarts, first(point, extra, progress.evaluations), progress)

    def first(point: Vector, extra: Tree, count: Array) -> _Progress:
        return _Progress(point, optimiser.init(point), extra, count, count + max_steps)

    begun = first(start, extra, jnp.zeros((), jnp.int32))
    if hessian is not None:
        begun = begun._replace(state=begun.state._replace(hessian=hessian))
    with jax.named_scope(UNEVEN):
        last = jax.lax.while_loop(lambda progress: ~has_ended(progress), step, begun)
    return last.state, last.extra, last.evaluations


def select(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def no_worse(value: Array, best: Array) -> Array:
    """Whether `value` is finite and, but for rounding, at most `best`."""
    return jnp.isfinite(value) & (value <= best + 1e-12 * (10 + jnp.abs(value)))


def first_state(hessian: Matrix, point: Vector) -> Search:
    """Before any evaluation."""
    size, no = len(point), jnp.asarray(False)
    return Search(
        point=point,
        value=jnp.asarray(jnp.inf, float),
        gradient=jnp.full(size, jnp.nan, float),
        hessian=hessian,
        radius=jnp.asarray(FIRST_RADIUS, float),
        damping=jnp.zeros(()),
        probed=jnp.zeros((), jnp.int32),
        probing=no,
        improved=no,
        done=no,
    )


def _weigh(state: Search, point: Vector, value: Array, gradient: Vector) -> Search:
    """Keep the better of the two points, and resize the trust region by how the step did."""
    improved = no_worse(value, state.value) & jnp.all(jnp.isfinite(gradient))
    step = point - state.point
    length = jnp.max(jnp.abs(step))
    expected = -jnp.sum(step * (state.gradient + 0.5 * times(state.hessian, step)))
    gained = state.value - value
    grown = jnp.clip(2 * length, state.radius, LARGEST_RADIUS)
    radius = jnp.where(gained > 0.6 * expected, grown, state.radius)
    radius = jnp.where(gained < 0.1 * expected - 1e-9, 0.5 * length, radius)
    return state._replace(
        point=jnp.where(improved, point, state.point),
        value=jnp.where(improved, value, state.value),
        gradient=jnp.where(improved, gradient, state.gradient),
        radius=jnp.where(improved, radius, 0.25 * length),
        improved=improved,
    )


def _trust_step(state: Search, box: Box) -> tuple[Vector, Array, Array]:
    """The next point, the fall that it promises, and the damping that it needed."""
    point = state.point
    gradient = jnp.where(box.movable, state.gradient, 0.0)
    hessian = restricted(state.hessian, box.movable)
    smallest = jnp.maximum(1e-7 * largest(hessian) + 1e-10, 0.1 * state.damping)
    is_posed = jnp.isfinite(smallest + jnp.sum(gradient))

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        target, pinned, damping, _, count = carry
        fixed = jnp.where(pinned, target - point, 0.0)
        slope = jnp.where(pinned, 0.0, gradient + times(hessian, fixed))
        step = -solve(plus_diagonal(restricted(hessian, ~pinned), damping), slope)
        excess = jnp.max(jnp.abs(step)) / state.radius
        # The step's Rayleigh quotient tells how much more damping brings it within the radius.
        quotient = -jnp.sum(slope * step) / jnp.sum(step * step)
        shortening = damping + quotient * (1.1 * excess - 1)
        more = jnp.where(jnp.isnan(excess), jnp.maximum(5 * damping, smallest), shortening)
        fits = excess <= 1
        crosses = fits & ~pinned & ((point + step < box.lower) | (point + step > box.upper))
        reached = jnp.clip(point + step, box.lower, box.upper)
        target = jnp.where(pinned | ~fits, target, reached)
        settled = fits & ~jnp.any(crosses)
        return target, pinned | crosses, jnp.where(fits, damping, more), settled, count + 1

    pinned = ~box.movable | box.blocked(point, gradient)
    first: tuple[Array, ...] = (point, pinned, jnp.zeros(()), ~is_posed, jnp.zeros((), jnp.int32))
    target, _, damping, _, _ = jax.lax.while_loop(lambda c: ~c[3] & (c[4] < 40), refine, first)
    return target, jnp.abs(jnp.sum(gradient * (target - point))), damping


def next_probe(state: Search, box: Box) -> Vector:
    """Where to take the gradient that measures the Hessian's next column."""
    inward = jnp.where(state.point + PROBE > box.upper, -PROBE, PROBE)
    return state.point + jnp.where(jnp.arange(len(inward)) == state.probed, inward, 0.0)


def record_probe(state: Search, point: Vector, gradient: Vector) -> Search:
    """The state with that column."""
    size = len(point)
    column = (gradient - state.gradient) / jnp.sum(point - state.point)
    hessian = jnp.where((jnp.arange(size) == state.probed)[None, :], column[:, None], state.hessian)
    hessian = jnp.where(state.probed + 1 == size, 0.5 * (hessian + hessian.T), hessian)
    return state._replace(hessian=hessian, probed=state.probed + 1, improved=jnp.asarray(False))


def _bfgs(state: Search, point: Vector, gradient: Vector, accepted: Array) -> Matrix:
    """Powell's damped update, of the Hessian made positive along the step."""
    step, change = point - state.point, gradient - state.gradient
    hessian = state.hessian
    is_convex = jnp.sum(step * times(hessian, step)) > 0
    hessian = hessian + jnp.where(is_convex, 0.0, state.damping) * jnp.eye(len(step))
    predicted = times(hessian, step)
    expected, seen = jnp.sum(step * predicted), jnp.sum(step * change)
    trust = jnp.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1.0)
    change = trust * change + (1 - trust) * predicted
    hessian = hessian - jnp.outer(predicted, predicted) / expected
    hessian = hessian + jnp.outer(change, change) / jnp.sum(step * change)
    return jnp.where(accepted & jnp.all(jnp.isfinite(hessian)), hessian, state.hessian)
