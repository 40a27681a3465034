"""All that we use of JAX and that it does not document. Check each before raising JAX's cap."""

import contextlib
from typing import Any

import jax
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.interpreters.partial_eval import dce_jaxpr
from jaxlib.mlir.passmanager import PassManager


def pruned(closed: Any) -> Any:
    """A jaxpr without the equations that no output needs. It has the same inputs."""
    jaxpr, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    return closed.replace(jaxpr=jaxpr)


def context_of(equation: Any) -> contextlib.AbstractContextManager:
    """The mesh and the settings under which an equation was traced."""
    return equation.ctx.manager


def keywords_of(equation: Any) -> dict[str, Any]:
    """Those with which its primitive is applied again."""
    return equation.primitive.get_bind_params(equation.params)


def scopes_of(equation: Any) -> str:
    """The names of the `jax.named_scope`s around it."""
    return str(equation.source_info.name_stack)


def constants_of(lowered: jax.stages.Lowered) -> list[Any]:
    """Newer JAX leaves constant arrays out of a program's text, yet saves them with the program."""
    return lowered._lowering.const_args


def drop_locations(lowered: jax.stages.Lowered) -> None:
    """Where in Python each operation came from is a third of a kept program, and slows its load."""
    module: Any = lowered.compiler_ir()
    with module.context:
        PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)


def unsaved_by_jax() -> contextlib.AbstractContextManager:
    """What this thread compiles inside is not written to JAX's own cache."""
    return persistent_cache_min_compile_time_secs(float("inf"))
