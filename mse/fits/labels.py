"""Names for the elements of an array along an estimator's axes."""

from collections.abc import Sequence

import numpy as np

from estimators.quantities import Axis
from operating_models.observations import Observations


def axis_labels(
    axes: Sequence[Axis], shape: Sequence[int], observations: Observations
) -> dict[str, np.ndarray]:
    """For each axis, the label of every element of the flattened array. No axes, no labels."""
    if not axes:
        return {}
    fleets = [fleet.name for fleet in observations.fleets]
    columns: dict[str, np.ndarray] = {}
    for axis, size, positions in zip(axes, shape, np.indices(tuple(shape)), strict=True):
        labels: Sequence = {
            "year": range(observations.first_year, observations.first_year + size),
            "season": range(1, size + 1),
            "age": range(observations.first_age, observations.first_age + size),
            "fleet": fleets,
            "stock": observations.stocks,
        }[axis]
        if len(labels) != size:
            raise ValueError(f"An array has {size} along `{axis}`, and the data {len(labels)}.")
        columns[axis] = np.asarray(labels)[positions.ravel()]
    return columns


def element_names(name: str, labels: dict[str, np.ndarray], size: int) -> list[str]:
    """`name[label]` for each element, or the bare name where there are no labels."""
    if not labels:
        return [name] if size == 1 else [f"{name}[{number + 1}]" for number in range(size)]
    return [f"{name}[{', '.join(map(str, row))}]" for row in zip(*labels.values(), strict=True)]
