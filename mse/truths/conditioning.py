"""How a fitted estimator becomes a stock that can be managed."""

import functools
from typing import Any

from jaxtyping import PRNGKeyArray

from estimators.estimator import Estimator, Likelihood, Params
from operating_models.errors import InputError
from operating_models.observations import Observations
from operating_models.stock import History


@functools.singledispatch
def condition(
    likelihood: Likelihood,
    params: Params,
    states: Any,
    observations: Observations,
    key: PRNGKeyArray,
) -> History:
    """The history that these parameters and states imply, with `observations` as its record.

    An estimator that can be a truth in closed loop registers its own: `@condition.register`.
    """
    raise _cannot_be_managed(likelihood)


def single_likelihood(estimator: Estimator) -> Likelihood:
    """The estimator, if it is one likelihood and so one account of a stock."""
    if not isinstance(estimator, Likelihood):
        raise _cannot_be_managed(estimator)
    return estimator


def _cannot_be_managed(estimator: Estimator) -> InputError:
    return InputError(
        f"The {estimator.tables} estimator does not describe how a stock answers to fishing from "
        "year to year, so it cannot be this truth. Use estimator=delay_difference, catch_at_age "
        "or two_compartment, or an om preset."
    )
