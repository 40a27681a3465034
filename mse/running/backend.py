"""Starting JAX with one device for each core and a compile cache, and choosing devices."""

import contextlib
import os
import platform
import stat
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax

from mse.running.compiler import set_compiler_options
from mse.running.machine import free_memory, usable_cores
from mse.running.run import Run
from operating_models.errors import InputError


def prepare_backend(devices: int | None = None) -> None:
    """Set what must be set before JAX first computes. A user's own settings stand."""
    set_compiler_options()
    settings = jax.config.values
    if "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        chosen = settings["jax_num_cpu_devices"]
        wanted = max(devices or 1, chosen if chosen > 0 else usable_cores())
        if wanted != chosen:
            with contextlib.suppress(RuntimeError):  # JAX has started, with the devices it has
                jax.config.update("jax_num_cpu_devices", wanted)
    if settings["jax_compilation_cache_dir"] is None and settings["jax_enable_compilation_cache"]:
        folder = private_cache()
        if folder is not None:
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def private_cache() -> Path | None:
    """A folder for compiled programs. They are run as they are, so no one else may write to it."""
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tuna-mse"
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = root.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (
        status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        warnings.warn(
            f"Others can write to {root}, so compiled programs are not cached. Delete that folder.",
            stacklevel=2,
        )
        return None
    return root / _processor()


def _processor() -> str:
    """A name for the instruction set: a cluster's nodes share a home folder, and may differ."""
    flags = platform.processor()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        flags = next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()}-{zlib.crc32(flags.encode()):08x}"


def devices_for(run: Run) -> tuple[Any, ...]:
    """The local devices that a run asks for."""
    prepare_backend(run.devices)
    try:
        found = jax.local_devices(backend=None if run.device == "auto" else run.device)
    except RuntimeError as error:
        if run.device != "gpu":
            raise
        raise InputError(
            "device=gpu, but JAX finds no GPU. Install tuna-mse with its [cuda] extra on a "
            "machine that has one (nvidia-smi lists them), or use device=cpu."
        ) from error
    if (run.devices or 0) > len(found):
        raise InputError(
            f"devices is {run.devices}, but JAX has {len(found)} ({found[0].platform}). Lower it, "
            "or for a CPU set JAX_NUM_CPU_DEVICES before Python starts."
        )
    return tuple(found[: run.devices])


def memory_of(devices: tuple[Any, ...]) -> float:
    """Bytes free to each device."""
    reports = [device.memory_stats() or {} for device in devices]
    if all("bytes_limit" in report for report in reports):
        return min(report["bytes_limit"] - report["bytes_in_use"] for report in reports)
    return free_memory() / len(devices)
