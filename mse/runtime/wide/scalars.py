"""A jaxpr on small arrays, as arithmetic on their elements one by one.

Each array becomes a NumPy array of objects, and each object is one number in every lane. Slicing,
padding and transposing then cost nothing, and all that is left fits in a GPU's registers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from estimators.inference import jaxprs, moves
from estimators.inference.jaxprs import Closed, Equation
from estimators.inference.moves import grouped, objects

TYPES = tuple(map(np.dtype, (bool, np.int32, np.int64, np.float64)))
ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "max", "min", "square", "integer_pow"),
    *("sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "pow", "tanh", "is_finite"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "select_n", "convert_element_type"),
}
REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": jnp.add,
    "reduce_max": lambda a, b: _extreme(a > b, a, b),
    "reduce_min": lambda a, b: _extreme(a < b, a, b),
    "reduce_and": jnp.logical_and,
    "reduce_or": jnp.logical_or,
}


def operations(closed: Closed) -> float:
    """How many it has on single numbers; infinite if any is of a kind not known here."""
    if not all(isinstance(constant, np.ndarray) for constant in closed.consts):
        return math.inf
    return sum(map(_operations, closed.jaxpr.eqns))


def evaluate(closed: Closed, inputs: Sequence[np.ndarray], lanes: int) -> list[np.ndarray]:
    """The jaxpr's results. An element is an array of `lanes`, or a NumPy number for a constant."""

    def full(element: Any) -> Any:
        return spread(element, lanes)

    def apply(equation: Equation, inputs: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        name, params = equation.primitive.name, equation.params
        if name in jaxprs.CALLS:
            return evaluate(jaxprs.inner(equation)[0], inputs, lanes)
        if name in MOVES:
            moved = MOVES[name](params, *inputs)
            return moved if equation.primitive.multiple_results else [moved]
        shape = equation.outvars[0].aval.shape
        if name in ELEMENTWISE:
            wide = [np.broadcast_to(values, shape) for values in inputs]
            found = [
                _elementwise(equation, [x[at] for x in wide], full) for at in np.ndindex(shape)
            ]
        elif name in REDUCTIONS:
            rows = grouped(inputs[0], (), params["axes"])[0]
            found = [functools.reduce(REDUCTIONS[name], map(full, row)) for row in rows]
        else:
            summed, batch = params["dimension_numbers"]
            found = [
                functools.reduce(jnp.add, [full(a) * full(b) for a, b in zip(x, y, strict=True)])
                for left, right in zip(*map(grouped, inputs, batch, summed), strict=True)
                for x in left
                for y in right
            ]
        return [objects(found, shape)]

    return jaxprs.replay(closed, inputs, apply, lambda value, aval: _constant(value, aval.dtype))


def spread(element: Any, lanes: int) -> Any:
    """An element as an array, even if it is a constant."""
    return jnp.full(lanes, element.item(), element.dtype) if _is_constant(element) else element


def _elementwise(equation: Equation, inputs: list[Any], full: Callable[[Any], Any]) -> Any:
    name = equation.primitive.name
    if name == "select_n" and _is_constant(inputs[0]):
        return inputs[1 + int(inputs[0])]
    if name == "convert_element_type":
        return inputs[0].astype(equation.params["new_dtype"])
    first, *others = map(full, inputs)
    # Triton's own versions of these four treat NaN otherwise than XLA does, or are missing.
    if name in ("max", "min"):
        return REDUCTIONS[f"reduce_{name}"](first, *others)
    if name == "ne":
        return ~(first == others[0])
    if name == "is_finite":
        return jnp.abs(first) < jnp.inf
    return jaxprs.bind(equation, [first, *others])[0]


def _extreme(is_first: Any, first: Any, second: Any) -> Any:
    return jax.lax.select(is_first | ~(first == first), first, second)


def _operations(equation: Equation) -> float:
    name, avals = equation.primitive.name, [atom.aval for atom in equation.invars]
    if not all(atom.aval.dtype in TYPES for atom in (*equation.invars, *equation.outvars)):
        return math.inf
    if name in jaxprs.CALLS:
        return operations(jaxprs.inner(equation)[0])
    if name in MOVES:
        padding = equation.params.get("padding_config", ())
        return math.inf if any(low < 0 or high < 0 for low, high, _ in padding) else 0
    if name in ELEMENTWISE:
        is_plain = name != "select_n" or avals[0].dtype == bool
        is_plain &= name not in ("div", "pow") or all(aval.dtype == float for aval in avals)
        return equation.outvars[0].aval.size if is_plain else math.inf
    if name in REDUCTIONS and avals[0].size:
        return avals[0].size
    if name == "dot_general" and avals[0].size and all(aval.dtype == float for aval in avals):
        summed = equation.params["dimension_numbers"][0][0]
        return 2 * equation.outvars[0].aval.size * math.prod(avals[0].shape[k] for k in summed)
    return math.inf


def _is_constant(element: Any) -> bool:
    return isinstance(element, np.generic)


def _constant(value: Any, dtype: Any) -> np.ndarray:
    array = np.asarray(value, dtype)
    return objects(list(array.flat), array.shape)


MOVES: dict[str, Callable[..., Any]] = moves.MOVES | {
    "iota": lambda params: _constant(
        np.indices(params["shape"])[params["dimension"]], params["dtype"]
    )
}
