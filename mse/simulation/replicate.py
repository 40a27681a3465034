"""One replicate of a simulation test: draw data, fit them, and set estimates beside the truth."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from estimators.estimator import Estimator, Likelihood, Part
from estimators.inference.fitting import fit, unfitted
from estimators.inference.problem import Problem
from estimators.inference.uncertainty import fit_and_estimate
from estimators.quantities import SERIES_AXES, Quantity
from mse.fits.labels import axis_labels, element_names
from operating_models.errors import InputError
from operating_models.observations import Observations
from operating_models.stock import OperatingModel

SINGLE_AXES = ((), ("fleet",), ("stock",), ("season",))
VALUES = ("truth", "estimate", "se", "lower", "upper", "bound")
GAUSS_NEWTON = "were fitted by the Gauss-Newton form of Laplace, since the exact one broke down"


class Comparison(eqx.Module):
    """One part's fits and estimates. Each quantity of each group is one element."""

    fits: dict[str, Float[Array, " group"]]
    values: dict[str, Float[Array, " element"]]
    series_errors: dict[str, Float[Array, " year"]]  # relative
    gauss_newton: Array  # whether any fit took that determinant
    model: str = eqx.field(static=True)
    groups: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    units: tuple[str, ...] = eqx.field(static=True)
    first_year: int = eqx.field(static=True)


def one_replicate(
    inputs: tuple[OperatingModel, Estimator], key: PRNGKeyArray, replicate: Array
) -> tuple[list[Comparison], dict[str, Array]]:
    """Each part's comparison with the truth, and the replicate's warnings."""
    model, estimator = inputs
    sample = model.for_replicate(replicate).sample(key)
    estimator.check(sample.observations)
    parts = estimator.parts(estimator.withhold(sample.observations))
    comparisons = [_compare(part, sample.truths) for part in parts]
    if not any(comparison.names for comparison in comparisons):
        raise InputError(
            "This om has no true value for anything that the estimator reports. "
            f"It knows: {', '.join(sample.truths)}."
        )
    switched = jnp.any(jnp.stack([comparison.gauss_newton for comparison in comparisons]))
    return comparisons, sample.warnings | {GAUSS_NEWTON: switched}


def _compare(part: Part, truths: Mapping[str, Array]) -> Comparison:
    count = len(part.groups)
    first = jax.tree.map(lambda values: values[0], part.observations)
    layout: list[tuple[str, str]] = []

    def one_group(group: tuple[Observations, Array]) -> Any:
        observations, position = group
        own = {
            name: truth[position] if count > 1 and jnp.shape(truth)[:1] == (count,) else truth
            for name, truth in truths.items()
        }
        layout[:], results = _fit_and_compare(part.likelihood, observations, own)
        return results

    if count == 1:
        results = jax.tree.map(lambda values: values[None], one_group((first, jnp.asarray(0))))
    else:
        results = jax.lax.map(one_group, (part.observations, jnp.arange(count)))
    fits, values, series_errors, gauss_newton = results
    suffixes = [f"[{group}]" for group in part.groups] if count > 1 else [""]
    return Comparison(
        fits,
        {column: elements.ravel() for column, elements in values.items()},
        {name: errors[0] for name, errors in series_errors.items()} if count == 1 else {},
        jnp.any(gauss_newton),
        model=part.name,
        groups=part.groups,
        names=tuple(name + suffix for suffix in suffixes for name, _ in layout),
        units=tuple(unit for _ in suffixes for _, unit in layout),
        first_year=first.first_year,
    )


def _fit_and_compare(
    likelihood: Likelihood, observations: Observations, truths: Mapping[str, Array]
) -> tuple[list[tuple[str, str]], Any]:
    problem = Problem(likelihood, observations)
    empty = unfitted(problem)
    fixed = set(problem.declared) - set(problem.free)
    known = {
        name: eqx.tree_at(lambda quantity: quantity.value, quantity, truth)
        for name, quantity in likelihood.quantities(
            empty.params, empty.states, problem.data
        ).items()
        if name not in fixed and (truth := _truth_of(name, quantity, truths)) is not None
    }

    def singles(quantities: Mapping[str, Quantity]) -> dict[str, Quantity]:
        return {
            single: eqx.tree_at(lambda quantity: quantity.value, quantities[name], value)
            for name in known
            for single, value in _ends(name, quantities[name], observations).items()
        }

    result, found = fit_and_estimate(problem, singles) if known else (fit(problem), {})
    true = singles(known)
    layout, columns = [], {column: [jnp.zeros(0)] for column in VALUES}
    for name, estimate in found.items():
        quantity = estimate.quantity
        shape = quantity.value.shape
        labels = axis_labels(quantity.axes, shape, observations) if shape else {}
        names = element_names(name, labels, quantity.value.size)
        layout += [(element, quantity.unit) for element in names]
        numbers = (true[name].value, quantity.value, estimate.se, estimate.lower, estimate.upper)
        for column, values in zip(VALUES, (*numbers, estimate.bound), strict=True):
            columns[column].append(jnp.ravel(values))
    fits = {name: getattr(result, name) for name in ("status", "nll", "max_gradient", "steps")}
    fitted = likelihood.quantities(result.params, result.states, problem.data)
    series_errors = {
        name: (_yearly(fitted[name].value) / _yearly(truth.value) - 1).astype(np.float32)
        for name, truth in known.items()
        if truth.axes in SERIES_AXES
    }
    joined = {column: jnp.concatenate(pieces) for column, pieces in columns.items()}
    return layout, (fits, joined, series_errors, jnp.asarray(result.gauss_newton))


def _truth_of(name: str, quantity: Quantity, truths: Mapping[str, Array]) -> Array | None:
    """The truth in the quantity's shape, or None where there is none to compare with."""
    if (quantity.truth or name) not in truths or quantity.axes not in SINGLE_AXES + SERIES_AXES:
        return None
    truth, shape = jnp.asarray(truths[quantity.truth or name], float), quantity.value.shape
    if truth.shape == shape:
        return truth
    if not shape:  # this year's biomass, say, against a series
        return truth[-1] if truth.ndim == 1 else None
    if truth.shape == shape[:-1]:  # one value for all stocks, or for a year's seasons
        return jnp.broadcast_to(truth[..., None], shape)
    return None


def _ends(name: str, quantity: Quantity, observations: Observations) -> dict[str, Array]:
    """A series is judged in its first and last years."""
    if quantity.axes not in SERIES_AXES:
        return {name: quantity.value}
    yearly = _yearly(quantity.value)
    return {f"{name}_first": yearly[0], f"{name}_last": yearly[observations.last]}


def _yearly(series: Array) -> Array:
    return series if series.ndim == 1 else series[:, 0]
