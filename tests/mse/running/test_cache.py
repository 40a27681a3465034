import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mse
from mse.running.mapping import call_once
from mse.system import cache
from mse.system.startup import prepare_backend

# Solves a system from a tape, and with LAPACK both alone and in a batch. Also counts the traces.
SCRIPT = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from mse.running import once
from mse.running.kernel import Kernel
from mse.running.mapping import call_once, map_batch
from mse.added import solve, solve_each
traces, traced, traced_once = [], Kernel.traced, once._traced
Kernel.traced = lambda *arguments: traces.append(1) or traced(*arguments)
once._traced = lambda *arguments: traces.append(1) or traced_once(*arguments)
matrix = np.eye(40) * VALUE
taped, light = (call_once(solve, matrix, how).value[0] for how in ("pos", "gen"))
batched = map_batch(solve_each, "gen", matrix[None], 1).value[0, 0]
assert np.allclose([taped, light], batched)
print(batched, len(traces))
"""
ADDED = """
import jax
from estimators.quantities import Quantity
def solve(a, how):
    return Quantity(jax.scipy.linalg.solve(a, 1 + 0 * a[0], assume_a=how) * {}, unit="t")
def solve_each(how, a): return solve(a, how)
"""


def test_a_kept_program_needs_no_tracing_and_outlives_neither_an_edit_nor_damage(tmp_path):
    for package in mse.PACKAGES:
        shutil.copytree(cache.ROOT / package, tmp_path / package)
    (tmp_path / "mse/added.py").write_text(ADDED.format(1))
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}

    def run(value):
        words = [sys.executable, "-B", "-c", SCRIPT.replace("VALUE", str(value))]
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.split(), done.stderr

    assert run(2.0)[0] == ["0.5", "3"]
    assert run(4.0)[0] == ["0.25", "0"]
    (tmp_path / "mse/added.py").write_text(ADDED.format(3))
    assert run(4.0)[0] == ["0.75", "3"]
    for entry in (tmp_path / "cache/tuna-mse").glob("[!.]*"):
        entry.write_bytes(entry.read_bytes()[:-20])
    printed, warnings = run(4.0)
    assert printed == ["0.75", "3"]
    assert "damaged entry" in warnings
    assert run(4.0) == (["0.75", "0"], "")


def test_programs_that_differ_only_in_an_unread_input_or_a_constant_are_kept_apart():
    prepare_backend()
    assert cache.folder() is not None
    one, two = np.ones(3), np.full(3, 2.0)
    assert call_once(lambda a, b: a.sum(), one, two) == 3
    assert call_once(lambda a, b: b.sum(), one, two) == 6
    for last in 1.0, 5.0:
        table = np.append(np.arange(100_000.0), last)
        assert call_once(lambda at, table=table: jnp.asarray(table)[at], np.asarray(-1)) == last


def test_a_damaged_entry_of_jaxs_own_is_removed(tmp_path):
    from jax._src.compilation_cache import compress_executable

    whole = compress_executable(os.urandom(1000))
    (tmp_path / "whole-cache").write_bytes(whole)
    (tmp_path / "cut-cache").write_bytes(whole[:500])
    cache.tidy(tmp_path / "tuna-mse")
    assert [path.name for path in tmp_path.glob("*-cache")] == ["whole-cache"]


def test_a_key_follows_values_and_settings():
    def key(**changes):
        return cache.key_of(jax.tree.flatten(mse.preset("procedures", "index_target", **changes)))

    assert key() is not None
    assert key() == key() != key(interval=5)
    usual = key()
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        assert key() != usual


class Mine(mse.Rule):
    pass


@pytest.mark.parametrize("foreign", [Mine, lambda: 0, test_a_key_follows_values_and_settings])
def test_what_a_users_own_code_decides_has_no_key(foreign):
    assert cache.key_of((1, foreign)) is None
