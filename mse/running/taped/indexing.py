"""Reading and writing windows of an array, at places that are known only as the tape plays."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from estimators.inference.jaxprs import Equation
from mse.running.taped.machine import LANES
from mse.running.taped.recorder import Addresses, Recorder, is_in_order
from mse.running.wide.moves import MOVES

_NO_CHANGE = {"update": 0.0, "add": -0.0, "mul": 1.0, "min": np.inf, "max": -np.inf}


class _Windows(NamedTuple):
    """One for each vector of indices, in an array that is in order."""

    offsets: np.ndarray  # of each one's elements, on the last axis, before the shift
    shift: Addresses  # to where it starts, moved inside the array if need be
    is_inside: Addresses  # whether it needed no moving


def _windows(
    recorder: Recorder,
    shape: Sequence[int],
    sizes: Sequence[int],
    starts: Addresses,
    axes: Sequence[int],
    batched: Iterable[tuple[int, int]] = (),
) -> _Windows:
    """`starts` ends with an index for each of `axes`. `batched` pairs an axis with one of its."""
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], int)
    room = recorder.constant([shape[axis] - sizes[axis] for axis in axes])
    inside = recorder.do("min", recorder.do("max", starts, recorder.zero), room)
    shift = recorder.fold(
        "add", recorder.do("mul", inside, recorder.constant(strides[list(axes)])), 0
    )
    first, positions = np.zeros(shift.shape, int), np.indices(shift.shape)
    for axis, own in batched:
        first += strides[axis] * positions[own]
    window = strides @ np.indices(sizes).reshape(len(sizes), math.prod(sizes))
    is_inside = recorder.fold("min", recorder.do("eq", inside, starts), 1)
    return _Windows(first[..., None] + window, shift, is_inside)


def _read(recorder: Recorder, array: Addresses, windows: _Windows) -> Addresses:
    source = _in_whole_lanes(recorder.in_order(array).ravel()[windows.offsets], recorder.zero)
    result = recorder.fresh(*source.shape)
    recorder.write(result, "copy", source, read_shift=windows.shift)
    return result[..., : windows.offsets.shape[-1]]


def _written(
    recorder: Recorder,
    array: Addresses,
    windows: _Windows,
    operation: str,
    new: Addresses,
    *,
    drops: bool = False,
) -> Addresses:
    result, shift = recorder.copied(array), windows.shift
    if not new.size:
        return result
    recorder.fresh(drops * array.size + LANES)  # for spare lanes, and for what is dropped
    if drops:
        shift = recorder.do("select", windows.is_inside, shift, recorder.constant(array.size))
    places, new = result.ravel()[windows.offsets], new.reshape(windows.offsets.shape)
    if not is_in_order(places.reshape(-1, places.shape[-1])[0]):
        places, new, shift = (
            places[..., None],
            new[..., None],
            np.broadcast_to(shift[..., None], places.shape),
        )
    # Spare lanes write back what they find.
    is_new = _in_whole_lanes(np.full(new.shape[-1], recorder.one), recorder.zero)
    new = _in_whole_lanes(new, recorder.constant(_NO_CHANGE[operation]))
    places = places[..., :1] + np.arange(len(is_new), dtype=np.int32)
    recorder.write(places, operation, places, new, is_new, read_shift=shift, write_shift=shift)
    return result


def _in_whole_lanes(values: Addresses, filler: Addresses) -> Addresses:
    spare = np.full((*values.shape[:-1], -values.shape[-1] % LANES), filler)
    return np.concatenate([values, spare], axis=-1)


def _block(recorder: Recorder, array: Addresses, sizes: Sequence[int], starts: Any) -> _Windows:
    return _windows(recorder, array.shape, sizes, np.array(starts, np.int32), range(array.ndim))


def _dynamic_slice(
    recorder: Recorder, equation: Equation, array: Addresses, *starts: Addresses
) -> Addresses:
    sizes = equation.params["slice_sizes"]
    return _read(recorder, array, _block(recorder, array, sizes, starts)).reshape(sizes)


def _dynamic_update(
    recorder: Recorder, _: Equation, array: Addresses, new: Addresses, *starts: Addresses
) -> Addresses:
    return _written(recorder, array, _block(recorder, array, new.shape, starts), "update", new)


def _gather(
    recorder: Recorder, equation: Equation, array: Addresses, starts: Addresses
) -> Addresses:
    params = equation.params
    axes, sizes = params["dimension_numbers"], params["slice_sizes"]
    batched = zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True)
    windows = _windows(recorder, array.shape, sizes, starts, axes.start_index_map, batched)
    result = _read(recorder, array, windows)
    if params["mode"] == GatherScatterMode.FILL_OR_DROP:
        filler = recorder.constant(params["fill_value"])
        result = recorder.do("select", windows.is_inside[..., None], result, filler)
    shape = equation.outvars[0].aval.shape
    result = result.reshape((*starts.shape[:-1], *(shape[axis] for axis in axes.offset_dims)))
    return np.moveaxis(result, range(starts.ndim - 1, result.ndim), axes.offset_dims)


def _scatter(
    operation: str,
    recorder: Recorder,
    equation: Equation,
    array: Addresses,
    starts: Addresses,
    new: Addresses,
) -> Addresses:
    axes = equation.params["dimension_numbers"]
    new = np.moveaxis(new, axes.update_window_dims, range(starts.ndim - 1, new.ndim))
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    lengths = iter(new.shape[starts.ndim - 1 :])
    sizes = [1 if axis in single else next(lengths) for axis in range(array.ndim)]
    batched = zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
    windows = _windows(
        recorder, array.shape, sizes, starts, axes.scatter_dims_to_operand_dims, batched
    )
    drops = equation.params["mode"] != GatherScatterMode.CLIP
    return _written(recorder, array, windows, operation, new, drops=drops)


def _pad(_: Recorder, equation: Equation, array: Addresses, filler: Addresses) -> Addresses:
    """Negative padding cuts."""
    config = equation.params["padding_config"]
    added = [(max(low, 0), max(high, 0), between) for low, high, between in config]
    cuts: list[Any] = [slice(max(-low, 0), high if high < 0 else None) for low, high, _ in config]
    return MOVES["pad"]({"padding_config": added}, array, filler)[(*cuts, ...)]


def _iota(recorder: Recorder, equation: Equation) -> Addresses:
    shape, axis = equation.params["shape"], equation.params["dimension"]
    return np.broadcast_to(recorder.constant(np.indices(shape, sparse=True)[axis]), shape)


RULES: dict[str, Any] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": functools.partial(_scatter, "update"),
    **{
        f"scatter-{name}": functools.partial(_scatter, name)
        for name in ("add", "mul", "min", "max")
    },
    "pad": _pad,
    "iota": _iota,
    "unstack": lambda _, equation, array: list(np.moveaxis(array, equation.params["axis"], 0)),
    "tile": lambda _, equation, array: np.tile(array, equation.params["reps"]),
    "optimization_barrier": lambda _recorder, _equation, *arrays: arrays,
}
