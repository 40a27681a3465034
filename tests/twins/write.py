"""Simulate the data again and have R fit them: `python -m tests.twins.write [CASE ...]`.

It needs what the benchmarks need, and nlme (Debian's r-cran-nlme). None of our fits is run.
"""

import importlib
import json
import shutil
import sys

import equinox as eqx
import jax
import numpy as np

from benchmarks import tmb
from benchmarks.fitting import starting_point
from mse import tables
from operating_models.keys import replicate_key
from tests.twins.cases import CASES, DATA, folders


def write_data(name):
    case = CASES[name]
    simulator = case.simulator or case.likelihood
    simulate = eqx.filter_jit(lambda k: simulator.sample(replicate_key(1, k), {}, case.size)[0])
    shutil.rmtree(DATA / name, ignore_errors=True)
    for number, folder in enumerate(folders(name)):
        observations = jax.tree.map(shortened, simulate(np.asarray(number)))
        tables.write(case.likelihood, observations, folder)


def shortened(values):
    """To five figures, which keeps the files small. Both sides fit what the files hold."""
    if values.dtype != float:
        return values
    return np.reshape([float(f"{value:.5g}") for value in np.ravel(values)], values.shape)


def answers(name):
    if name == "ricker_mixed":
        files = [folder / "stock_recruit.csv" for folder in folders(name)]
        return tmb.run_script("ricker_mixed.R", {"files": files})["answers"]
    likelihood = CASES[name].likelihood
    twin = importlib.import_module(f"benchmarks.fits.{name}").twin
    records = [tables.read(likelihood, folder, []) for folder in folders(name)]
    starts = [eqx.filter_jit(starting_point)(likelihood, record) for record in records]
    twins = [vars(twin(*start)) for start in jax.device_get(starts)]
    inputs = {"library": tmb.compiled(name)[0], "twins": twins}
    return tmb.run_script("answers.R", inputs)["answers"]


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    names = sys.argv[1:] or list(CASES)
    if unknown := set(names) - set(CASES):
        raise SystemExit(f"Unknown case: {', '.join(unknown)}. Choose from: {', '.join(CASES)}.")
    for name in names:
        write_data(name)
        for folder, answer in zip(folders(name), answers(name), strict=True):
            (folder / "answer.json").write_text(json.dumps(answer) + "\n")
            print(f"{folder.relative_to(DATA)}: nll {answer['nll']:.6f}")


if __name__ == "__main__":
    main()
