"""From the `om` that a user names to the operating models that a task runs."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx

from estimators.estimator import Estimator
from operating_models.stock import OperatingModel


class WeightedModel(NamedTuple):
    """One of a run's truths. The weights of a run sum to 1."""

    name: str
    weight: float
    model: OperatingModel


class Truths(eqx.Module):
    """An `om` that becomes operating models once it has the run's estimator and data."""

    @abc.abstractmethod
    def resolve(self, name: str, estimator: Estimator | None, data: Any) -> list[WeightedModel]:
        """The models, named from `name`. `data` is a path, DataFrames or None."""


def shared_assumptions(models: Sequence[WeightedModel]) -> dict[str, Any]:
    """What holds for all the models: the factors of a grid do not."""
    first, *others = (weighted.model.describe() for weighted in models)
    return {
        name: value
        for name, value in first.items()
        if all(other.get(name) == value for other in others)
    }


def operating_models(
    om: OperatingModel | Truths, estimator: Estimator | None, data: Any, name: str = "om"
) -> list[WeightedModel]:
    """Resolve and check an `om`."""
    name = name or "om"
    if isinstance(om, Truths):
        models = om.resolve(name, estimator, data)
    else:
        models = [WeightedModel(name, 1.0, om)]
    for weighted in models:
        weighted.model.check()
    return models
