"""The biology that an estimator assumes, beside that of the operating models."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from estimators.indices import is_number
from mse.running.mapping import call_once
from mse.truths.resolving import WeightedModel
from operating_models.errors import InputError
from operating_models.keys import replicate_key
from operating_models.stock import OperatingModel

DRAWS = 15  # of a model whose replicates differ
TOLERANCE = 0.025


def biology_notes(
    models: Sequence[WeightedModel], estimator: Any, key: str, taken: Collection[str] | None = None
) -> Iterator[str]:
    """A sentence if the estimator at the config's `key` fixes a value that the models lack.

    `taken` is what its procedure takes from the operating model; None where there is no procedure.
    """
    fixed = {
        name: float(value)
        for name, value in getattr(estimator, "assumed_biology", dict)().items()
        if is_number(value) and name not in (taken or ())
    }
    biologies = [typical_biology(model) for _, _, model in models] if fixed else []
    wrong = {}
    for name, assumed in fixed.items():
        true = [biology[name] for biology in biologies if name in biology]
        if any(abs(value - assumed) > TOLERANCE for value in true):
            ends = " to ".join(dict.fromkeys(f"{end:.2f}" for end in (min(true), max(true))))
            wrong[name] = f"{name} {assumed:.2f}, where the operating model has {ends}"
    if wrong:
        remedy = " and ".join(f"{key}.{name}" for name in wrong)
        if taken is not None:
            names = ",".join([*taken, *wrong])
            remedy = f'"{key.removesuffix("estimator")}biology_from_om=[{names}]"'
        yield (
            f"{key} assumes {', and '.join(wrong.values())}. That is part of its error. To match "
            f"them, set {remedy}."
        )


def typical_biology(model: OperatingModel) -> dict[str, float]:
    """The median over a few replicates. Nothing, for a model that makes data but no stock."""
    try:
        draws = call_once(_biologies, model)
    except InputError:
        return {}
    return {name: float(np.median(values)) for name, values in draws.items()}


def _biologies(model: OperatingModel) -> dict[str, Array]:
    def biology(replicate: Array) -> dict[str, Array]:
        history = model.history(replicate_key(0, replicate))
        return history.stock.biology(history.observations.n_years - 1)

    return jax.lax.map(biology, np.arange(DRAWS))
