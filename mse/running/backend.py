"""Choosing the devices of a run."""

import contextlib
from typing import Any

import jax

from mse.running.run import Run
from mse.system.machine import free_memory
from mse.system.startup import prepare_backend
from operating_models.errors import InputError

# A GPU takes as long over one fit as over a thousand, and longer to compile.
FEWEST_FOR_GPU = 512


def devices_for(run: Run, count: int | None = None) -> tuple[Any, ...]:
    """The local devices that a run asks for, or with `count`, those for a batch of that size."""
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
    if run.device == "auto" and count is not None and count < FEWEST_FOR_GPU:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            found = jax.local_devices(backend="cpu")
    return tuple(found[: run.devices])


def memory_of(devices: tuple[Any, ...]) -> float:
    """Bytes free to each device."""
    reports = [device.memory_stats() or {} for device in devices]
    if all("bytes_limit" in report for report in reports):
        return min(report["bytes_limit"] - report["bytes_in_use"] for report in reports)
    return free_memory() / len(devices)
