"""How a fitted estimator becomes a stock that can be managed."""

import functools
from typing import Any

from jaxtyping import PRNGKeyArray

from estimators.estimator import Likelihood, Params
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
    raise InputError(
        f"{type(likelihood).__name__} does not describe how a stock answers to fishing from year "
        "to year, so it cannot be the truth of a closed loop. Use estimator=delay_difference, "
        "catch_at_age or two_compartment, or an om preset."
    )
