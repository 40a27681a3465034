"""om=fitted: the truth is a fit to a user's data, each replicate a draw from its uncertainty."""

import abc
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from estimators.estimator import Estimator, Likelihood
from estimators.inference.fitting import Fit, fit
from estimators.inference.posterior import Sampling
from estimators.inference.problem import Problem
from estimators.inference.status import NAMES, succeeded
from estimators.inference.uncertainty import Draw, draw
from mse.fits.fitting import diagnosis
from mse.tables import read
from mse.truths.conditioning import condition, single_likelihood
from mse.truths.resolving import Truths, WeightedModel
from operating_models.age_structured.past import under_trials
from operating_models.age_structured.trials import Trials
from operating_models.errors import InputError
from operating_models.keys import stream
from operating_models.observations import Observations
from operating_models.stock import History, OperatingModel, Sample
from operating_models.tracing import traced

PROFILE_CELLS = 16
NO_DRAW = "had no finite draw from the fit, and use its estimates instead"


class Fitted(Truths):
    """Replicates differ by the fit's normal approximation, by its posterior, or not at all.

    `estimator` is the one fitted: by default, the run's own.
    """

    uncertainty: Literal["laplace", "posterior", "none"] = "laplace"
    estimator: Estimator | None = None
    sampling: Sampling = Sampling()
    trials: Trials = Trials()

    def __check_init__(self) -> None:
        if self.uncertainty != "posterior" and self.sampling != Sampling():
            raise InputError("The keys under om.sampling need om.uncertainty=posterior.")

    def resolve(self, name: str, estimator: Estimator | None, data: Any) -> list[WeightedModel]:
        estimator = self.estimator or estimator
        if estimator is None:
            raise InputError("om=fitted is a fit to `data`. Set `estimator` too.")
        likelihood = traced(single_likelihood(estimator))
        notes: list[str] = []
        observations = read(likelihood, data, notes)
        if self.uncertainty == "posterior":
            model = _from_posterior(likelihood, observations, self.sampling, self.trials, notes)
            return [WeightedModel(name, 1.0, model)]
        problem = _problem(likelihood, observations)
        best, _ = likelihood.restarted(
            jax.device_get(_fit(problem)),
            lambda working: jax.device_get(_fit(problem.starting_at(jnp.asarray(working)))),
        )
        reason = diagnosis(best, problem.positions(), problem.box.movable)
        if not succeeded(best.status):
            raise InputError(
                f"om=fitted needs a sound fit, and this one ended as {NAMES[best.status]}. "
                f"{reason} task=fit shows it in full."
            )
        facts = {
            "truth": f"a {likelihood.name} fit, with nll {best.nll:.4f}. {reason}".strip(),
            "replicates differ by": "the fit's uncertainty and future noise",
        }
        fits, weights = [best], np.ones(1)
        if self.uncertainty == "none":
            facts["replicates differ by"] = "future noise alone"
        elif (bounded := _bounded_parameter(problem, best)) is not None:
            fits, weights = _along_profile(problem, bounded)
            facts[f"{bounded} is drawn from"] = (
                f"its likelihood profile over its whole range, in {PROFILE_CELLS} steps, of "
                f"which {np.sum(weights == 0)} could not be fitted"
            )
        approximate = FittedModel(
            likelihood,
            observations,
            self.trials,
            facts=tuple(facts.items()),
            remarks=tuple(notes),
            fits=jax.tree.map(lambda *leaves: np.stack(leaves), *fits),
            weights=weights,
            is_uncertain=self.uncertainty != "none",
        )
        return [WeightedModel(name, 1.0, approximate)]


class Conditioned(OperatingModel):
    """A truth whose parameters and states are drawn from what some data allow."""

    likelihood: Likelihood
    observations: Observations
    trials: Trials
    facts: tuple[tuple[str, str], ...] = eqx.field(static=True)
    remarks: tuple[str, ...] = eqx.field(static=True)

    def history(self, key: PRNGKeyArray) -> History:
        params, states, failed = self._draw(key)
        record = jax.tree.map(jnp.asarray, self.observations)
        history = condition(self.likelihood, params, states, record, stream(key, "conditioning"))
        history = under_trials(history, self.trials)
        return eqx.tree_at(lambda h: h.warnings, history, history.warnings | {NO_DRAW: failed})

    def sample(self, key: PRNGKeyArray) -> Sample:
        params, _, failed = self._draw(key)
        design = jax.tree.map(jnp.asarray, self.observations)
        simulated, states = self.likelihood.simulate(params, design, stream(key, "data"))
        truths = self.likelihood.truths(params, states, simulated)
        return Sample(simulated, truths, {NO_DRAW: failed})

    def describe(self) -> dict[str, Any]:
        return dict(self.facts) | self.likelihood.assumptions() | self.trials.describe()

    def notes(self) -> list[str]:
        return list(self.remarks)

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray) -> Draw:
        """One replicate's parameters and states."""


class PosteriorModel(Conditioned):
    """A replicate picks one of the posterior's draws."""

    working: Float[np.ndarray, "draw free"]
    states: Float[np.ndarray, "draw step state"] | None

    def _draw(self, key: PRNGKeyArray) -> Draw:
        position = jax.random.randint(stream(key, "posterior"), (), 0, len(self.working))
        working, states = jax.tree.map(
            lambda draws: jnp.asarray(draws)[position], (self.working, self.states)
        )
        params = Problem(self.likelihood, self.observations).unpack(working)
        return Draw(params, states, jnp.asarray(False))


class FittedModel(Conditioned):
    """A replicate picks one of the weighted fits, and draws from its normal approximation."""

    fits: Fit  # stacked
    weights: Float[np.ndarray, " fit"]
    is_uncertain: bool = eqx.field(static=True)

    def _draw(self, key: PRNGKeyArray) -> Draw:
        position = jax.random.categorical(stream(key, "fit"), jnp.log(self.weights))
        chosen = jax.tree.map(lambda leaf: jnp.asarray(leaf)[position], self.fits)
        if not self.is_uncertain:
            return Draw(chosen.params, chosen.states, jnp.asarray(False))
        return draw(Problem(self.likelihood, self.observations), chosen, stream(key, "parameters"))


_problem = eqx.filter_jit(Problem)
_fit = eqx.filter_jit(fit)


def _from_posterior(
    likelihood: Likelihood,
    observations: Observations,
    sampling: Sampling,
    trials: Trials,
    notes: list[str],
) -> PosteriorModel:
    from mse.posteriors.sampling import trusted_draws  # SciPy's statistics are slow to import

    working, states, health = trusted_draws(likelihood, observations, sampling)
    facts = {
        "truth": f"the posterior of a {likelihood.name} fit: {len(working):,} draws, with R-hat "
        f"up to {health.r_hat:.3f} and effective sample sizes from {health.ess:,.0f}",
        "replicates differ by": "their draw from the posterior, and future noise",
    }
    remarks = tuple(filter(None, [*notes, health.diagnosis.replace(" sampling.", " om.sampling.")]))
    return PosteriorModel(
        likelihood, observations, trials, tuple(facts.items()), remarks, working, states
    )


def _bounded_parameter(problem: Problem, best: Fit) -> str | None:
    """A scalar parameter with a finite range whose estimate is at one end of it.

    The normal approximation gives it no variance, so every replicate would share the extreme:
    a steepness of 1, under which no rule can be too greedy.
    """
    width = np.asarray(problem.box.upper - problem.box.lower)
    for name, at in problem.positions().items():
        if at.stop - at.start == 1 and best.on_bound[at.start] and np.isfinite(width[at.start]):
            return name
    return None


def _along_profile(problem: Problem, name: str) -> tuple[list[Fit], np.ndarray]:
    """Fits with the parameter held in each of some equal cells, weighted by their likelihood."""
    position = problem.positions()[name].start
    scale = problem.declared[name].scale
    lower, upper = (float(scale.natural(end[position])) for end in problem.box[:2])
    centres = np.linspace(lower, upper, 2 * PROFILE_CELLS + 1)[1::2]
    fits = [jax.device_get(_fit(problem.holding(position, scale.working(at)))) for at in centres]
    nll = np.array([held.nll if succeeded(held.status) else np.inf for held in fits])
    if not np.isfinite(nll).any():
        raise InputError(f"No fit with {name} held has converged. Fix it with estimator.{name}.")
    weights = np.exp(nll.min() - nll)
    return fits, weights / weights.sum()
