"""JAX's arithmetic, reductions and small linear algebra, in the machine's operations."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from estimators.inference.jaxprs import Equation
from mse.running.taped.machine import COMMON, RARE
from mse.running.taped.recorder import Addresses, Recorder, UnsuitedError
from mse.running.wide.moves import grouped


def _directly(operation: str, recorder: Recorder, _: Equation, *inputs: Addresses) -> Addresses:
    return recorder.do(operation, *inputs)


def _logical(
    operation: str, recorder: Recorder, equation: Equation, *flags: Addresses
) -> Addresses:
    _require_flags(equation)
    return recorder.do(operation, *flags, *[recorder.zero] * (2 - len(flags)))


def _require_flags(equation: Equation) -> None:
    if equation.invars[0].aval.dtype != bool:
        raise UnsuitedError("operations on bits")


def _div(recorder: Recorder, equation: Equation, *inputs: Addresses) -> Addresses:
    ratio = recorder.do("div", *inputs)
    return ratio if equation.outvars[0].aval.dtype == float else recorder.do("int64", ratio)


def _integer_pow(recorder: Recorder, equation: Equation, base: Addresses) -> Addresses:
    power, result = equation.params["y"], base
    if not power:
        return np.broadcast_to(recorder.one, base.shape)
    for digit in f"{abs(power):b}"[1:]:
        result = recorder.do("mul", result, result)
        result = recorder.do("mul", result, base) if digit == "1" else result
    return result if power > 0 else recorder.do("div", recorder.one, result)


def _polynomial(
    recorder: Recorder, _: Equation, x: Addresses, *coefficients: Addresses
) -> Addresses:
    """Lowest power first."""
    return functools.reduce(
        lambda total, lower: recorder.do("add", recorder.do("mul", total, x), lower),
        coefficients[::-1],
    )


def _round(recorder: Recorder, equation: Equation, values: Addresses) -> Addresses:
    if equation.params["rounding_method"] != lax.RoundingMethod.TO_NEAREST_EVEN:
        raise UnsuitedError("rounding away from zero")
    return recorder.do("round_even", values)


def _convert(recorder: Recorder, equation: Equation, values: Addresses) -> Addresses:
    old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if new == np.dtype(bool):
        return recorder.do("ne", values, recorder.zero)
    return recorder.do(new.name, values) if old.kind == "f" and new.kind == "i" else values


def _select(recorder: Recorder, _: Equation, which: Addresses, *cases: Addresses) -> Addresses:
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        flag = which if len(cases) == 2 else recorder.do("eq", which, recorder.constant(number))
        result = case if np.array_equal(case, result) else recorder.do("select", flag, case, result)
    return result


def _reduce(
    operation: str, empty: float, recorder: Recorder, equation: Equation, values: Addresses
) -> Addresses:
    if equation.primitive.name in ("reduce_and", "reduce_or"):
        _require_flags(equation)
    rows = grouped(values, (), equation.params["axes"])[0]
    return recorder.fold(operation, rows, empty).reshape(equation.outvars[0].aval.shape)


def _position(
    operation: str, recorder: Recorder, equation: Equation, values: Addresses
) -> Addresses:
    """Of the first extreme value, or of the first NaN."""
    do, rows = recorder.do, np.moveaxis(values, equation.params["axes"][0], -1)
    extreme = recorder.fold(operation, rows, np.nan)[..., None]
    is_found = do("max", do("eq", rows, extreme), do("ne", rows, rows))
    positions = recorder.constant(np.arange(rows.shape[-1]))
    return recorder.fold("min", do("select", is_found, positions, recorder.constant(np.inf)), 0)


def _cumulative(
    operation: str, recorder: Recorder, equation: Equation, values: Addresses
) -> Addresses:
    axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1
    totals, reach = np.moveaxis(values, axis, 0)[::order], 1
    while reach < len(totals):
        later = recorder.do(operation, totals[:-reach], totals[reach:])
        totals, reach = np.concatenate([totals[:reach], later]), 2 * reach
    return np.moveaxis(totals[::order], 0, axis)


def _sort(recorder: Recorder, equation: Equation, *inputs: Addresses) -> list[Addresses]:
    if equation.params["num_keys"] != 1:
        raise UnsuitedError("a sort by several keys")
    axis = equation.params["dimension"]
    return _ordered(recorder, inputs, axis, inputs[0].shape[axis], descending=False)


def _top_k(recorder: Recorder, equation: Equation, values: Addresses) -> list[Addresses]:
    axis = equation.params.get("axis", -1)
    positions = recorder.constant(np.indices(values.shape, sparse=True)[axis])
    return _ordered(recorder, (values, positions), axis, equation.params["k"], descending=True)


def _ordered(
    recorder: Recorder, inputs: Sequence[Addresses], axis: int, count: int, *, descending: bool
) -> list[Addresses]:
    """The first `count` of each, by the first input. NaN is greatest, and ties keep their order."""
    do, rows = recorder.do, [np.moveaxis(values, axis, -1)[..., None, :] for values in inputs]
    other, own, positions = rows[0], rows[0].swapaxes(-1, -2), np.arange(rows[0].shape[-1])
    if descending:
        other, own = own, other
    precedes = do("max", do("lt", other, own), do("lt", do("ne", other, other), do("ne", own, own)))
    is_earlier = recorder.constant(positions[None, :] < positions[:, None])
    precedes = do("max", precedes, do("lt", precedes.swapaxes(-1, -2), is_earlier))
    ranks = recorder.fold("add", precedes, 0)
    goes = do("eq", ranks[..., None, :], recorder.constant(positions[:count, None]))
    placed = (recorder.fold("add", do("select", goes, row, recorder.zero), 0) for row in rows)
    return [np.moveaxis(values, -1, axis) for values in placed]


def _dot(recorder: Recorder, equation: Equation, *inputs: Addresses) -> Addresses:
    summed, batch = equation.params["dimension_numbers"]
    left, right = map(grouped, inputs, batch, summed)
    products = recorder.do("mul", left[:, :, None, :], right[:, None, :, :])
    return recorder.fold("add", products, 0).reshape(equation.outvars[0].aval.shape)


def _cholesky(recorder: Recorder, _: Equation, matrix: Addresses) -> Addresses:
    """As LAPACK's: from the lower triangle, and all NaN unless it is positive definite."""
    do, root = recorder.do, np.full(matrix.shape, recorder.zero)
    for k in range(matrix.shape[-1]):
        column = do("div", matrix[..., 0], do("sqrt", matrix[..., :1, 0]))
        root[..., k:, k], rest = column, column[..., 1:]
        matrix = do("sub", matrix[..., 1:, 1:], do("mul", rest[..., :, None], rest[..., None, :]))
    is_definite = recorder.fold("min", do("lt", recorder.zero, root.diagonal(0, -2, -1)), 1)
    return do("select", is_definite[..., None, None], root, recorder.constant(np.nan))


def _triangular_solve(
    recorder: Recorder, equation: Equation, matrix: Addresses, right: Addresses
) -> Addresses:
    do, params = recorder.do, equation.params
    if not params["left_side"] or params["unit_diagonal"]:
        raise UnsuitedError("that kind of triangular system")
    if params["transpose_a"]:
        matrix = matrix.swapaxes(-1, -2)
    order = 1 if params["lower"] != params["transpose_a"] else -1
    matrix, right = matrix[..., ::order, ::order], right[..., ::order, :]
    solution = np.empty(right.shape, np.int32)
    for k in range(matrix.shape[-1]):
        row = solution[..., k : k + 1, :] = do(
            "div", right[..., :1, :], matrix[..., k : k + 1, k : k + 1]
        )
        right = do("sub", right[..., 1:, :], do("mul", matrix[..., k + 1 :, k : k + 1], row))
    return solution[..., ::order, :]


_SAME_NAME = set(COMMON) - {"copy", "select", "update", "int32", "int64", "round_even"} | set(RARE)
RULES: dict[str, Any] = {
    **{name: functools.partial(_directly, name) for name in _SAME_NAME},
    "add_any": functools.partial(_directly, "add"),
    "gt": lambda recorder, _, a, b: recorder.do("lt", b, a),
    "ge": lambda recorder, _, a, b: recorder.do("le", b, a),
    "square": lambda recorder, _, a: recorder.do("mul", a, a),
    "rsqrt": lambda recorder, _, a: recorder.do("div", recorder.one, recorder.do("sqrt", a)),
    "is_finite": lambda recorder, _, a: recorder.do(
        "lt", recorder.do("abs", a), recorder.constant(np.inf)
    ),
    "clamp": lambda recorder, _, low, a, high: recorder.do("min", recorder.do("max", a, low), high),
    "and": functools.partial(_logical, "min"),
    "or": functools.partial(_logical, "max"),
    "xor": functools.partial(_logical, "ne"),
    "not": functools.partial(_logical, "eq"),
    "div": _div,
    "integer_pow": _integer_pow,
    "one_minus_square": lambda recorder, _, a: recorder.do(
        "mul", recorder.do("add", recorder.one, a), recorder.do("sub", recorder.one, a)
    ),
    "polynomial": _polynomial,
    "round": _round,
    "convert_element_type": _convert,
    "select_n": _select,
    "reduce_sum": functools.partial(_reduce, "add", 0),
    "reduce_prod": functools.partial(_reduce, "mul", 1),
    "reduce_max": functools.partial(_reduce, "max", -np.inf),
    "reduce_min": functools.partial(_reduce, "min", np.inf),
    "reduce_and": functools.partial(_reduce, "min", 1),
    "reduce_or": functools.partial(_reduce, "max", 0),
    "argmax": functools.partial(_position, "max"),
    "argmin": functools.partial(_position, "min"),
    "cumsum": functools.partial(_cumulative, "add"),
    "cumprod": functools.partial(_cumulative, "mul"),
    "cummax": functools.partial(_cumulative, "max"),
    "cummin": functools.partial(_cumulative, "min"),
    "sort": _sort,
    "top_k": _top_k,
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
