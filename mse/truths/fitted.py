"""om=fitted: conditioned on a fit to data, each replicate a draw from its uncertainty."""

import abc
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from estimators.estimator import Estimator, Likelihood
from estimators.inference.fitting import Fit
from estimators.inference.posterior import Sampling
from estimators.inference.problem import Problem
from estimators.inference.status import NAMES, succeeded
from estimators.inference.uncertainty import Draw, covariance_root, draw
from mse.fits.fitting import element, fit_parts
from mse.tables import read
from mse.truths.bounds import along_profiles, undrawn_variances
from mse.truths.conditioning import condition, single_likelihood
from mse.truths.resolving import Truths, WeightedModel
from operating_models.age_structured.past import under_trials
from operating_models.age_structured.trials import Trials
from operating_models.errors import InputError
from operating_models.keys import stream
from operating_models.observations import Observations
from operating_models.stock import History, OperatingModel, Sample
from operating_models.tracing import traced

KEPT = "om.uncertainty=none keeps it there, so the risks shown may be far too small."
FLAT_IN_LOG = (
    "With no prior, its posterior is flat in its log and gathers near that bound, so the risks "
    "shown may be far too small. Give it a prior."
)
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
        (fitted,) = fit_parts(likelihood, observations)
        outcome, notes = element(fitted.outcome, 0), [*fitted.cautions(), *notes]
        if self.uncertainty == "posterior":
            notes = [*undrawn_variances(outcome, FLAT_IN_LOG, outcome.with_priors), *notes]
            model = _from_posterior(likelihood, observations, self.sampling, self.trials, notes)
            return [WeightedModel(name, 1.0, model)]
        best, reason = outcome.fit, outcome.diagnosis
        if not succeeded(best.status):
            raise InputError(
                f"om=fitted needs a sound fit, and this one ended as {NAMES[best.status]}. "
                f"{reason} task=fit shows it in full."
            )
        is_uncertain = self.uncertainty != "none"
        if is_uncertain:
            fits, weights, drawn, remarks = along_profiles(fitted)
        else:
            fits, weights, drawn, remarks = [best], np.ones(1), {}, undrawn_variances(outcome, KEPT)
        facts = {
            "conditioned on": f"a {likelihood.name} fit, with nll {best.nll:.4f}. {reason}".strip(),
            "replicates differ by": (
                "the fit's uncertainty and future noise" if is_uncertain else "future noise alone"
            ),
        }
        approximate = FittedModel(
            likelihood,
            observations,
            self.trials,
            facts=tuple((facts | drawn).items()),
            remarks=(*remarks, *notes),
            fits=jax.tree.map(lambda *leaves: np.stack(leaves), *map(_without_matrices, fits)),
            roots=np.stack([_covariance_root(one) for one in fits]),
            weights=weights,
            is_uncertain=is_uncertain,
        )
        return [WeightedModel(name, 1.0, approximate)]


class Conditioned(OperatingModel):
    """An operating model whose parameters and states are drawn from what some data allow."""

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
    roots: Float[np.ndarray, "fit free free"]  # of their covariances
    weights: Float[np.ndarray, " fit"]
    is_uncertain: bool = eqx.field(static=True)

    def _draw(self, key: PRNGKeyArray) -> Draw:
        position = jax.random.categorical(stream(key, "fit"), jnp.log(self.weights))
        chosen, root = jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[position], (self.fits, self.roots)
        )
        if not self.is_uncertain:
            return Draw(chosen.params, chosen.states, jnp.asarray(False))
        problem = Problem(self.likelihood, self.observations)
        return draw(problem, chosen, stream(key, "parameters"), root)


_covariance_root = eqx.filter_jit(covariance_root)


def _without_matrices(fit: Fit) -> Fit:
    """Draws need only the covariance's root, and a large model's matrices are bulky."""
    return eqx.tree_at(lambda fit: (fit.hessian, fit.covariance), fit, (np.zeros((0, 0)),) * 2)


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
        "conditioned on": f"the posterior of a {likelihood.name} fit: {len(working):,} draws, with "
        f"R-hat up to {health.r_hat:.3f} and effective sample sizes from {health.ess:,.0f}",
        "replicates differ by": "their draw from the posterior, and future noise",
    }
    remarks = tuple(filter(None, [*notes, health.diagnosis.replace(" sampling.", " om.sampling.")]))
    return PosteriorModel(
        likelihood, observations, trials, tuple(facts.items()), remarks, working, states
    )
