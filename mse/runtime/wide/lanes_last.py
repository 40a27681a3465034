"""`vmap` with the lanes on every array's last axis, which a CPU's vector instructions work along.

`jax.vmap` puts them first, and leaves those instructions a few ages or fleets to work on.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from estimators.inference import jaxprs
from estimators.inference.jaxprs import Closed, Equation
from mse.runtime.wide import sums, threefry
from mse.runtime.wide.functions import erf_inv, exp
from mse.runtime.wide.repeated import much_repeated

ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "bitcast_convert_type", "ceil", "clamp"),
    *("convert_element_type", "copy", "div", "eq", "erf", "erf_inv", "erfc", "exp", "expm1"),
    *("floor", "ge", "gt", "integer_pow", "is_finite", "le", "lgamma", "log", "log1p", "logistic"),
    *("lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rem", "round", "rsqrt"),
    *("select_n", "shift_left", "shift_right_logical", "sign", "sqrt", "square", "stop_gradient"),
    *("sub", "tanh", "threefry2x32", "xor"),
}
# Their parameters count axes from the first, so one more at the end changes nothing.
INDIFFERENT = {
    *("argmax", "argmin", "concatenate", "cummax", "cummin", "cumprod", "reduce_and"),
    *("reduce_max", "reduce_min", "reduce_or", "reduce_prod", "reduce_sum", "rev", "split"),
    *("squeeze", "stack", "unstack"),
}


class Lanes(NamedTuple):
    """A value that differs between lanes. Any other is worked out once for them all."""

    array: Array


class _Factors(NamedTuple):
    """Of a product that is left for its sum to work out."""

    first: Array
    second: Array


def vmap_last(closed: Closed, indices: Array) -> list[Array]:
    """The outputs of a jaxpr of one argument for each index, as `jax.vmap` would give them."""
    batch = LanesLast(len(indices))
    return [
        _typed(_lanes_first(batch.spread(output)), aval)
        for output, aval in zip(
            batch.replay(closed, [Lanes(indices)]), closed.out_avals, strict=True
        )
    ]


class LanesLast:
    """Applies one lane's equations to `width` lanes."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._reach = functools.cache(self._reach)  # type: ignore[method-assign]

    def replay(self, closed: Closed, inputs: Sequence[Any]) -> list[Any]:
        """Each input and output is `Lanes`, or an array that is the same for all."""
        repeated, summed = much_repeated(closed.jaxpr), sums.summed_products(closed.jaxpr)

        def apply(equation: Equation, inputs: Sequence[Any]) -> list[Any]:
            if any(_differing(inputs)) and summed.intersection(equation.outvars):
                shape = equation.outvars[0].aval.shape
                return [_Factors(*(self.spread(value, shape) for value in inputs))]
            outputs = zip(equation.outvars, self._apply(equation, inputs), strict=True)
            return [_computed_once(value) if at in repeated else value for at, value in outputs]

        return jaxprs.replay(closed, inputs, apply)

    def spread(self, value: Any, shape: tuple[int, ...] | None = None) -> Array:
        """Any value with an axis of lanes, and broadcast to `shape` if that is given."""
        array = value.array if isinstance(value, Lanes) else _stored(value)
        own = jnp.shape(array)[: -1 if isinstance(value, Lanes) else None]
        whole = (*(own if shape is None else shape), self.width)
        axes = [*range(len(own)), *[len(whole) - 1] * isinstance(value, Lanes)]
        return lax.broadcast_in_dim(array, whole, axes)

    def _apply(self, equation: Equation, inputs: Sequence[Any]) -> Sequence[Any]:
        name, differ = equation.primitive.name, _differing(inputs)
        if name == "reduce_sum" and isinstance(inputs[0], _Factors):
            return [Lanes(sums.sum_of_products(*inputs[0], equation.params["axes"]))]
        if not any(differ):
            return jaxprs.bind(equation, inputs)
        if name in jaxprs.CALLS:
            return self.replay(jaxprs.inner(equation)[0], inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "while" and not equation.params["cond_jaxpr"].out_avals[0].shape:
            return self._while(equation, inputs)
        if name == "cond" and not differ[0] and not equation.params.get("branches_platforms"):
            branches = [self._spreading(one, inputs[1:]) for one in equation.params["branches"]]
            return [*map(Lanes, lax.switch(inputs[0], branches))]
        return [*map(Lanes, self._plain(equation, inputs))]

    def _plain(self, equation: Equation, inputs: Sequence[Any]) -> Sequence[Array]:
        name, params, width = equation.primitive.name, equation.params, self.width
        shape, first = equation.outvars[0].aval.shape, equation.invars[0].aval
        differ, rank = _differing(inputs), first.ndim
        if name == "erf_inv" and first.dtype == np.float64:
            return [apart(erf_inv(inputs[0].array))]
        if name == "exp" and first.dtype == np.float64:
            return [exp(inputs[0].array)]
        if name in sums.BY_HALVES and first.size:
            return [sums.by_halves(sums.BY_HALVES[name], inputs[0].array, params["axes"])]
        if name == "cumsum":
            return [sums.running_sum(inputs[0].array, params["axis"], reverse=params["reverse"])]
        if name in ELEMENTWISE:
            return jaxprs.bind(equation, [self.spread(value, shape) for value in inputs])
        if name in INDIFFERENT:
            return jaxprs.bind(equation, [*map(self.spread, inputs)])
        if not any(differ[1:]):
            array, rest = inputs[0].array, inputs[1:]
            if name == "broadcast_in_dim":
                axes = (*params["broadcast_dimensions"], len(shape))
                return [lax.broadcast_in_dim(array, (*shape, width), axes)]
            if name == "reshape" and params["dimensions"] is None:
                return [lax.reshape(array, (*shape, width))]
            if name == "transpose":
                return [lax.transpose(array, (*params["permutation"], rank))]
            if name == "slice":
                starts, ends = (*params["start_indices"], 0), (*params["limit_indices"], width)
                return [
                    lax.slice(array, starts, ends, params["strides"] and (*params["strides"], 1))
                ]
            if name == "pad":
                return [lax.pad(array, rest[0], (*params["padding_config"], (0, 0, 0)))]
            if name == "gather":
                numbers = params["dimension_numbers"]
                numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
                own = {"dimension_numbers": numbers, "slice_sizes": (*params["slice_sizes"], width)}
                return jaxprs.bind(equation.replace(params=params | own), [array, *rest])
            if name == "dynamic_slice" and rank:
                starts = (*rest, jnp.zeros_like(rest[0]))
                return [lax.dynamic_slice(array, starts, (*shape, width), **_NEVER_NEGATIVE)]
        if name == "dynamic_update_slice" and rank and not any(differ[2:]):
            whole, part = map(self.spread, inputs[:2])
            return jaxprs.bind(equation, [whole, part, *inputs[2:], jnp.zeros_like(inputs[2])])
        if name == "random_fold_in" and threefry.is_hash(equation):
            key, count = (self.spread(value, shape) for value in inputs)
            return [apart(threefry.hashed(key, count.astype(np.uint64)))]
        if name == "random_bits" and threefry.is_hash(equation):
            counts = jnp.arange(math.prod(params["shape"]), dtype=np.uint64)
            counts = counts.reshape(*[1] * rank, *params["shape"])
            return [
                apart(threefry.hashed(self.spread(inputs[0], shape), self.spread(counts, shape)))
            ]
        arrays = [
            _typed(value.array, atom.aval) if isinstance(value, Lanes) else value
            for value, atom in zip(inputs, equation.invars, strict=True)
        ]
        axes = tuple(-1 if differs else None for differs in differ)
        outputs = jax.vmap(lambda *values: jaxprs.bind(equation, values), axes, -1)(*arrays)
        return [*map(_stored, outputs)]

    def _spreading(self, closed: Closed, inputs: Sequence[Any]) -> Callable[[], list[Array]]:
        return lambda: [*map(self.spread, self.replay(closed, inputs))]

    def _scan(self, equation: Equation, inputs: Sequence[Any]) -> list[Any]:
        constants, first, along = jaxprs.scan_inputs(equation, inputs)
        body, differ = equation.params["jaxpr"], self._outputs(equation, _differing(inputs))
        carried = len(first)

        def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            given = [*constants, *_marked(carry, differ), *_marked(rows, _differing(along))]
            outputs = self._as(differ, self.replay(body, given))
            return outputs[:carried], outputs[carried:]

        how = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        last, stacked = lax.scan(step, self._as(differ, first), _arrays(along), **how)
        return _marked([*last, *stacked], differ)

    def _while(self, equation: Equation, inputs: Sequence[Any]) -> list[Any]:
        for_test, for_body, first = jaxprs.while_inputs(equation, inputs)
        differ = self._outputs(equation, _differing(inputs))

        def goes_on(carry: list[Array]) -> Any:
            given = [*for_test, *_marked(carry, differ)]
            return self.replay(equation.params["cond_jaxpr"], given)[0]

        def step(carry: list[Array]) -> list[Array]:
            given = [*for_body, *_marked(carry, differ)]
            new = self._as(differ, self.replay(equation.params["body_jaxpr"], given))
            if not isinstance(moving := goes_on(carry), Lanes):
                return new
            return [
                lax.select(self.spread(moving, old.shape[:-1]), changed, old)
                for changed, old in zip(new, carry, strict=True)
            ]

        def any_goes_on(carry: list[Array]) -> Array:
            return jnp.any(_arrays([goes_on(carry)])[0])

        return _marked(lax.while_loop(any_goes_on, step, self._as(differ, first)), differ)

    def _as(self, differ: Sequence[bool], values: Sequence[Any]) -> list[Array]:
        """Arrays, with an axis of lanes wherever `differ` says."""
        return [self.spread(v) if wide else v for wide, v in zip(differ, values, strict=False)]

    def _reach(self, closed: Closed, differ: tuple[bool, ...]) -> list[bool]:
        """Which outputs differ between lanes, if those inputs do."""
        return jaxprs.replay(closed, differ, self._outputs, lambda *_: False)

    def _outputs(self, equation: Equation, differ: Sequence[bool]) -> Sequence[bool]:
        name, params = equation.primitive.name, equation.params
        if any(differ) and name in jaxprs.CALLS:
            return self._reach(jaxprs.inner(equation)[0], tuple(differ))
        if any(differ) and name == "scan":
            constants, carry, along = jaxprs.scan_inputs(equation, differ)
            return self._settled(params["jaxpr"], constants, carry, along)
        if any(differ) and name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
            for_test, for_body, carry = jaxprs.while_inputs(equation, differ)
            carry = self._settled(params["body_jaxpr"], for_body, carry, [])
            if not self._reach(params["cond_jaxpr"], (*for_test, *carry))[0]:
                return carry
        return [any(differ)] * len(equation.outvars)

    def _settled(self, body: Closed, before: list, carry: list, after: list) -> list[bool]:
        """A loop's outputs, once all that its carry can come to depend on is marked."""
        while True:
            outputs = self._reach(body, (*before, *carry, *after))
            grown = [old or new for old, new in zip(carry, outputs, strict=False)]
            if grown == carry:
                return [*carry, *outputs[len(carry) :]]
            carry = grown


_NEVER_NEGATIVE = {"allow_negative_indices": False}
_copied = jax.jit(jnp.copy)


def _differing(values: Sequence[Any]) -> list[bool]:
    return [isinstance(value, Lanes) for value in values]


def _arrays(values: Sequence[Any]) -> list[Any]:
    return [value.array if isinstance(value, Lanes) else value for value in values]


def _marked(arrays: Sequence[Any], differ: Sequence[bool]) -> list[Any]:
    return [Lanes(array) if wide else array for array, wide in zip(arrays, differ, strict=False)]


def _stored(array: Any) -> Any:
    return threefry.packed(array) if threefry.is_key(array) else array


def _typed(array: Array, aval: Any) -> Array:
    return threefry.unpacked(array) if threefry.is_key(aval) else array


def _lanes_first(array: Array) -> Array:
    """Kept apart, or the kernel that makes the array would no longer run along the lanes."""
    return apart(_last_axis_first(array)) if array.ndim > 1 else array


@jax.jit
def _last_axis_first(array: Array) -> Array:
    return jnp.moveaxis(array, -1, 0)


def _computed_once(value: Any) -> Any:
    return Lanes(apart(_copied(value.array))) if isinstance(value, Lanes) else value


def apart(result: Array) -> Array:
    """Keeps the call that gave it as a kernel, which XLA would repeat in each that reads it.

    It is one kernel, since a second that wrote over the first's result would not be vectorised.
    """
    return set_xla_metadata(result, inlineable="false", xla_cpu_small_call="true")
