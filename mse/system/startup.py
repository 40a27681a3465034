"""Starting JAX with one device for each core and a compile cache."""

import contextlib
import os
import platform
import stat
import warnings
import zlib
from pathlib import Path

import jax

from mse.system import cache
from mse.system.compiler import set_compiler_options
from mse.system.machine import usable_cores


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
    prepare_cache()


def prepare_cache() -> None:
    """Give the compile cache its folder, unless the user has chosen one or turned it off."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is None and settings["jax_enable_compilation_cache"]:
        folder = private_cache()
        if folder is not None:
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if (kept := cache.folder()) is not None:
        cache.tidy(kept)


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
