"""JAX's primitives that only rearrange an array, for NumPy arrays of any kind of element."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def objects(elements: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    """Elements as an array of that shape, without NumPy looking into them."""
    return np.fromiter(elements, object, len(elements)).reshape(shape)


def grouped(values: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """With three axes: the batch, all the others, and those that are summed."""
    axes = batch, [k for k in range(values.ndim) if k not in (*batch, *summed)], summed
    sizes = [math.prod(values.shape[k] for k in group) for group in axes]
    return values.transpose([k for group in axes for k in group]).reshape(sizes)


def _broadcast(params: Any, values: np.ndarray) -> np.ndarray:
    shape = np.ones(len(params["shape"]), int)
    shape[list(params["broadcast_dimensions"])] = values.shape
    return np.broadcast_to(values.reshape(shape), params["shape"])


def _slice(params: Any, values: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * values.ndim
    places: list[Any] = list(map(slice, params["start_indices"], params["limit_indices"], strides))
    return values[(*places, ...)]


def _pad(params: Any, values: np.ndarray, filler: np.ndarray) -> np.ndarray:
    places, shape = list[Any](), []
    for size, (low, high, between) in zip(values.shape, params["padding_config"], strict=True):
        end = low + size + between * max(size - 1, 0)
        places.append(slice(low, end, between + 1))
        shape.append(end + high)
    padded = np.broadcast_to(filler, shape).copy()
    padded[(*places, ...)] = values
    return padded


def _reshape(params: Any, values: np.ndarray) -> np.ndarray:
    order = params["dimensions"] or range(values.ndim)
    return values.transpose(list(order)).reshape(params["new_sizes"])


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "reshape": _reshape,
    "squeeze": lambda params, values: values.squeeze(tuple(params["dimensions"])),
    "transpose": lambda params, values: values.transpose(params["permutation"]),
    "rev": lambda params, values: np.flip(values, params["dimensions"]),
    "concatenate": lambda params, *values: np.concatenate(values, params["dimension"]),
    "stack": lambda params, *values: np.stack(values, params["axis"]),
    "split": lambda params, values: np.split(
        values, np.cumsum(params["sizes"])[:-1], params["axis"]
    ),
    "unstack": lambda params, values: [
        part.squeeze(params["axis"])
        for part in np.split(values, values.shape[params["axis"]], params["axis"])
    ],
    "copy": lambda _, values: values,
    "stop_gradient": lambda _, values: values,
}
