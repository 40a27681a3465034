"""Our side of a closed-loop benchmark, and the same stock and draws as plain arrays for a peer.

Both sides manage Atlantic bigeye for 30 years, from the same simulated histories.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from benchmarks.comparison import Timing, time_ours
from mse.config.presets import preset
from mse.loop.closed_loop import closed_loop
from mse.procedures import Procedure
from mse.runtime.mapping import map_batch
from operating_models.keys import replicate_key, stream, yearly
from operating_models.observations import Observations
from operating_models.stock import History
from operating_models.tracing import traced

YEARS = 30
SEED = 1


class Setting(NamedTuple):
    """What a peer needs. `replicates` has a leading replicate axis."""

    stock: dict[str, np.ndarray]
    replicates: dict[str, np.ndarray]


def our_side(procedure: Procedure, count: int) -> tuple[Callable[[], Timing], Setting]:
    """What times our loop. Its outputs are the SSB, catch and F of each year."""
    model = traced(preset("om", "atlantic_bigeye"))
    first = jax.device_get(eqx.filter_jit(_history)(model, np.asarray(0)))
    starts, replicates = map_batch(_start, model, np.arange(count))
    batch = (starts, np.arange(count))
    timer = partial(time_ours, _manage, (first, procedure), batch, count)
    return timer, Setting(_stock_arrays(first.stock), replicates)


def _history(model: Any, replicate: Array) -> History:
    """With only the data that the procedures read."""
    history = model.history(replicate_key(SEED, replicate))
    seen, stock = history.observations, history.stock
    static = "first_year", "first_age", "fleets", "stocks", "size_series"
    labels = {name: getattr(seen, name) for name in static}
    sampling = dataclasses.replace(stock.sampling, fields=("catch", "index"))
    return History(
        dataclasses.replace(stock, sampling=sampling),
        history.state,
        jax.tree.map(lambda by_year: by_year[-1:], history.truth),
        Observations(seen.in_record, catch=seen.catch, index=seen.index, **labels),
    )


def _own_part(history: Any) -> tuple:
    return history.state, history.stock.recent, history.truth, history.observations


def _start(model: Any, replicate: Array) -> tuple[tuple, dict[str, Array]]:
    history: Any = _history(model, replicate)
    years = history.observations.n_years + jnp.arange(YEARS)
    keys = yearly(stream(replicate_key(SEED, replicate), "projection"), years)
    noise = jax.vmap(history.stock.noise)(keys)
    return _own_part(history), {
        "numbers": history.state.fished.numbers[0],
        "deviate": history.state.deviate,
        "recent_f": history.stock.recent[0],
        "past_catch": history.observations.catch.sum((1, 2)),
        "past_index": history.observations.index[:, 0],
        "recruitment_normal": noise["recruitment"],
        "index_normal": noise["index"][0][:, 0],
        "catch_normal": noise["catch"][0][:, 0],
    }


def _manage(shared: tuple[History, Procedure], item: tuple[PyTree, Array]) -> dict[str, Array]:
    (first, procedure), (own, replicate) = shared, item
    history = eqx.tree_at(_own_part, first, own)
    truth = closed_loop(history, procedure, replicate_key(SEED, replicate), YEARS).truth
    return {"ssb": truth.ssb, "catch": truth.catch.sum((1, 2)), "f": truth.f}


def _stock_arrays(stock: Any) -> dict[str, np.ndarray]:
    schedules, recruitment, sources = stock.schedules, stock.recruitment, stock.sampling.sources
    n_ages = schedules.m.shape[-1]
    values = {
        "m": schedules.m.reshape(n_ages),
        "fecundity": schedules.fecundity.reshape(n_ages) / 1000,
        "weight": schedules.catch_weight.reshape(n_ages) / 1000,
        "selectivity": schedules.selectivity.reshape(-1, n_ages),
        "q": stock.sampling.q[0],
        "index_sd": np.sqrt(np.log1p(np.ravel(sources.index.cv)[0] ** 2)),
        "catch_sd": np.sqrt(np.log1p(np.ravel(sources.catch.cv)[0] ** 2)),
        "max_f": stock.max_f,
    }
    for name in ("r0", "ssb0", "steepness", "sigma", "rho"):
        values[name] = getattr(recruitment, name)
    return {name: np.asarray(value, float) for name, value in values.items()}
