"""A wide batch must give what each lane gives alone, and spend nothing on lanes that are done."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mse
from estimators.inference import banded, jaxprs, optimiser
from estimators.inference.optimiser import UNEVEN
from mse.runtime.wide import fused, scalars
from mse.runtime.wide.lanes import map_lanes

WIDTH = 24


def counting(times, step, value):
    with jax.named_scope(UNEVEN):
        return jax.lax.while_loop(
            lambda c: c[0] < times, lambda c: (c[0] + 1, step(c[1])), (0, value)
        )[1]


def nested(index):
    """Loops of no rounds, a swap of carries, a choice around a loop, keys and a large integer."""
    key = jax.random.fold_in(jax.random.key(0), index)

    def cycle(carry, push):
        def outer(pair):
            return pair[1], counting(index % 4, lambda x: jnp.sin(x) + push, pair[0])

        pair = jax.lax.cond(
            (index + push) % 3 == 0, lambda: carry, lambda: counting(index % 5, outer, carry)
        )
        return (pair[0] + jax.random.normal(key), pair[1]), (jnp.stack(pair), pair[0] > 1)

    large = counting(index % 3, lambda n: n + 1, 2**62 + index)
    return large, jax.lax.scan(cycle, (1.0, -2.0), jnp.arange(4.0), reverse=True)


@pytest.mark.parametrize("tile", [5, WIDTH])
def test_a_pool_gives_what_each_lane_gives_alone(tile):
    indices = jnp.arange(WIDTH)
    large, found = jax.jit(lambda i: map_lanes(nested, i, i >= 2, tile, False))(indices)
    _, alone = jax.lax.map(nested, indices)
    np.testing.assert_array_equal(large[2:], (2**62 + indices + indices % 3)[2:])
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(ours[2:], theirs[2:], rtol=1e-13)


def test_slow_lanes_hold_up_no_others_and_unwanted_lanes_never_run():
    rounds = np.ones((WIDTH, 8), int)
    rounds[np.arange(8), np.arange(8)] = 200  # each cycle has one slow fit, in a different lane
    rounds[-1] = 10**6
    turns = []

    def tallied(x):
        def tally(x):
            turns.append(len(x))
            return x

        return jax.pure_callback(tally, x, x, vmap_method="expand_dims") + 1

    def lane(index):
        own = jnp.asarray(rounds)[index]
        return jax.lax.scan(lambda x, n: (counting(n, tallied, x), None), 0.0 * index, own)[0]

    run = jax.jit(lambda i: map_lanes(lane, i, i < WIDTH - 1, 8, False))
    np.testing.assert_array_equal(run(jnp.arange(WIDTH))[:-1], rounds[:-1].sum(axis=1))
    # In step, the cycles would take 8 x 200 turns of every lane. One lane alone needs 207.
    assert set(turns) == {8}
    assert 207 <= len(turns) < 260


def chain_and_step(hessians):
    chain = banded.factor(hessians, 1)
    state = optimiser.first_state(hessians[0] - 1.5, hessians[1, 0] / 10)._replace(
        gradient=10 * hessians[2, 0]
    )
    box = optimiser.Box(jnp.full(3, -0.5), jnp.full(3, 2.0), jnp.arange(3) > -1)
    return (
        banded.solve(chain, hessians[:, 0, :1]),
        banded.window_covariances(chain),
        optimiser._trust_step(state, box),
    )


def fused_lanes(hessians):
    indices = jnp.arange(len(hessians))
    return map_lanes(lambda k: chain_and_step(hessians[k]), indices, indices >= 0, 8, True)


@pytest.fixture
def hessians():
    roots = np.random.default_rng(0).normal(size=(40, 9, 3, 3))  # not a whole number of warps
    matrices = roots @ roots.transpose(0, 1, 3, 2) + np.eye(3)
    matrices[3, 0, 0, 0] = np.nan
    return matrices


def test_the_kernels_own_code_gives_what_the_loops_give(hessians, monkeypatch):
    expected = jax.jit(jax.vmap(chain_and_step))(hessians)
    monkeypatch.setattr(fused, "as_kernel", functools.partial(fused.as_kernel, interpret=True))
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *inputs, cuda, default: cuda(*inputs))
    found = jax.jit(lambda values: fused_lanes(values))(hessians)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def test_on_a_gpu_no_loop_of_a_fits_step_is_left_to_xla(hessians, absent_card):
    traced = jax.jit(fused_lanes).trace(hessians)
    assert "stablehlo.while" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "stablehlo.while" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_element_by_element_is_the_same_arithmetic_even_for_nan():
    def mixed(x):
        padded = jax.lax.pad(x, 7.0, [(1, 0, 1), (0, 2, 0)])
        left, right = jnp.split(jnp.flip(padded, 1), [2], axis=1)
        products = jnp.einsum("bij,bkj->bik", padded.reshape(2, 5, 2), jnp.stack([left, left**2]))
        flags = jnp.stack([x != x[:1], jnp.isfinite(x), x >= 0]).astype(int)
        extremes = jnp.max(x, 0), jnp.min(x, 1), jnp.clip(x, -0.5, 0.5), jnp.maximum(0.0, x)
        return products, right[::2].T, flags, extremes, jnp.sum(x[:, :2] * jnp.eye(2))

    values = np.random.default_rng(1).normal(size=(4, 2, 3))
    values[1, 0, 1], values[2, 1, 2] = np.nan, np.inf
    closed = jax.make_jaxpr(mixed)(values[0])
    assert scalars.operations(closed) < np.inf
    elements = scalars.objects(list(jnp.asarray(values.reshape(4, -1).T)), (2, 3))
    expected = jax.tree.leaves(jax.jit(jax.vmap(mixed))(values))
    for found, wanted in zip(scalars.evaluate(closed, [elements], 4), expected, strict=True):
        lanes = np.stack([scalars.spread(element, 4) for element in found.flat], axis=1)
        np.testing.assert_allclose(lanes.reshape(4, *found.shape), wanted, rtol=1e-13)


def test_a_loop_that_draws_numbers_or_is_large_is_left_to_xla():
    def is_fused(step, size):
        closed = jax.make_jaxpr(lambda x: jax.lax.scan(lambda c, _: (step(c), None), x, length=3))
        return fused.can_be_fused(closed(jnp.ones(size)).eqns[-1])

    assert is_fused(jnp.exp, 3)
    assert not is_fused(jnp.exp, 3000)
    assert not is_fused(lambda x: x + jax.random.normal(jax.random.key(0)), 3)


def test_a_device_that_gets_a_kernel_wrong_goes_without(monkeypatch, caplog):
    check, device = fused.works_on.__wrapped__, jax.devices()[0]
    assert check(device)
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *x, **ways: [-y for y in ways["default"](*x)]
    )
    assert not check(device)
    assert "cannot be fused" in caplog.text


def test_every_operation_that_is_allowed_in_a_kernel_lowers_for_a_gpu(absent_card):
    def step(carry, y):
        x, count, flag = carry
        smooth = [jnp.sqrt, jax.lax.rsqrt, jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.tanh]
        x = sum(f(x) for f in smooth) - jnp.square(y) * x**-2 / x**y + jax.grad(lambda z: z * z)(x)
        x = jnp.minimum(jnp.maximum(-jnp.abs(x), y), count + flag)
        tests = jnp.stack([x == y, x != y, x < y, x <= y, x > y, x >= y, jnp.isfinite(x)])
        count = jnp.maximum(-count * 2 - 1, jnp.abs(count)) + x.astype(int)
        return (x, count, jnp.where(flag, tests.any() | ~flag, tests.all() & flag)), tests

    def lane(index):
        return jax.lax.scan(step, (1.0 + index, index, index > 0), jnp.arange(3.0))

    body = jax.make_jaxpr(step)((1.0, 1, True), 1.0).eqns
    used = {nested.primitive.name for equation in body for nested in jaxprs.within(equation)}
    assert used >= scalars.ELEMENTWISE
    traced = jax.jit(lambda i: map_lanes(lane, i, i >= 0, 8, True)).trace(jnp.arange(8))
    assert "stablehlo.while" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_a_closed_loop_of_fits_is_the_same_in_a_wide_batch():
    loop = {"om": {"preset": "atlantic_bigeye", "history_years": 20}, "years": 9, "replicates": 70}
    alone, wide = (
        mse.evaluate(procedures=["delay_difference_ramp"], width=width, **loop) for width in (1, 64)
    )
    pairs = [(wide.by_fleet, alone.by_fleet)]  # from `fleet_sums`, whose rows follow the chunks
    for table in set(alone.parts.tables) - {"fleet_sums"}:
        pairs.append((wide.parts.load(table), alone.parts.load(table)))
    for found, wanted in pairs:
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-6, atol=1e-10)
