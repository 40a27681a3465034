"""Fit each part of an estimator to one data set."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from estimators.estimator import Columns, Estimator, Likelihood, Part
from estimators.inference.fitting import Fit, fit
from estimators.inference.problem import Problem
from estimators.inference.status import Status
from estimators.inference.uncertainty import Estimate, estimates, flat_parameters
from estimators.parameters import Parameter
from estimators.quantities import Prediction
from mse.running.mapping import map_batch
from operating_models.observations import Observations
from operating_models.tracing import traced


class Outcome(eqx.Module):
    """All that one compiled fit returns."""

    fit: Fit
    movable: Array  # of the working vector
    estimates: dict[str, Estimate]
    predictions: dict[str, Prediction]
    with_priors: dict[str, Parameter]
    order: tuple[str, ...] = eqx.field(static=True)  # of the quantities, since JAX sorts keys
    layout: tuple[tuple[str, int, int], ...] = eqx.field(static=True)
    fixed: tuple[str, ...] = eqx.field(static=True)

    @property
    def positions(self) -> dict[str, slice]:
        """Where each free parameter lies in the working vector."""
        return {name: slice(start, stop) for name, start, stop in self.layout}


@dataclasses.dataclass(frozen=True)
class FittedPart:
    """A part and its outcomes, which are stacked along the part's groups."""

    part: Part
    outcome: Outcome
    restarts: dict[str, Columns]

    def by_group(self) -> list[tuple[str, Observations, Outcome]]:
        """Each group's name, data and outcome."""
        return [
            (group, element(self.part.observations, position), element(self.outcome, position))
            for position, group in enumerate(self.part.groups)
        ]

    def cautions(self) -> list[str]:
        """The likelihood's reasons to distrust its fits, each with its group if there are many."""
        return [
            f"{group}: {caution}" if len(self.part.groups) > 1 else caution
            for group, observations, outcome in self.by_group()
            for caution in (
                *self.part.likelihood.parameter_cautions(observations, outcome.fit.params),
                *self.part.likelihood.cautions(observations, outcome.estimates),
            )
        ]


def fit_parts(estimator: Estimator, observations: Observations) -> list[FittedPart]:
    """Fit every part, each part's groups as one batch."""
    estimator.check(observations)
    return [_fit_part(part) for part in traced(estimator).parts(observations)]


def diagnosis(result: Fit, positions: Mapping[str, slice], movable: Array) -> str:
    """Why a fit has its status, in words. Empty if it converged."""
    status = Status(int(result.status))
    if status is Status.AT_BOUND:
        on_bound = (name for name, at in positions.items() if np.any(result.on_bound[at]))
        return f"On a bound: {', '.join(on_bound)}."
    flat = ", ".join(flat_parameters(result, positions, movable))
    remedy = "Fix one of them, give it a prior, or add data."
    return {
        Status.CONVERGED: "",
        Status.NOT_IDENTIFIED: f"The data do not determine {flat or 'some parameters'}. {remedy}",
        Status.MAX_STEPS: "The search ended away from an optimum."
        + (f" The likelihood is flattest along {flat}. {remedy}" if flat else ""),
        Status.NON_FINITE: "The likelihood could not be computed. Check the data, their units and "
        "any fixed values.",
        Status.DEGENERATE: "The objective improves without limit as a variance shrinks to zero, "
        "so these estimates mean nothing. Use estimator.variant=default, or add years of data.",
    }[status]


def _fit_part(part: Part) -> FittedPart:
    def from_start(working: np.ndarray | Array) -> Outcome:
        starts = np.tile(working, (len(part.groups), 1))
        return map_batch(_fit_group, part.likelihood, (part.observations, starts), cpu_width=1)

    shapes = eqx.filter_eval_shape(Problem, part.likelihood, element(part.observations, 0))
    outcome = from_start(np.full(shapes.start.shape, np.nan))
    if len(part.groups) > 1:
        return FittedPart(part, outcome, {})
    first = element(outcome.fit, 0)
    best, restarts = part.likelihood.restarted(first, lambda at: element(from_start(at).fit, 0))
    return FittedPart(part, outcome if best is first else from_start(best.working), restarts)


def _fit_group(likelihood: Likelihood, group: tuple[Observations, Array]) -> Outcome:
    """NaN in the start stands for the likelihood's own, so restarts share one compilation."""
    observations, start = group
    problem = Problem(likelihood, observations)
    problem = problem.starting_at(jnp.where(jnp.isnan(start), problem.start, start))
    result = fit(problem)
    found = estimates(problem, result)
    predictions = likelihood.predictions(result.params, result.states, problem.data)
    layout = tuple((name, at.start, at.stop) for name, at in problem.positions().items())
    priors = {name: problem.declared[name] for name in problem.free if problem.declared[name].prior}
    fixed = tuple(name for name in problem.declared if name not in problem.free)
    return Outcome(
        result, problem.box.movable, found, predictions, priors, tuple(found), layout, fixed
    )


def element(stacked: PyTree, position: int) -> PyTree:
    """One position along the leading axis of every array."""
    return jax.tree.map(lambda leaf: leaf[position] if eqx.is_array(leaf) else leaf, stacked)
