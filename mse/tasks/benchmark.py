"""task=benchmark: throughput on the user's own hardware, and its results against the CPU's."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from estimators.estimator import Estimator
from mse.procedures.procedure import Procedure
from mse.result import Result
from mse.running.backend import devices_for
from mse.running.clock import Clock
from mse.running.parts import Parts
from mse.running.run import Run
from mse.running.store import MemoryStore
from mse.running.task import task
from mse.tasks.mse import evaluate
from mse.tasks.simtest import simtest
from mse.truths.resolving import Truths
from operating_models.stock import OperatingModel

CHECKED = 64  # replicates computed again on the CPU
# Devices round differently, and an optimiser may then stop a step earlier or later.
RELATIVE, ABSOLUTE = 1e-4, 1e-8


@task(replicates=2000, presets={"procedures": ["index_target"]})
def benchmark(
    estimator: Estimator,
    om: OperatingModel | Truths,
    procedures: dict[str, Procedure],
    data: Any = None,
    *,
    estimator_name: str = "estimator",
    run: Run,
) -> Result:
    """Time a simulation test of `estimator` and a closed loop of each procedure, against `om`.

    The first replicates are then computed again on one CPU core, one at a time.
    """
    truth = {"om": om} | ({} if data is None else {"data": data})
    works = {f"simtest {estimator_name}": partial(simtest, estimator=estimator, **truth)}
    if isinstance(om, Truths):
        truth["estimator"] = estimator
    for name, procedure in procedures.items():
        works[f"mse {name}"] = partial(evaluate, procedures={name: procedure}, **truth)
    summary = pd.DataFrame({"work": name} | measured(work, run) for name, work in works.items())
    devices = devices_for(run, run.replicates)
    hardware = f"{len(devices)} x {devices[0].device_kind}"
    finding = [f"Throughput on {hardware}, with compilation left out and shown beside."]
    faults = [
        f"In {row.work}, {row.checked - row.agreeing} of {row.checked} replicates differ from the "
        f"CPU's by more than {RELATIVE:g} of a value."
        for row in summary.itertuples()
        if row.agreeing < row.checked
    ]
    finding += faults or [
        f"All replicates checked agree with a plain loop on the CPU, to {RELATIVE:g} of a value."
    ]
    about = {"title": "Benchmark", "finding": finding, "hardware": hardware}
    return Result("benchmark", {"summary": summary}, about=about)


def measured(work: Callable[..., Result], run: Run) -> dict[str, Any]:
    """One row of the summary. Nothing is kept on disk, so nothing is resumed in place of timed."""
    clock, store = Clock(), MemoryStore()
    with clock.running():
        work(run=dataclasses.replace(run, out=None, store=store))
    seconds, reference = clock.seconds(), MemoryStore()
    checked = min(CHECKED, run.replicates)
    plain = {"device": "cpu", "devices": 1, "width": 1, "out": None}
    work(run=dataclasses.replace(run, replicates=checked, store=reference, **plain))  # type: ignore
    differences = largest_differences(store.parts, reference.parts)
    return {
        "replicates": run.replicates,
        "replicates_per_second": run.replicates / seconds["batches"],
        "compute_seconds": seconds["batches"],
        "compile_seconds": seconds["compile"],
        "checked": checked,
        "agreeing": int((differences <= RELATIVE).sum()),
        "largest_difference": differences.max(),
    }


def largest_differences(parts: Parts, reference: Parts) -> pd.Series:
    """For each of the reference's replicates, the largest relative difference of any value.

    Different text, such as a fit's status, or a value on one side alone, counts as infinite.
    """
    found = []
    for table in reference.tables:
        expected = reference.load(table)
        last = expected.replicate.max()
        frames = [frame[frame.replicate <= last] for frame in parts.stream(table)]
        actual = pd.concat(frames, ignore_index=True)
        if not np.array_equal(actual.replicate, expected.replicate):
            found.append(pd.Series(np.inf, expected.replicate.unique()))
            continue
        for column in expected:
            ours, theirs = actual[column].to_numpy(), expected[column].to_numpy()
            difference = np.full(len(theirs), np.inf)
            if theirs.dtype.kind == "f":
                with np.errstate(invalid="ignore"):
                    relative = np.abs(ours - theirs) / (np.abs(theirs) + ABSOLUTE / RELATIVE)
                difference = np.nan_to_num(relative, nan=np.inf, posinf=np.inf)
            same = (ours == theirs) | (pd.isna(ours) & pd.isna(theirs))
            found.append(pd.Series(np.where(same, 0.0, difference), expected.replicate))
    return pd.concat(found).groupby(level=0).max()
