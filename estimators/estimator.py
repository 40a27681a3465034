"""The contract between an estimator and the inference and tasks that all estimators share."""

import abc
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from estimators.parameters import Parameter
from estimators.quantities import Prediction, Quantity, StockStatus
from operating_models.errors import InputError
from operating_models.observations import Observations

if TYPE_CHECKING:
    from estimators.inference.fitting import Fit
    from estimators.inference.problem import Problem

Params = dict[str, Array]  # natural values, by name
Terms = dict[str, Array]  # a negative log-likelihood with its constants, split by source
States = Float[Array, "step state"]
Window = Float[Array, "lag state"]  # consecutive states, the newest last
Columns = dict[str, np.ndarray]  # a table


class Part(eqx.Module):
    """One likelihood that an estimator fits, to each of some groups of the data in one batch."""

    likelihood: "Likelihood"
    observations: Observations  # stacked along a leading group axis
    groups: tuple[str, ...] = eqx.field(static=True, default=("all",))
    name: str = eqx.field(static=True, default="")  # the `model` column of the outputs


class Estimator(eqx.Module):
    """A method as users name it: one likelihood, or several side by side."""

    tables: eqx.AbstractClassVar[str]  # which of the input layouts it reads
    cpu_width: ClassVar[int] = 16  # fits to vectorise at once on a CPU; 1 is a plain loop

    @abc.abstractmethod
    def parts(self, observations: Observations) -> list[Part]:
        """The likelihoods to fit. Their quantities have different names."""

    @abc.abstractmethod
    def sample(
        self, key: PRNGKeyArray, truth: Mapping[str, Any], size: Mapping[str, int]
    ) -> tuple[Observations, dict[str, Array]]:
        """Data and true quantities from its own model, by default at its paper's size."""

    def check(self, observations: Observations) -> None:
        """Raise `InputError`, naming the key to set, if a source or an axis is lacking.

        Only shapes and static fields may be read, since the values may be traced.
        """

    def withhold(self, observations: Observations) -> Observations:
        """A simulated record less what the estimator exists to estimate, if it holds that."""
        return observations

    def analyses(self, observations: Observations, fits: Mapping[str, "Fit"]) -> dict[str, Columns]:
        """Further tables for a fit to a user's data, given each part's fits. Not traced."""
        return {}

    def assumptions(self) -> dict[str, Any]:
        """Values taken as known, beyond fixed parameters, for the report."""
        return {}


class Likelihood(Estimator):
    """An estimator with one likelihood. A subclass supplies the abstract methods.

    A field of type `Setting` that is named after a parameter lets users fix or free it.

    Random effects form a chain of steps. Each term of the joint likelihood touches the states of
    `latent_order + 1` consecutive steps, so the Hessian is banded: order 0 is independent
    effects, order 1 block-tridiagonal, and one step of order 0 a dense Hessian.
    """

    # The `Observations` field, and key of `predictions`, that a hindcast withholds.
    hindcast_source: ClassVar[str | None] = None

    @abc.abstractmethod
    def prepare(self, observations: Observations) -> PyTree:
        """The arrays and masks that the other methods take as `data`, free of NaN."""

    @abc.abstractmethod
    def parameters(self, data: PyTree) -> dict[str, Parameter]:
        """Every parameter, with a starting value worked out from the data."""

    @abc.abstractmethod
    def quantities(self, params: Params, states: Any, data: PyTree) -> dict[str, Quantity]:
        """All that is reported, parameters included. `states` is None with no random effects."""

    @abc.abstractmethod
    def predictions(self, params: Params, states: Any, data: PyTree) -> dict[str, Prediction]:
        """Fitted values for each source, keyed by its `Observations` field where it has one."""

    @abc.abstractmethod
    def simulate(
        self, params: Params, observations: Observations, key: PRNGKeyArray
    ) -> tuple[Observations, Any]:
        """New data, and the new states behind them, with the design and gaps of `observations`."""

    def example(self, key: PRNGKeyArray, size: Mapping[str, int]) -> tuple[Params, Observations]:
        """True parameters and a design for `simulate`, by default at the paper's size."""
        raise InputError(f"{type(self).__name__} has no model of its own; choose another om.")

    def nll(self, params: Params, data: PyTree) -> Terms:
        """The terms that no random effect enters."""
        return {}

    # Random effects

    @property
    def latent_order(self) -> int:
        """How many earlier steps a step's term touches."""
        return 1

    def latent_start(self, params: Params, data: PyTree) -> States | None:
        """Where the search for the mode begins. None means no random effects."""
        return None

    def steps(self, params: Params, data: PyTree) -> PyTree:
        """What `step_nll` needs of each step, as arrays with a leading step axis."""
        raise NotImplementedError

    def step_nll(self, params: Params, window: Window, step: PyTree) -> Terms:
        """One step's terms. States before the first are zeros that must not be used.

        A state that the data do not reach needs a proper density all the same, such as a
        standard normal, which integrates to 1.
        """
        raise NotImplementedError

    def step_hessian(self, params: Params, window: Window, step: PyTree) -> Array:
        """Hessian of a step's terms in the flattened window. Override only for speed."""

        def total(flat: Array) -> Array:
            return sum_terms(self.step_nll(params, flat.reshape(window.shape), step))

        return jax.hessian(total)(window.ravel())

    # Where the random effects (deviates, say) have a dense Hessian and a one-to-one function of
    # them (biomass) a banded one, these three relate the two. The result is the former's Laplace.

    def states_of(self, params: Params, latent: States, data: PyTree) -> States:
        """The states that the random effects lead to."""
        return latent

    def latent_of(self, params: Params, states: States, data: PyTree) -> States:
        """The inverse of `states_of`."""
        return states

    def step_log_jacobian(self, params: Params, window: Window, step: PyTree) -> ArrayLike:
        """Log determinant of the derivative of a step's random effects by its own state."""
        return 0.0

    # Optimising

    @property
    def max_steps(self) -> int:
        """Evaluations of the objective after which a fit ends as `max_steps`."""
        return 200

    @property
    def method(self) -> Literal["newton", "quasi_newton"]:
        """How to optimise with no random effects. With them it is always quasi-Newton."""
        return "newton"

    def curvature(self, problem: "Problem", working: Float[Array, " free"]) -> Array | None:
        """A cheap stand-in for the Hessian, such as Fisher's information.

        Newton's method steps by it, and quasi-Newton starts from it.
        """
        return None

    def hessian(self, problem: "Problem", working: Float[Array, " free"]) -> Array:
        """The exact Hessian, where there are no random effects. Override only for speed."""
        return jax.hessian(problem.joint)(working)

    def restarted(
        self, fit: "Fit", refit: Callable[[np.ndarray], "Fit"]
    ) -> tuple["Fit", dict[str, Columns]]:
        """The best of any restarts on a user's data, and tables of them. Not traced.

        `refit` fits again from a working vector.
        """
        return fit, {}

    def degenerate(self, params: Params, states: Any, data: PyTree) -> Bool[ArrayLike, ""]:
        """Whether the fit has run off to where the objective has no meaning."""
        return False

    # Management

    def status(self, params: Params, states: Any, data: PyTree) -> StockStatus:
        """The stock at the start of the year after the record, for a harvest rule."""
        raise InputError(f"{type(self).__name__} gives no stock status for a harvest rule.")

    def catch_for(self, params: Params, states: Any, data: PyTree, f: ArrayLike) -> Array:
        """The catch in tonnes that an F would take from the stock of `status`."""
        return -jnp.expm1(jnp.negative(f)) * self.status(params, states, data).biomass

    def parts(self, observations: Observations) -> list[Part]:
        return [Part(self, jax.tree.map(lambda values: values[None], observations))]

    def own_data(
        self, key: PRNGKeyArray, truth: Mapping[str, Any], size: Mapping[str, int]
    ) -> tuple[Params, Any, Observations]:
        """Parameters, states and data of the `example`, with `truth` replacing parameters."""
        design_key, data_key = jax.random.split(key)
        params, design = self.example(design_key, size)
        params = overridden(params, truth, "om.truth", _like)
        observations, states = self.simulate(params, design, data_key)
        return params, states, observations

    def sample(
        self, key: PRNGKeyArray, truth: Mapping[str, Any], size: Mapping[str, int]
    ) -> tuple[Observations, dict[str, Array]]:
        params, states, observations = self.own_data(key, truth, size)
        return observations, self.truths(params, states, observations)

    def truths(self, params: Params, states: Any, observations: Observations) -> dict[str, Array]:
        """The quantities' values under known parameters and states, by their truths' names."""
        quantities = self.quantities(params, states, self.prepare(observations))
        return {quantity.truth or name: quantity.value for name, quantity in quantities.items()}


def sum_terms(terms: Terms) -> Array:
    """The total of a split likelihood."""
    return sum((jnp.sum(term) for term in terms.values()), jnp.zeros(()))


def overridden(
    defaults: Mapping[str, Any],
    changes: Mapping[str, Any],
    key: str,
    convert: Callable[[Any, Any], Any] = lambda default, value: value,
) -> dict[str, Any]:
    """`defaults` with a user's `changes`, whose names must be among them."""
    for name in changes:
        if name not in defaults:
            raise InputError(f"{key}.{name} is unknown. Choose from: {', '.join(defaults)}.")
    return dict(defaults) | {name: convert(defaults[name], changes[name]) for name in changes}


def _like(default: Array, value: Any) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, float), jnp.shape(default))
