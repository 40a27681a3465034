"""Options of XLA's CPU compiler. They change speed, and a result only by rounding."""

import os

# XLA ignores any of these that a version does not know, which is not so of its ordinary flags.
OPTIONS = {
    # The older code generator compiles in half the time, to code that is as fast.
    "xla_cpu_disable_new_fusion_emitters": 1,
    # A loop that touches fewer bytes than this becomes one kernel. Otherwise each of its small
    # operations is dispatched alone, which is most of a fit's time.
    "xla_cpu_small_while_loop_byte_threshold": 10_000_000,
}


def set_compiler_options() -> None:
    """Takes effect only before JAX first compiles. A user's own choice of these options stands."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        options = ",".join(f"{name}={value}" for name, value in OPTIONS.items())
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={options}".strip()
