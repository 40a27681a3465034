"""A jaxpr with its calls opened, and with nothing worked out twice or left unread.

XLA would find the same, but only after it had spent most of its time on the longer program.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal, Var
from jaxtyping import PyTree

from estimators.inference import jaxprs
from estimators.inference.jax_internals import context_of, pruned
from estimators.inference.jaxprs import Closed, Equation
from estimators.inference.moves import MOVES, objects

MOST_ELEMENTS = 32  # of an array whose elements are followed one by one

Tree = TypeVar("Tree")

# Off under `rewrite=false`. It is part of the key of every trace that JAX keeps.
rewriting = jax.make_user_context(True)
# A loop recurs in a function's workload, in its kernel, and in other procedures' kernels.
_merged: weakref.WeakKeyDictionary[Closed, dict[Hashable, Closed]] = weakref.WeakKeyDictionary()


def simplified(closed: Closed, calls: tuple[str, ...] = jaxprs.CALLS) -> Closed:
    """The same function. With all kinds of `calls` opened, it has lost any custom derivatives."""

    def merged(closed: Closed) -> Closed:
        known = _merged.setdefault(closed, {})
        if calls not in known:
            # Until it is opened, a call with a custom derivative seems to read all it is given.
            known[calls] = pruned(_Merger(merged, calls).merged(closed))
        return known[calls]

    return merged(pruned(closed))


def simply(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`function(*arguments)`, for where it is differentiated: what is shared stays so there."""
    if not rewriting.value:
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = jaxprs.replay(simplified(closed, ("jit",)), jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


class _Merger:
    """Copies a jaxpr's equations, but not one that it has already."""

    def __init__(self, for_inner: Callable[[Closed], Closed], calls: Sequence[str]) -> None:
        self._for_inner, self._calls = for_inner, calls
        self._equations: list[Equation] = []
        self._known: dict[Hashable, Sequence[Any]] = {}
        self._elements: dict[Any, np.ndarray] = {}  # of each small array that is made of scalars

    def merged(self, closed: Closed) -> Closed:
        jaxpr = closed.jaxpr
        outputs = self._copy(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
        return closed.replace(jaxpr=jaxpr.replace(eqns=self._equations, outvars=outputs))

    def _copy(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        atoms = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(old: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else atoms[atom] for atom in old]

        for equation in jaxpr.eqns:
            outputs = self._add(equation, read(equation.invars))
            atoms.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _add(self, equation: Equation, inputs: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        if name in self._calls:
            called = jaxprs.inner(equation)[0]
            if not called.consts:
                return self._copy(called.jaxpr, inputs)
            if name == "jit" and called.jaxpr.eqns:
                constants = self._add(_giving_constants(equation), [])
                return self._copy(called.jaxpr, [*constants, *inputs])
        key = _key(equation, inputs)
        if key in self._known:
            return self._known[key]
        outputs = [Var(variable.aval) for variable in equation.outvars]
        if name in jaxprs.CONTROL:
            equation = jaxprs.with_inner(equation, self._for_inner)
        self._equations.append(equation.replace(invars=inputs, outvars=outputs))
        found = self._picked(equation, inputs, outputs) if name in MOVES else outputs
        if key is not None:
            self._known[key] = found
        return found

    def _picked(self, move: Equation, inputs: list[Any], outputs: list[Any]) -> list[Any]:
        """A scalar that is stacked and then taken out again is the scalar itself.

        A derivative would otherwise stack its slopes too, which XLA does one number at a time.
        """
        given = [self._elements_of(atom) for atom in inputs]
        is_small = all(0 < output.aval.size <= MOST_ELEMENTS for output in outputs)
        name = move.primitive.name
        if not is_small or name in ("pad", "stop_gradient") or any(x is None for x in given):
            return outputs
        moved = MOVES[name](move.params, *given)
        found = []
        for output, elements in zip(
            outputs, moved if move.primitive.multiple_results else [moved], strict=True
        ):
            if output.aval.ndim:
                self._elements[output] = elements
            elif elements.item().aval == output.aval:
                output = elements.item()
            found.append(output)
        return found

    def _elements_of(self, atom: Any) -> np.ndarray | None:
        if not atom.aval.ndim:
            return objects([atom], ())
        return None if isinstance(atom, Literal) else self._elements.get(atom)


def _giving_constants(call: Equation) -> Equation:
    """A call cut down to its constants, which a loop's body can hold in no other way."""
    called = jaxprs.inner(call)[0]
    with context_of(call):
        (equation,) = jax.make_jaxpr(jax.jit(lambda: called.consts))().jaxpr.eqns
    return equation


def _key(equation: Equation, inputs: Sequence[Any]) -> Hashable:
    """Equal for equations that must give the same, and None where that cannot be told."""
    atoms = [
        (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom
        for atom in inputs
    ]
    key = equation.primitive, tuple(equation.params.items()), *atoms
    try:
        hash(key)
    except TypeError:
        return None
    return None if equation.effects else key
