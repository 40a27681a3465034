"""The jobs of a sweep or a split run: one after another here, or through Hydra's launchers."""

import functools
import shlex
import shutil
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
from omegaconf import OmegaConf

from mse.command.entry import explained
from mse.command.performing import execute
from mse.command.requests import Request
from mse.config.building import build
from mse.config.catalogue import searching
from mse.config.composing import compose, config_loader
from mse.running.backend import devices_for
from mse.running.files import write_whole
from mse.running.folder import dated_folder, locked
from mse.running.machine import usable_cores
from mse.running.record import Record
from mse.running.sweep import LOGS, Sweep
from mse.running.task import Job, repeated
from operating_models.errors import InputError, require_range

LOCAL_JOBS = 8  # at a time, by default: each process holds its own copy of JAX


def launch(requests: list[Request], jobs: list[Job], config_name: str) -> int:
    """Run the jobs that have not finished, and wait for them. Returns the exit status."""
    request = requests[0]
    count = build(request.jobs, int, "jobs")
    require_range("jobs", count, 1)
    records = [job.record() for job in jobs]
    if count > 1:
        for whole in jobs:
            whole.task.require_splittable()
    cluster = _cluster(request, records)
    if cluster is None:
        for whole in jobs:
            devices_for(whole.run)
    _require_scheduler(config_name, request)
    folder = jobs[0].run.out or dated_folder("sweep")
    plan = functools.partial(
        Sweep.planned, folder, [each.swept for each in requests], records, count
    )
    with locked(folder, plan):
        sweep = plan()
        sweep.write()
        numbers = range(len(sweep.shares))
        pending = [job for job in numbers if sweep.state(job).status != "finished"]
        for job in pending:
            sweep.error_file(job).unlink(missing_ok=True)
        print(f"{len(pending)} of {len(numbers)} jobs to run, with out={folder}", flush=True)
        if cluster is None:
            for job in pending:
                run_job(folder, job)
        elif pending:
            _submit(folder.resolve(), pending, config_name, request, cluster)
        states = [sweep.state(job) for job in numbers]
    faults = [job for job in numbers if states[job].status != "finished"]
    for job in faults:
        print(f"{sweep.label(job)}: {states[job].status}. {states[job].detail}", file=sys.stderr)
    print(f"\n{len(numbers) - len(faults)} of {len(numbers)} jobs finished.", end=" ")
    if faults:
        print(f"The same command with out={folder} runs the rest.", end=" ")
    print(f"To gather them:\n  tuna-mse task=report {shlex.quote(f'data={folder}')}")
    return 1 if faults else 0


def run_job(folder: Path, job: int, cores: int | None = None) -> None:
    """Run or resume one job of the folder's plan. A failure is written down, and stops no other."""
    jax.config.update("jax_enable_x64", True)
    sweep = Sweep.read(folder)
    share = sweep.shares[job]
    record = sweep.records[share.run]
    changes: dict[str, Any] = {"out": folder / str(job)}
    if share.replicates:
        changes |= {"first_replicate": share.first_replicate, "replicates": share.replicates}
    if cores and not record.config["devices"]:
        changes["devices"] = cores
    print(f"\n{sweep.label(job)}", flush=True)
    try:
        with searching(record.found_config_dirs()):
            execute(repeated(record, changes))
    except Exception as error:
        details = "" if isinstance(error, InputError) else f"\n\n{traceback.format_exc()}"
        write_whole(sweep.error_file(job), explained(error) + details)


def _launched(folder: Path, cores: int | None, config: Any) -> None:
    run_job(folder, config.job, cores)


def _cluster(request: Request, records: Sequence[Record]) -> dict[str, Any] | None:
    """The cluster's settings, made to agree with the runs' devices. None is this process."""
    if request.cluster is None:
        return {} if any(word.startswith("hydra/launcher") for word in request.words) else None
    cluster = dict(request.cluster)
    for key in ("gpus", "cpus", "memory_gb", "minutes", "parallel"):
        if cluster.get(key) is not None:
            cluster[key] = build(cluster[key], int, f"cluster.{key}")
            require_range(f"cluster.{key}", cluster[key], 0 if key == "gpus" else 1)
    if "gpus" in cluster:
        asked = any(record.config["device"] == "gpu" for record in records)
        if asked and cluster["gpus"] == 0:
            raise InputError("device=gpu needs cluster.gpus to be 1 or more.")
        cluster["gpus"] = cluster["gpus"] or (1 if asked else None)
    for record in records:
        # A job that was given a GPU and cannot use it must say so, and not run on the CPU.
        if cluster.get("gpus") and record.config["device"] == "auto":
            record.config["device"] = "gpu"
    return cluster


def _require_scheduler(config_name: str, request: Request) -> None:
    is_slurm = "Slurm" in compose(config_name, request.words).hydra.launcher._target_
    if is_slurm and not (shutil.which("sbatch") and shutil.which("srun")):
        raise InputError(
            "Slurm's sbatch is not on the PATH. Run this on the cluster's login node, "
            "or use cluster=local."
        )


def _submit(
    folder: Path, pending: list[int], config_name: str, request: Request, cluster: dict[str, Any]
) -> None:
    from hydra._internal.callbacks import Callbacks
    from hydra.core.override_parser.types import Quote, QuotedString
    from hydra.core.plugins import Plugins
    from hydra.types import HydraContext
    from submitit.core.utils import FailedJobError, UncompletedJobError

    logs = QuotedString(str(folder / LOGS), Quote.single).with_quotes()
    config = compose(
        config_name, [*request.words, f"hydra.sweep.dir={logs}", "hydra.sweep.subdir=."]
    )
    # Slurm holds back an array's jobs itself. The local launcher starts all that it is given.
    is_local = "LocalLauncher" in config.hydra.launcher._target_
    at_once, cores = len(pending), None
    if is_local:
        usual = 1 if cluster.get("gpus") else min(usable_cores(), LOCAL_JOBS)
        at_once = min(at_once, cluster.get("parallel") or usual)
        cores = None if cluster.get("gpus") else max(1, usable_cores() // at_once)
    if cluster:
        OmegaConf.update(config, "cluster", cluster, merge=False)
    launcher = Plugins.instance().instantiate_launcher(
        HydraContext(config_loader(), Callbacks(config)),
        functools.partial(_launched, folder, cores),
        config,
    )
    for start in range(0, len(pending), at_once):
        try:
            launcher.launch([[f"++job={job}"] for job in pending[start : start + at_once]], start)
        except (FailedJobError, UncompletedJobError) as error:
            reason = str(error).strip().splitlines()[0]
            print(f"The launcher reports: {reason}\nLogs are in {folder / LOGS}.", file=sys.stderr)
        except KeyboardInterrupt:
            if not is_local:
                print("\nThe jobs already submitted run on; scancel stops them.", file=sys.stderr)
            raise
