"""om=self: an estimator's own model is the operating model."""

from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from estimators.estimator import Estimator
from mse.truths.conditioning import condition, single_likelihood
from mse.truths.resolving import Truths, WeightedModel
from operating_models.errors import InputError
from operating_models.keys import stream
from operating_models.stock import History, OperatingModel, Sample


class Own(Truths):
    """`truth` changes true parameters by name, and `size` the design, such as `years`.

    `estimator` is the one whose model it is: by default, the run's own.
    """

    truth: dict[str, float | tuple[float, ...]] = eqx.field(default_factory=dict)
    size: dict[str, int] = eqx.field(default_factory=dict)
    estimator: Estimator | None = None

    def resolve(self, name: str, estimator: Estimator | None, data: Any) -> list[WeightedModel]:
        estimator = self.estimator or estimator
        if estimator is None:
            raise InputError("om=self is an estimator's own model. Set `estimator`.")
        if data is not None:
            raise InputError("om=self does not use `data`. Set om=fitted, or leave it out.")
        return [WeightedModel(name, 1.0, OwnModel(estimator, self.truth, self.size))]


class OwnModel(OperatingModel):
    """Every replicate has the same true parameters, and new random effects and errors."""

    estimator: Estimator
    truth: dict[str, Any]
    size: dict[str, int]

    def sample(self, key: PRNGKeyArray) -> Sample:
        return Sample(*self.estimator.sample(key, self.truth, self.size))

    def history(self, key: PRNGKeyArray) -> History:
        likelihood = single_likelihood(self.estimator)
        past = likelihood.own_data(key, self.truth, self.size)
        return condition(likelihood, *past, stream(key, "conditioning"))

    def describe(self) -> dict[str, Any]:
        changes = {f"true {name}": value for name, value in self.truth.items()}
        return {"operating model": "the estimator's own model"} | changes | self.size
