"""Jobs on a cluster, through Hydra's launchers."""

import functools
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from mse.command.executing import run_job
from mse.command.requests import Request
from mse.config.composing import compose, config_loader
from mse.running.sweep import LOGS
from operating_models.errors import InputError

POLL_SECONDS = 15.0


def require_scheduler(launcher: str) -> None:
    """Refuse Slurm where there is none."""
    if "Slurm" in launcher and not (shutil.which("sbatch") and shutil.which("srun")):
        raise InputError(
            "Slurm's sbatch is not on the PATH. Run this on the cluster's login node, "
            "or use cluster=local."
        )


def submit(
    folder: Path, pending: list[int], config_name: str, request: Request, cluster: dict[str, Any]
) -> None:
    """Submit the jobs as one array, and return when all have left the queue."""
    from hydra._internal.callbacks import Callbacks
    from hydra.core.override_parser.types import Quote, QuotedString
    from hydra.core.plugins import Plugins
    from hydra.types import HydraContext
    from submitit.core.utils import FailedJobError, UncompletedJobError

    if queued := _queued(folder):
        raise InputError(
            f"Slurm still has jobs of {folder} ({', '.join(queued[:5])}). Wait for them, or stop "
            "them with scancel."
        )
    logs = QuotedString(str(folder / LOGS), Quote.single).with_quotes()
    config = compose(
        config_name, [*request.words, f"hydra.sweep.dir={logs}", "hydra.sweep.subdir=."]
    )
    if cluster:
        OmegaConf.update(config, "cluster", cluster, merge=False)
    if asks_by_gres(config.hydra.launcher):  # --gpus-per-node would ask for them a second time
        config.hydra.launcher.gpus_per_node = None
    launcher = Plugins.instance().instantiate_launcher(
        HydraContext(config_loader(), Callbacks(config)),
        functools.partial(_launched, folder),
        config,
    )
    try:
        try:
            launcher.launch([[f"++job={job}"] for job in pending], 0)
        except (FailedJobError, UncompletedJobError) as error:
            reason = str(error).strip().splitlines()[0]
            print(f"The launcher reports: {reason}\nLogs are in {folder / LOGS}.", file=sys.stderr)
            # The launcher gives up at the first job that dies, while the others run on.
            while _queued(folder):
                time.sleep(POLL_SECONDS)
    except KeyboardInterrupt:
        print("\nThe jobs already submitted run on; scancel stops them.", file=sys.stderr)
        raise


def asks_by_gres(launcher: Any) -> bool:
    """Whether a launcher's settings ask for GPUs as a generic resource, such as gpu:a100:1."""
    extra = launcher.get("additional_parameters") or {}
    resources = str(launcher.get("gres") or extra.get("gres") or "").split(",")
    return any(resource.partition(":")[0] == "gpu" for resource in resources)


def _launched(folder: Path, config: Any) -> None:
    run_job(folder, config.job)


def _queued(folder: Path) -> list[str]:
    """Those of the folder's submissions that Slurm is holding or running."""
    scripts = (folder / LOGS).glob("*_submission.sh")
    submitted = {path.name.partition("_")[0] for path in scripts}
    if not submitted or not shutil.which("squeue"):
        return []
    query = ["squeue", "--noheader", "--me", "--format=%F"]
    listed = subprocess.run(query, capture_output=True, text=True, check=False).stdout
    return sorted(submitted & set(listed.split()))
