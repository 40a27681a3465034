"""Fits in a large batch, side by side with the first release: none may be slower."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.installation import Installation, both_versions

HEADINGS = ("Fits in a large batch", "First release, ms", "Now, ms", "Times as fast", "Aim")
CASES = ("beverton_holt", "in_season", "delay_difference", "catch_at_age", "two_compartment")
# Each version times the fits that it races against TMB. This much is the same in both.
SCRIPT = """
import importlib, sys
import equinox as eqx, jax, numpy as np
from benchmarks.comparison import time_ours
from benchmarks.fitting import _fit, replicate_key
from mse.running.backend import prepare_backend

jax.config.update("jax_enable_x64", True)
prepare_backend(1)
case = importlib.import_module(f"benchmarks.fits.{sys.argv[1]}").CASE
count = max(2, round(case.replicates * float(sys.argv[2])))
keys = jax.vmap(replicate_key, (None, 0))(1, np.arange(count))
observations = jax.device_get(eqx.filter_jit(jax.vmap(case.simulate))(keys))
print(time_ours(_fit, case.likelihood, observations, count, case.likelihood.cpu_width).seconds)
"""


def rows(scale: float, rounds: int) -> Iterator[Sequence[str]]:
    """Medians for each replicate, without compiling. The two versions take turns."""
    with tempfile.TemporaryDirectory() as name:
        both = [Installation(code, Path(name)) for code in both_versions(Path(name))]
        for case in CASES:
            turns = [
                [float(one.python(SCRIPT, case, scale)) for one in both] for _ in range(rounds)
            ]
            then, now = 1e3 * np.median(turns, axis=0)
            yield case, f"{then:.3g}", f"{now:.3g}", f"{then / now:.1f}", "1"
