"""The rule that hands each decision's data to a user's function."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mse.procedures.baseline import catch_in_tonnes, index_series
from mse.procedures.external.host_call import HostCall
from mse.procedures.external.script import Script
from mse.procedures.external.workers import Pool, pool_for, pool_numbered
from mse.procedures.rules import Rule
from mse.procedures.sources import gives
from mse.procedures.view import View
from operating_models.errors import InputError, require_range
from operating_models.observations import Observations

YEAR = 2  # its place in a request


class External(Rule):
    """The advice is `function(data, multiplier)`, from a file of R or plain Python."""

    file: Path = eqx.field(static=True)
    function: str = eqx.field(static=True, default="advise")
    multiplier: float = 1.0
    timeout: float = eqx.field(static=True, default=20.0)  # seconds for one call
    script: Script = eqx.field(static=True, init=False, repr=False)
    # Says which workers to call. It is an input, so an edit to the file needs no new compilation.
    pool_number: np.ndarray = eqx.field(init=False, repr=False)

    def __post_init__(self) -> None:
        require_range("multiplier", self.multiplier)
        require_range("timeout", self.timeout, 0, 1e6, above=True)
        self.script = Script.read(Path(self.file).expanduser())
        self.file = self.script.path
        self.pool_number = np.array(self._pool.number)
        _host_call()  # a program kept from an earlier run needs it too, and is not traced

    def advise(self, view: View) -> Array:
        self._pool.start()  # here, a file that does not load is an error and not a failed decision
        names, request = _request(view, self.multiplier)
        text = np.frombuffer(names.encode(), np.uint8)
        call = jax.custom_jvp(lambda row: _host_call()(row))
        call.defjvp(_no_derivative)
        return call(_joined([self.pool_number, len(text), text, request]))

    def failure(self) -> str | None:
        return self._pool.take_failure()

    def formula(self) -> str:
        return f"{self.function}(data, multiplier), from {self.script.path.name}"

    @property
    def _pool(self) -> Pool:
        return pool_for(self.script, self.function, self.timeout)


def _request(view: View, multiplier: float) -> tuple[str, Float[Array, " number"]]:
    """One call's numbers, and the names of its estimates, indices and fleets, a line for each.

    Six scalars and the estimates come first. Then, each for all years: the total catch, every
    index, every index's CV, and every fleet's catch.
    """
    seen = view.observations
    status = view.estimate.status if view.estimate else None
    estimated = (
        [f.name for f in dataclasses.fields(status) if gives(status, f.name)] if status else []
    )
    indices, index = index_series(seen)
    cv = jnp.full_like(index, jnp.nan)
    if seen.index is not None and seen.index_cv is not None:
        cv = jnp.where(
            jnp.isnan(index), jnp.nan, index_series(seen.replace(index=seen.index_cv))[1]
        )
    fleets, catch = _catches(seen)
    total = catch.sum(axis=1) if fleets else jnp.full(seen.n_years, jnp.nan)
    assert view.key is not None
    seed = jax.random.key_data(view.key)[0] >> 1  # R takes 31 bits
    scalars = [seed, multiplier, view.year, view.last, seen.first_year, seen.last + 1]
    scalars += [getattr(status, name) for name in estimated]
    numbers = [*scalars, total, index.T, cv.T, catch.T]
    labels = {"estimate": estimated, "index": indices, "fleet": fleets}
    names = "\n".join("\t".join([kind, *names]) for kind, names in labels.items())
    return names, _joined(numbers)


def _catches(seen: Observations) -> tuple[list[str], Float[Array, "year fleet"]]:
    """The fishing fleets and their tonnes. There may be none."""
    if seen.catch is None:
        return [], jnp.zeros((seen.n_years, 0))
    catch = catch_in_tonnes(seen)
    if not seen.fleets:
        return [f"fleet_{i + 1}" for i in range(catch.shape[1])], catch
    fishing = [i for i, fleet in enumerate(seen.fleets) if fleet.catch_unit]
    return [seen.fleets[i].name for i in fishing], catch[:, np.array(fishing, int)]


def _joined(parts: list[Any]) -> Float[Array, " number"]:
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])


@functools.cache
def _host_call() -> HostCall:
    return HostCall("tuna_mse_external_rule", _answer)


def _answer(rows: Float[np.ndarray, "replicate number"]) -> Float[np.ndarray, " replicate"]:
    """The advice for a batch, NaN where the function failed. A row is as `advise` joins it."""
    pool, end = pool_numbered(int(rows[0, 0])), 2 + int(rows[0, 1])
    names, requests = rows[0, 2:end].astype(np.uint8).tobytes().decode(), rows[:, end:]
    # A batch is filled out with copies of its last replicate, which need no calls of their own.
    keys = [request.tobytes() for request in requests]
    distinct = dict(zip(keys, requests, strict=True))
    found = pool.answers(names, np.stack(list(distinct.values())))
    answers = dict(zip(distinct, found, strict=True))
    for key, (_, failure) in answers.items():
        if failure:
            where = f"{pool.function} in {pool.script.path.name}"
            year = distinct[key][YEAR]
            pool.record_failure(f"{where} failed for {year:.0f}: {failure.rstrip('.')}.")
    return np.array([answers[key].tac for key in keys])


def _no_derivative(*_: Any) -> NoReturn:
    raise InputError(
        "A rule in R or plain Python has no gradient. Tune it to one target, such as "
        "target.pgk=0.6, with no tuning.at_most, tuning.at_least or tuning.frontier."
    )
