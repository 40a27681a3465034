"""How a fitted estimator becomes a stock that can be managed."""

from typing import Any

from jaxtyping import PRNGKeyArray

from estimators.estimator import Estimator, Likelihood, Params, declared
from operating_models.errors import InputError
from operating_models.observations import Observations
from operating_models.stock import History


def condition(
    likelihood: Likelihood,
    params: Params,
    states: Any,
    observations: Observations,
    key: PRNGKeyArray,
) -> History:
    """The history that these parameters and states imply, with `observations` as its record."""
    conditioning = declared(type(likelihood), "conditioning")
    if conditioning is None:
        raise _cannot_be_managed(likelihood)
    return conditioning(likelihood, params, states, observations, key)


def single_likelihood(estimator: Estimator) -> Likelihood:
    """The estimator, if it is one likelihood and so one account of a stock."""
    if not isinstance(estimator, Likelihood):
        raise _cannot_be_managed(estimator)
    return estimator


def _cannot_be_managed(estimator: Estimator) -> InputError:
    return InputError(
        f"The {estimator.name} estimator does not describe how a stock answers to fishing from "
        "year to year, so it cannot be this operating model. Use an estimator that has "
        "`conditioning`, such as estimator=delay_difference, or an om preset."
    )
