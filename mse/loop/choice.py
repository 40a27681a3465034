"""One of several procedures, chosen while the program runs, so that one program serves them all.

The choice is the same for every replicate of a batch, so only the chosen branch is ever run.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from estimators.inference import jaxprs
from mse.procedures.procedure import Procedure
from mse.procedures.sources import Perfect, Shortcut
from mse.runtime.kernel import Signature
from operating_models.tracing import traced

Tree = TypeVar("Tree")
Common = Callable[[ArrayLike], Array]  # of one number


class Choice(eqx.Module):
    """Each method takes something for every procedure. With only one, it adds nothing."""

    procedures: tuple[Procedure, ...]
    number: ArrayLike = 0

    @property
    def fits(self) -> bool:
        """Whether any fits an estimator in the loop."""
        return any(procedure.fits for procedure in self.procedures)

    def for_stock(self, stock: str) -> "Choice":
        """The same choice among the procedures that one stock has."""
        return Choice(tuple(each.for_stock(stock) for each in self.procedures), self.number)

    def value(self, options: Sequence[Tree]) -> Tree:
        """The chosen one of some trees that differ only in their arrays' values."""
        return _selected(self.number, options)

    def branch(
        self, function: Callable[[Any, Common], Tree], options: Sequence[Any], common: Common
    ) -> Tree:
        """`function(option, common)` of the chosen option, compiled for each.

        Each one's first call of `common` is made outside the branches, and so is compiled once.
        """
        if len(options) == 1:
            return function(options[0], common)
        branches = [_Branch(functools.partial(function, option), common) for option in options]
        calls = [branch.call is not None for branch in branches]
        found = None
        if any(calls):
            asked = _switch(self.number, _Branch.argument, branches)
            blank = jnp.zeros(next(x.call for x in branches if x.call).outvars[0].aval.shape)
            found = self.when(calls, lambda: common(asked), blank)
        return _switch(self.number, lambda branch: branch.given(found), branches)

    def call(self, function: Callable[[Any], Tree], options: Sequence[PyTree]) -> Tree:
        """The same, compiled once for all the options that differ only in their arrays' values."""
        forms = [Signature.of(option) for option in options]
        distinct = list(dict.fromkeys(forms))

        def of_form(form: Signature) -> Tree:
            first = options[forms.index(form)]
            alike = [x if own == form else first for x, own in zip(options, forms, strict=True)]
            return function(self.value(alike))

        return _switch(self.value([distinct.index(form) for form in forms]), of_form, distinct)

    def when(self, needed: Sequence[bool], work: Callable[[], Tree], otherwise: Tree) -> Tree:
        """Work that only some procedures need."""
        if len(set(needed)) == 1:
            return work() if needed[0] else otherwise
        return jax.lax.cond(self.value(needed), work, lambda: otherwise)


class _Branch:
    """A traced function, cut at its first call of another. One inside a loop stays there."""

    def __init__(self, function: Callable[[Common], PyTree], common: Common) -> None:
        def common_to_branches(argument: ArrayLike) -> Array:
            return common(argument)

        self._closed, self._shapes = jax.make_jaxpr(
            lambda: function(jax.jit(common_to_branches)), return_shape=True
        )()
        equations, name = self._closed.jaxpr.eqns, common_to_branches.__name__
        calls = (x for x in equations if x.params.get("name") == name)
        self.call = next((x for x in calls if not x.invars[-1].aval.shape), None)

    def argument(self) -> Array:
        """Of that call, or 0 if it makes none."""
        asked = [jnp.zeros(())]

        def apply(equation: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
            asked.extend(inputs[-1:] if equation is self.call else ())
            return jaxprs.bind(equation, inputs)

        jaxprs.replay(self._closed, [], apply)
        return jnp.asarray(asked[-1], float)

    def given(self, result: Array | None) -> PyTree:
        """The function's outputs, with this for what the call returns."""

        def apply(equation: jaxprs.Equation, inputs: Sequence[Any]) -> Sequence[Any]:
            return [result] if equation is self.call else jaxprs.bind(equation, inputs)

        outputs = jaxprs.replay(self._closed, [], apply)
        return jax.tree.unflatten(jax.tree.structure(self._shapes), outputs)


def choice_of(procedure: Procedure, among: Iterable[Procedure]) -> Choice:
    """A choice whose form is the same for all of `among` that can share a program.

    Procedures that differ only in their numbers take turns in one place.
    """
    alike = (each for each in among if can_share(each) and _groups(each) == _groups(procedure))
    places = {Signature.of(traced(each)): each for each in alike}
    form = Signature.of(traced(procedure))
    if form not in places or len(places) == 1:
        return Choice((procedure,))
    places[form] = procedure
    return Choice(tuple(places.values()), np.asarray(list(places).index(form), np.int32))


def can_share(procedure: Procedure) -> bool:
    """Whether it may be one of several in a choice."""
    own = procedure.estimator, *procedure.estimators.values()
    fits_nothing = all(type(estimator) in (type(None), Perfect, Shortcut) for estimator in own)
    is_plain = fits_nothing and not (procedure.rule.runs_outside or procedure.revise_after_months)
    keeps_nothing = procedure.rule.initial_state() is None
    return is_plain and keeps_nothing and all(map(can_share, procedure.stocks.values()))


def _groups(procedure: Procedure) -> list[Any]:
    """What must be the same for the advice and the results by group to have one form."""
    groups = procedure.allocation.groups.items()
    own = [(name, group.advice or procedure.advice, group.ages) for name, group in groups]
    others = {stock: _groups(each) for stock, each in procedure.stocks.items()}
    return [*own, others] if others and (own or any(others.values())) else own


def _switch(number: ArrayLike, function: Callable[[Any], Tree], options: Sequence[Any]) -> Tree:
    if len(options) == 1:
        return function(options[0])
    return jax.lax.switch(number, [functools.partial(function, option) for option in options])


def _selected(number: Any, options: Sequence[Tree]) -> Tree:
    def select(first: Any, *others: Any) -> Any:
        leaves = first, *others
        if all(leaf is first for leaf in others):
            return first
        if any(isinstance(leaf, jax.Array) for leaf in leaves):
            return jax.lax.select_n(
                number, *(jnp.asarray(x, jnp.result_type(first)) for x in leaves)
            )
        if all(np.array_equal(leaf, first) for leaf in others):
            return first
        return jnp.asarray(np.stack(leaves))[number]

    return jax.tree.map(select, *options)
