"""A likelihood bound to its data, with the free parameters laid out as one working vector."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from estimators.estimator import Likelihood, Params, States, Terms, sum_terms
from estimators.inference.banded import lagged
from estimators.inference.optimiser import Box, Vector
from estimators.inference.simplifying import simply
from estimators.parameters import LINKS, Logit, Parameter, Prior, StandardDeviation
from operating_models.errors import InputError
from operating_models.observations import Observations


class Problem(eqx.Module):
    """What a fit, a profile or a sampler works on. Cheap to build, inside `jit` too."""

    likelihood: Likelihood
    data: PyTree
    declared: dict[str, Parameter]  # with the user's settings applied
    start: Vector
    box: Box
    gauss_newton: Array  # whether Laplace's determinant is that of the Gauss-Newton matrix
    may_switch: Array  # whether a search that fails with the exact one starts again with that
    free: tuple[str, ...] = eqx.field(static=True)  # in the order of the working vector

    def __init__(self, likelihood: Likelihood, observations: Observations) -> None:
        likelihood.check(observations)
        self.likelihood = likelihood
        self.gauss_newton, self.may_switch = jnp.asarray(False), jnp.asarray(True)
        self.data = likelihood.prepare(observations)
        fields = {field.name for field in dataclasses.fields(likelihood)}
        self.declared = {
            name: _configured(name, parameter, getattr(likelihood, name))
            if name in fields
            else parameter
            for name, parameter in likelihood.parameters(self.data).items()
        }
        self.free = tuple(name for name, declared in self.declared.items() if not declared.fixed)
        if not self.free:
            raise InputError("Every parameter is fixed. Set at least one to null to estimate it.")
        bounds = {name: _working_bounds(self.declared[name]) for name in self.free}
        self.box = Box(
            self._flatten({name: lower for name, (lower, _) in bounds.items()}),
            self._flatten({name: upper for name, (_, upper) in bounds.items()}),
            self._flatten({name: self.declared[name].active for name in self.free}),
        )
        start = self.pack({name: jnp.asarray(self.declared[name].start) for name in self.free})
        # A prior's density may be zero on its own bounds, so a start outside goes well inside.
        margin = jnp.minimum(0.1, 0.1 * (self.box.upper - self.box.lower))
        start = jnp.where(start < self.box.lower, self.box.lower + margin, start)
        self.start = jnp.where(start > self.box.upper, self.box.upper - margin, start)

    @property
    def has_latent(self) -> bool:
        """Whether there are random effects to integrate out."""
        return jax.eval_shape(self.latent_start, self.start) is not None

    @property
    def is_unbounded(self) -> bool:
        """Whether no free parameter can have a bound, whatever the traced values."""
        free = (self.declared[name] for name in self.free)
        return all(one.lower is None and one.upper is None and not one.prior for one in free)

    @property
    def standard_deviations(self) -> tuple[str, ...]:
        """The free parameters that are on that scale, or whose names begin with `sigma`."""
        return tuple(
            name
            for name in self.free
            if isinstance(self.declared[name].scale, StandardDeviation) or name.startswith("sigma")
        )

    @property
    def skewed(self) -> np.ndarray:
        """Which working values are declared so."""
        flags = [self.declared[name].skewed for name in self.free]
        return np.repeat(flags, [at.stop - at.start for at in self.positions().values()])

    def latent_start(self, working: Vector) -> Any:
        """The likelihood's first guess at its random effects, or None."""
        return self.likelihood.latent_start(self.unpack(working), self.data)

    def positions(self) -> dict[str, slice]:
        """Where each free parameter lies in the working vector."""
        sizes = [math.prod(jnp.shape(self.declared[name].start)) for name in self.free]
        ends = np.cumsum(sizes).tolist()
        return {
            name: slice(end - size, end)
            for name, size, end in zip(self.free, sizes, ends, strict=True)
        }

    def split(self, vector: Array) -> dict[str, Array]:
        """Any vector of the working layout, by parameter and in its shape."""
        return {
            name: vector[position].reshape(jnp.shape(self.declared[name].start))
            for name, position in self.positions().items()
        }

    def unpack(self, working: Vector) -> Params:
        """All parameters, fixed ones too, on their natural scales."""
        free = self.split(working)
        return {
            name: declared.scale.natural(free[name])
            if name in free
            else jnp.asarray(declared.start, float)
            for name, declared in self.declared.items()
        }

    def pack(self, params: Params) -> Vector:
        """The working vector of natural values."""
        return self._flatten(
            {name: self.declared[name].scale.working(params[name]) for name in self.free}
        ).astype(float)

    def link_slopes(self, working: Vector) -> Vector:
        """How fast each parameter's link changes with its working value."""

        def on_link(working: Vector) -> Vector:
            params = self.unpack(working)
            links = {name: LINKS[self.declared[name].scale.link] for name in self.free}
            return self._flatten({name: link.working(params[name]) for name, link in links.items()})

        return jax.jvp(on_link, (working,), (jnp.ones_like(working),))[1]

    def starting_at(self, working: Vector) -> Self:
        """The same problem from another start. Values that may not move keep theirs."""
        inside = jnp.clip(working, self.box.lower, self.box.upper)
        return eqx.tree_at(lambda p: p.start, self, jnp.where(self.box.movable, inside, self.start))

    def holding(self, position: ArrayLike, working: ArrayLike) -> Self:
        """The same problem with one element of the working vector held at a value."""
        held = jnp.arange(len(self.start)) == position
        changes = (jnp.where(held, working, self.start), self.box.movable & ~held)
        return eqx.tree_at(lambda p: (p.start, p.box.movable), self, changes)

    def keeping_determinant(self, gauss_newton: ArrayLike) -> Self:
        """The same problem with one kind of determinant, so that its fits can be compared."""
        changes = (jnp.asarray(gauss_newton), jnp.asarray(False))
        return eqx.tree_at(lambda p: (p.gauss_newton, p.may_switch), self, changes)

    def by_trust_region(self) -> Self:
        """The same problem with the default optimiser, as every profile is followed."""
        if self.likelihood.uses_trust_region:
            return self
        return eqx.tree_at(lambda p: p.likelihood, self, self.likelihood.by_trust_region())

    def terms(self, params: Params, states: States | None) -> Terms:
        """The joint negative log density by source, with the priors as `prior`."""
        terms = dict(self.likelihood.nll(params, self.data))
        if states is not None:
            for name, term in self.by_step(self.likelihood.step_nll, params, states).items():
                terms[name] = jnp.sum(terms.get(name, 0.0)) + jnp.sum(term)
        priors = {
            name: _prior_nll(declared.prior, declared, params[name])
            for name, declared in self.declared.items()
            if declared.prior is not None and not declared.fixed
        }
        if priors:
            terms["prior"] = sum_terms(priors) + terms.get("prior", 0.0)
        return {name: jnp.sum(term) for name, term in terms.items()}

    def joint(self, working: Vector, states: States | None = None) -> Array:
        """The sum of `terms`: the whole objective where there are no random effects."""
        return sum_terms(self.terms(self.unpack(working), states))

    def by_step(self, method: Any, params: Params, states: States) -> Any:
        """One of the likelihood's `step_` methods, applied to every step."""

        def of_numbers(params: Params, numbers: list[Array], step: PyTree) -> Any:
            return method(params, jnp.stack(numbers).reshape(-1, states.shape[1]), step)

        # A window goes in number by number, so that each has a slope along the steps alone.
        each = jax.vmap(lambda numbers, step: simply(of_numbers, params, numbers, step))
        steps = simply(lambda params: self.likelihood.steps(params, self.data), params)
        series = [lagged(state, self.likelihood.latent_order) for state in states.T]
        return each([number for lag in zip(*series, strict=True) for number in lag], steps)

    def _flatten(self, values: dict[str, Any]) -> Array:
        shapes = {name: jnp.shape(self.declared[name].start) for name in self.free}
        return jnp.concatenate(
            [jnp.broadcast_to(values[name], shapes[name]).ravel() for name in self.free]
        )


def _configured(name: str, parameter: Parameter, setting: Any) -> Parameter:
    if isinstance(setting, str):
        return parameter
    if setting is None or isinstance(setting, Prior):
        # On its own scale a logit-normal prior peaks at its median. On the natural scale a wide
        # one peaks next to 1, and would draw every estimate there.
        is_logit = setting is not None and setting.distribution == "LogitNormal"
        scale = Logit() if is_logit else parameter.scale
        return dataclasses.replace(parameter, scale=scale, fixed=False, prior=setting)
    value, shape = jnp.asarray(setting, float), jnp.shape(parameter.start)
    if value.ndim and value.shape != shape:
        raise InputError(
            f"estimator.{name} has {value.size} values; give one, or {math.prod(shape)}."
        )
    return dataclasses.replace(parameter, start=jnp.broadcast_to(value, shape), fixed=True)


def _working_bounds(parameter: Parameter) -> tuple[Array, Array]:
    """The declared bounds, narrowed to the support of any prior."""
    support = parameter.prior.numpyro().support if parameter.prior else None
    ends = []
    for limits, tighter, unbounded in (
        ((parameter.lower, getattr(support, "lower_bound", None)), jnp.fmax, -jnp.inf),
        ((parameter.upper, getattr(support, "upper_bound", None)), jnp.fmin, jnp.inf),
    ):
        end = jnp.asarray(unbounded, float)
        for limit in limits:
            if limit is not None:
                end = tighter(end, parameter.scale.working(jnp.asarray(limit, float)))
        ends.append(end)
    return ends[0], ends[1]


def _prior_nll(prior: Prior, parameter: Parameter, value: Array) -> Array:
    """The density is that of the link, so a lognormal prior alone peaks at its median."""
    slope = jax.jvp(LINKS[parameter.scale.link].working, (value,), (jnp.ones_like(value),))[1]
    return jnp.where(parameter.active, jnp.log(slope) - prior.numpyro().log_prob(value), 0.0)
