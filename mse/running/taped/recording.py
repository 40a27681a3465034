"""A jaxpr as a tape: its loops and choices here, and each other primitive by a rule."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estimators.inference import jaxprs
from estimators.inference.jaxprs import Closed, Equation
from mse.running.taped import arithmetic, indexing
from mse.running.taped.machine import LANES
from mse.running.taped.recorder import Addresses, Recorder, Tape, UnsuitedError, flat, shaped
from mse.running.wide.moves import MOVES

TYPES = tuple(map(np.dtype, (bool, np.int32, np.int64, np.float64)))
WHOLE = 2.0**53

Values = Sequence[Addresses]


def record(closed: Closed) -> Tape:
    """Raises `UnsuitedError` where the function must be compiled instead."""
    if closed.effects:
        raise UnsuitedError("a side effect")
    recorder = Recorder()
    inputs = [recorder.fresh(*_checked(aval).shape) for aval in closed.in_avals]
    outputs = _replay(recorder, closed, inputs)
    types = [aval.dtype for aval in closed.out_avals]
    return recorder.tape(flat(inputs), list(zip(map(np.array, outputs), types, strict=True)))


def _checked(aval: Any) -> Any:
    if aval.dtype not in TYPES:
        raise UnsuitedError(f"values of type {aval.dtype}")
    return aval


def would_be_rounded(array: np.ndarray) -> bool:
    """Whether it has an integer that the machine's floats may not hold."""
    return array.dtype == np.int64 and bool(np.any(np.abs(np.asarray(array, float)) >= WHOLE))


def _replay(recorder: Recorder, closed: Closed, inputs: Values) -> list[Addresses]:
    def apply(equation: Equation, inputs: Values) -> Values:
        name = equation.primitive.name
        for output in equation.outvars:
            _checked(output.aval)
        if name in jaxprs.CALLS:
            return _replay(recorder, jaxprs.inner(equation)[0], inputs)
        if name in _RULES:
            found = _RULES[name](recorder, equation, *inputs)
        elif name in MOVES:
            found = MOVES[name](equation.params, *inputs)
        else:
            raise UnsuitedError(f"the primitive {name}")
        return list(map(np.asarray, found if equation.primitive.multiple_results else [found]))

    def constant(value: Any, aval: Any) -> Addresses:
        if would_be_rounded(np.asarray(value, _checked(aval).dtype)):
            raise UnsuitedError("an integer that a float cannot hold")
        return recorder.constant(value)

    return jaxprs.replay(closed, inputs, apply, constant)


def _while(recorder: Recorder, equation: Equation, *inputs: Addresses) -> Values:
    for_test, for_body, first = jaxprs.while_inputs(equation, inputs)
    held = recorder.copied(flat(first))
    carry, top = shaped(held, [one.shape for one in first]), recorder.position
    (goes_on,) = _replay(recorder, equation.params["cond_jaxpr"], [*for_test, *carry])
    if goes_on.shape:
        raise UnsuitedError("a batch of loops")
    with recorder.only_if(goes_on):
        following = _replay(recorder, equation.params["body_jaxpr"], [*for_body, *carry])
        recorder.replace(held, flat(following))
        recorder.jump(top)
    return carry


def _scan(recorder: Recorder, equation: Equation, *inputs: Addresses) -> Values:
    fixed, first, along = jaxprs.scan_inputs(equation, inputs)
    body, length = equation.params["jaxpr"], equation.params["length"]
    order = slice(None, None, -1 if equation.params["reverse"] else 1)
    made = body.out_avals[len(first) :]
    results = recorder.fresh(length, sum(aval.size for aval in made))
    recorder.fresh(LANES)  # for the last row's spare lanes
    stacked = shaped(results[order], [aval.shape for aval in made])
    if not length:
        return [*first, *stacked]
    # A step reads one row, and writes one. Its count and those rows' shifts are carried first.
    rows = [one.reshape(length, one.size // length) for one in along]
    table = recorder.in_order(np.hstack([results[:, :0], *rows])[order])
    held = recorder.copied(flat([recorder.constant([0, 0, 0]), *first]))
    carry, top = shaped(held[3:], [one.shape for one in first]), recorder.position
    with recorder.only_if(recorder.do("lt", held[0, ...], recorder.constant(length))):
        row = recorder.fresh(table.shape[1])
        recorder.write(row, "copy", table[0], read_shift=held[1:2])
        step = shaped(row, [one.shape[1:] for one in along])
        outputs = _replay(recorder, body, [*fixed, *carry, *step])
        recorder.write(results[0], "copy", flat(outputs[len(first) :]), write_shift=held[2:3])
        counts = recorder.do("add", held[:3], recorder.constant([1, len(row), results.shape[1]]))
        recorder.replace(held, flat([counts, *outputs[: len(first)]]))
        recorder.jump(top)
    return [*carry, *stacked]


def _cond(recorder: Recorder, equation: Equation, index: Addresses, *inputs: Addresses) -> Values:
    branches, platforms = equation.params["branches"], equation.params.get("branches_platforms")
    if platforms:
        if None not in platforms:
            raise UnsuitedError("code for particular devices")
        return _replay(recorder, branches[platforms.index(None)], inputs)
    avals = [output.aval for output in equation.outvars]
    held = recorder.fresh(sum(aval.size for aval in avals))
    for number, branch in enumerate(branches):
        with recorder.only_if(recorder.do("eq", index, recorder.constant(number))):
            recorder.replace(held, flat(_replay(recorder, branch, inputs)))
    return shaped(held, [aval.shape for aval in avals])


_RULES: dict[str, Any] = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "platform_index": lambda recorder, _: recorder.zero,  # which `_cond` does not read
    **arithmetic.RULES,
    **indexing.RULES,
}
