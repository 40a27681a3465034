"""The versions that results depend on."""

import platform
from importlib import metadata

PACKAGES = (
    "tuna-mse",
    "jax",
    "jaxlib",
    "equinox",
    "optax",
    "numpyro",
    "numpy",
    "pandas",
    "pyarrow",
)


def versions() -> dict[str, str]:
    """Of this package, those it stands on, and Python."""
    found = {}
    for name in PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found | {"python": platform.python_version()}
