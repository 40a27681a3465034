"""From a TAC or an effort limit to fishing mortality, for any stock.

The search runs with derivatives off. One last Newton step is taken with them on, which gives
the implicit derivative of the solution in forward and in reverse mode.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from operating_models.equations.solving import solve_dominant
from operating_models.errors import InputError
from operating_models.stock import FleetF, Stock

MAX_STEPS = 30
FREE_STEPS = 6  # after these, the pooled search takes only steps that cannot overshoot
NOTHING = 1e-60  # tonnes; a smaller catch is none
EVERYTHING = 1e30  # tonnes; a larger TAC is no different


class Controls(eqx.Module):
    """One year's limits on the fleets. Each fleet keeps the seasonal pattern of `recent_f`.

    A scalar `tac` is pooled: the fleets under it also keep their shares of F. With both a TAC and
    an effort, `by_effort` says which fleets follow the effort. The TAC is for the whole year, so
    the catch of locked seasons counts against it.
    """

    tac: ArrayLike | None = None  # tonnes: one pooled, or one for each fleet
    effort: ArrayLike | None = None  # multiple of recent effort: one for all, or one for each fleet
    by_effort: tuple[bool, ...] = eqx.field(static=True, default=())
    locked_f: FleetF | None = None  # only the first `locked_seasons` rows are read
    locked_seasons: ArrayLike = 0

    def __check_init__(self) -> None:
        if self.tac is None and self.effort is None:
            raise InputError("Controls needs a tac, an effort, or both.")
        if self.tac is not None and self.effort is not None and not self.by_effort:
            raise InputError("With both a tac and an effort, by_effort must mark each fleet.")


def fishing_mortality(
    stock: Stock, state: PyTree, year: ArrayLike, controls: Controls, noise: PyTree
) -> FleetF:
    """The F that obeys the controls, with `overall_f` at most `max_f`.

    Where TACs for each fleet cannot all be taken, every fleet takes the same share of its own.
    """
    recent = stock.recent_f
    n_seasons, n_fleets = recent.shape
    by_effort = np.full((1, n_fleets), controls.tac is None)
    if controls.tac is not None and controls.effort is not None:
        by_effort = np.array([controls.by_effort])

    fixed = jnp.zeros_like(recent)
    room = jnp.asarray(stock.max_f, float)
    locked: Array | np.ndarray = np.zeros((n_seasons, 1), bool)
    if controls.locked_f is not None:
        locked = jnp.arange(n_seasons)[:, None] < controls.locked_seasons
        fixed = jnp.where(locked, controls.locked_f, 0.0)
        room = jnp.maximum(room - stock.overall_f(year, fixed), 0.0)

    if controls.effort is not None:
        effort = jnp.clip(jnp.broadcast_to(controls.effort, (1, n_fleets)), 0.0, EVERYTHING)
        wanted = jnp.where(by_effort & ~locked, effort * stock.f_per_effort(year) * recent, 0.0)
        size = stock.overall_f(year, wanted)
        fixed += wanted * _share_allowed(size, room)
        room = jnp.maximum(room - size, 0.0)
    if controls.tac is None:
        return fixed

    free = ~by_effort & ~locked
    tac = jnp.minimum(jnp.asarray(controls.tac, float), EVERYTHING)
    pattern = jnp.where(free, recent, 0.0)
    quota = _Quota(stock, state, year, noise, tac, fixed, pattern, free, ~by_effort & locked, room)
    return quota.f(_by_fleet(quota) if tac.ndim else _pooled(quota))


class _Quota(eqx.Module):
    """The problem: which multiple of `pattern`, on top of `fixed`, takes the TAC?"""

    stock: Stock
    state: PyTree
    year: ArrayLike
    noise: PyTree
    tac: Array
    fixed: FleetF
    pattern: FleetF
    free: Bool[ArrayLike, "season fleet"]  # catch that the multiple decides
    spent: Bool[ArrayLike, "season fleet"]  # catch already counted against the TAC
    room: Array  # the overall F that is left under `max_f`

    def f(self, multiple: Array) -> FleetF:
        return self.fixed + jnp.reshape(multiple, (1, -1)) * self.pattern

    def size(self, multiple: Array) -> Array:
        return self.stock.overall_f(self.year, jnp.reshape(multiple, (1, -1)) * self.pattern)

    def catch_and_target(self, multiple: Array) -> tuple[Array, Array]:
        catch = self.stock.catch_at(self.state, self.year, self.f(multiple), self.noise)
        axis = 0 if self.tac.ndim else None
        left = self.tac - jnp.sum(jnp.where(self.spent, catch, 0.0), axis)
        return jnp.sum(jnp.where(self.free, catch, 0.0), axis), jnp.where(left < 0, 0.0, left)

    def frozen(self) -> "_Quota":
        arrays, rest = eqx.partition(self, eqx.is_inexact_array)
        return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def _pooled(quota: _Quota) -> Array:
    """Newton's method on 1 / catch against 1 / F, which Baranov's equation makes almost linear."""
    size = quota.size(jnp.ones(()))
    ceiling = quota.room / jnp.where(size > 0, size, 1.0)
    frozen, top = quota.frozen(), jax.lax.stop_gradient(ceiling)

    def newton(quota: _Quota, ceiling: Array, x: Array, cautious: ArrayLike) -> Array:
        catch, gain, target = jax.jvp(quota.catch_and_target, (x,), (x,), has_aux=True)
        present = catch > NOTHING
        catch = jnp.where(present, catch, 1.0)
        elasticity = jnp.clip(jax.lax.stop_gradient(gain / catch), 1e-6, 1.0)
        above, below = x * elasticity * target, catch - (1 - elasticity) * target
        reachable = present & (above < ceiling * below)
        step = jnp.where(
            reachable, above / jnp.where(reachable, below, 1.0), ceiling * jnp.sign(target)
        )
        # Catch is concave in F, so its tangent never passes the solution.
        tangent = jnp.clip(x * (1 + (target / catch - 1) / elasticity), 0.0, ceiling)
        return jnp.where(cautious & present, tangent, step)

    def step(x: Array, count: Array) -> Array:
        return jnp.maximum(newton(frozen, top, x, count >= FREE_STEPS), 1e-12)

    return newton(quota, ceiling, _settle(step, jnp.clip(top, 1e-12, 1.0), 1e-3), False)


def _by_fleet(quota: _Quota) -> Array:
    """Newton's method on log catches against log multiples, rationed at the ceiling."""
    frozen = quota.frozen()

    def newton(quota: _Quota, x: Array) -> tuple[Array, Array]:
        catch, target = quota.catch_and_target(x)
        active = (catch > NOTHING) & (target > NOTHING) & (quota.room > 0)
        catch, target = jnp.where(active, catch, 1.0), jnp.where(active, target, 1.0)
        slopes, _ = jax.jacfwd(frozen.catch_and_target, has_aux=True)(x)
        elasticity = jax.lax.stop_gradient(slopes * x[None, :] / catch[:, None])
        elasticity = jnp.where(jnp.outer(active, active), elasticity, jnp.eye(x.size))
        changes = jnp.stack([jnp.log(target) - jnp.log(catch), active], axis=1)
        to_target, to_share = solve_dominant(elasticity, changes).T

        size = jnp.where(active.any(), quota.size(x * active), 1.0)
        weights = jax.lax.stop_gradient(jax.grad(frozen.size)(x * active) * x / size)
        headroom = jnp.log(jnp.where(active.any(), quota.room, 1.0) / size)
        log_share = (headroom - weights @ to_target) / jnp.maximum(weights @ to_share, 1e-6)
        change = jnp.clip(to_target + jnp.minimum(log_share, 0.0) * to_share, -20.0, 5.0)
        x = jnp.where(active, x * jnp.exp(change), 0.0)
        return x * _share_allowed(quota.size(x), quota.room * (1 + 1e-12)), active

    def step(x: Array, count: Array) -> Array:
        x, active = newton(frozen, x)
        return jnp.where(active, x, 1e-20)

    start = jnp.ones_like(frozen.tac)
    return newton(quota, _settle(step, start, 1e-3))[0]


def _settle(step: Callable[[Array, Array], Array], start: Array, tolerance: float) -> Array:
    """Repeat a step until it is small. Errors square, so the next leaves about tolerance^4."""

    def moving(carry: tuple[Array, Array, Array]) -> Array:
        x, previous, count = carry
        return jnp.any(jnp.abs(x - previous) > tolerance * x) & (count < MAX_STEPS)

    def repeat(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = carry
        return step(x, count), x, count + 1

    return jax.lax.while_loop(moving, repeat, (start, -start, jnp.zeros((), int)))[0]


def _share_allowed(size: Array, room: Array) -> Array:
    over = size > room
    return jnp.where(over, room / jnp.where(over, size, 1.0), 1.0)
