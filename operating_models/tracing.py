"""What is traced and what is static: floats are traced, so a sweep over them compiles once."""

from typing import TypeVar

import jax
import numpy as np

from operating_models.errors import InputError

Tree = TypeVar("Tree")


def traced(tree: Tree) -> Tree:
    """Turn plain floats into arrays for `eqx.filter_jit`. Integers and text stay static."""
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "tuna-mse needs 64-bit floats, and JAX has them off. Call "
            "jax.config.update('jax_enable_x64', True) first, or set JAX_ENABLE_X64=1."
        )
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, tree)
