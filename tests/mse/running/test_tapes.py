"""A function played from a tape gives what XLA gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from estimators.inference import linalg
from estimators.inference.simplifying import simplified
from mse.config.presets import preset
from mse.fits import fitting
from mse.running import once
from mse.running.mapping import call_once, map_batch
from mse.running.taped.recorder import UnsuitedError
from mse.running.taped.recording import record

RANDOM = np.random.default_rng(0)
ODD = np.array([np.nan, -np.inf, -2.5, -1.0, -0.0, 0.0, 0.5, 0.5, 1.5, 3.0, np.inf])
GRID = RANDOM.normal(size=(5, 11, 3))
PLACES = np.array([3, -1, 0, 3, 40, -40, 10])  # with a repeat, and two outside
WHOLE = np.array([-7, -2, 1, 3, 8])


def pairs(x):
    a, b = x[:, None], x[None, :]
    compared = a < b, a <= b, a > b, a >= b, a == b, a != b
    flags = (a < b) & (b > 0), (a < b) | (b > 0), (a < b) ^ (b > 0), ~(a < b)
    arithmetic = a + b, a - b, a * b, a / b, a**b, a % b, jnp.maximum(a, b), jnp.minimum(a, b)
    return compared, flags, arithmetic, jnp.clip(a, -1, b), lax.clamp(-1.0, x, 1.0)


def singles(x):
    names = "abs sign floor ceil sqrt rsqrt exp expm1 log log1p tanh logistic sin cos erf erfc"
    others = lax.lgamma, lax.digamma, lax.atanh, lax.is_finite, lax.square, lax.neg, jnp.round
    functions = *(getattr(lax, name) for name in names.split()), *others
    casts = x.astype(bool), x.astype(np.int32), jnp.clip(x, -9, 9).astype(int), (x > 0) * 2.0
    return [f(x) for f in functions], [x**n for n in (-3, -1, 0, 1, 2, 5, 9)], casts


def smooth(x):
    """Each version of JAX has primitives of its own for these."""
    slopes = [jax.jvp(f, (x / 9,), (x,))[1] for f in (jnp.tanh, jnp.arctanh)]
    return slopes, jnp.polyval(x[0, 0], x)


def integers(n):
    a, b = n[:, None], n[None, :]
    return a // b, a % b, lax.div(n, 3), lax.rem(n, 3), lax.select_n(n % 3, n, 2 * n, 3 * n)


def reductions(x):
    kinds = jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any, jnp.all
    running = lax.cumsum, lax.cumprod, lax.cummax, lax.cummin
    return (
        [kind(x, axis) for kind in kinds for axis in (None, *range(x.ndim))],
        [kind(x, x.ndim // 2, reverse) for kind in running for reverse in (False, True)],
        x[:0].sum(0),
        jnp.sort(x, 0),
        jnp.argsort(x, x.ndim // 2),
        lax.top_k(jnp.abs(x), 2),
    )


def moves(x):
    padded = lax.pad(x, 7.0, [(1, -2, 0), (-1, 2, 1), (0, 0, 2)])
    return (
        padded,
        x.T[::-1, 1::2],
        jnp.tile(x, (2, 1, 2)),
        jnp.unstack(x, axis=1),
        jnp.eye(3) + x[0, :3],
    )


def reads(x, at):
    return (
        [x.at[:, at].get(mode=mode) for mode in ("clip", "fill")],
        x[at % 5, :, at % 3],
        jnp.take_along_axis(x, jnp.argmax(x, 1, keepdims=True), 1),
        [lax.dynamic_slice(x, (k, at[0], 1), (2, 9, 2)) for k in at],
        jax.vmap(lambda row, k: lax.dynamic_slice_in_dim(row, k, 4))(x, at[:5]),
    )


def writes(x, at):
    new = jnp.cos(x[:, :7])
    return (
        [getattr(x.at[:, at], how)(new) for how in ("add", "multiply", "min", "max")],
        [x.at[at[1:5]].set(x[0] + 1, mode=mode) for mode in ("clip", "drop")],
        x.at[at[0], 2:].add(x[0, 2:]),
        [lax.dynamic_update_slice(x, new[:2, :, :2], (k, k, k)) for k in at],
        jax.vmap(lambda row, k: row.at[k].set(0.0))(x, at[:5]),
        x,
    )


def algebra(x):
    square = jnp.einsum("bik,bjk->bij", x, x) + jnp.eye(11)[None]
    solutions = [
        jax.scipy.linalg.solve_triangular(square, x, lower=lower, trans=trans)
        for lower in (False, True)
        for trans in (0, 1)
    ]
    indefinite = square[0].at[9, 9].set(-1.0)
    return solutions, linalg.invert(square[0]), linalg.invert(indefinite), x[0].T @ x[1]


def loops(x, at):
    def step(carry, row):
        first, second = carry  # they swap places
        grown = lax.while_loop(lambda v: v.sum() < 9, lambda v: 2 * v + 1, jnp.abs(row[0]))
        return (second, first + grown), (first, row[::-1])

    choices = [lambda v: v, lambda v: v[::-1], lambda v: 2 * jnp.ones_like(v)]
    return (
        [lax.scan(step, (x[0, 0], x[1, 1]), x, reverse=reverse) for reverse in (False, True)],
        lax.scan(step, (x[0, 0], x[1, 1]), x[:0]),
        lax.scan(lambda v, _: (jnp.roll(v, 1), None), x[0, :, 0], length=4),
        lax.map(lambda k: lax.switch(k, choices, x[0]), at - 2),
        lax.fori_loop(0, at[0], lambda k, v: v.at[k].add(v[k - 1]), x),
    )


CASES = {
    "pairs": (pairs, ODD),
    "singles": (singles, ODD),
    "smooth": (smooth, GRID),
    "integers": (integers, WHOLE),
    "reductions": (reductions, GRID),
    "odd reductions": (reductions, np.roll(ODD, 4)),
    "moves": (moves, GRID),
    "reads": (reads, GRID, PLACES),
    "writes": (writes, GRID, PLACES),
    "algebra": (algebra, GRID),
    "loops": (loops, GRID, PLACES),
}


@pytest.mark.parametrize("case", CASES)
def test_each_kind_of_primitive(case):
    function, *inputs = CASES[case]
    record(simplified(jax.make_jaxpr(function)(*inputs)))  # so it is not simply compiled
    played, compiled = call_once(function, *inputs), jax.jit(function)(*inputs)
    assert jax.tree.structure(played) == jax.tree.structure(compiled)
    for (path, ours), theirs in zip(
        jax.tree.leaves_with_path(played), jax.tree.leaves(compiled), strict=True
    ):
        np.testing.assert_allclose(
            ours, np.asarray(theirs), 1e-11, 1e-13, err_msg=str(path), strict=True
        )


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + jax.random.normal(jax.random.key(1), x.shape),
        lambda x: x.astype(np.float32) / 3,
        lambda x: x.astype(int) & 6,
        lambda x: (x.astype(int) + 2**60) - 2**60,
        lambda x: jnp.outer(jnp.tile(x, 600), jnp.tile(x, 600)).max(),
    ],
    ids=["draws", "single precision", "bits", "integers beyond a float", "too large"],
)
def test_what_does_not_suit_a_tape_is_compiled(function):
    x = WHOLE.astype(float)
    with pytest.raises(UnsuitedError):
        record(simplified(jax.make_jaxpr(function)(x)))
    np.testing.assert_allclose(call_once(function, x), jax.jit(function)(x), rtol=1e-12)


def test_an_input_that_a_float_cannot_hold_is_not_rounded():
    for numbers in WHOLE, WHOLE + 2**60, WHOLE - 2**60:
        np.testing.assert_array_equal(call_once(jnp.diff, numbers), np.diff(WHOLE))


@pytest.mark.parametrize(
    ("name", "indices", "is_taped"),
    [("delay_difference", 1, True), ("production", 3, True), ("production", 8, False)],
)
def test_a_whole_fit_with_its_intervals_is_the_compiled_one(name, indices, is_taped, monkeypatch):
    estimator, tapes = preset("estimator", name), []
    observations, _ = estimator.sample(jax.random.key(3), {}, {"indices": indices})
    play = once._played
    monkeypatch.setattr(
        once, "_played", lambda tape, *rest: tapes.append(tape) or play(tape, *rest)
    )
    once._prepared.cache_clear()
    (played,) = fitting.fit_parts(estimator, observations, for_tables=True)
    once._prepared.cache_clear()
    assert len(tapes) == is_taped

    monkeypatch.setattr(
        fitting, "map_batch", lambda *given, **keys: map_batch(*given, **keys | {"effort": "full"})
    )
    (compiled,) = fitting.fit_parts(estimator, observations, for_tables=True)
    assert len(tapes) == is_taped
    assert played.outcome.fit.status == compiled.outcome.fit.status <= 1
    np.testing.assert_allclose(played.outcome.fit.nll, compiled.outcome.fit.nll, rtol=1e-10)
    for ours, theirs in zip(
        *(jax.tree.leaves(one.outcome.estimates) for one in (played, compiled)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)
