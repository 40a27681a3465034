"""The finished replicates of every model and procedure, read side by side in blocks."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from mse.running.parts import Parts
from mse.statistics.streaming import BLOCK

POOLED = "pooled"


@dataclasses.dataclass(frozen=True)
class Replicates:
    """Parts by (model, procedure), all with the same replicates and years."""

    parts: Mapping[tuple[str, str], Parts]
    weights: Mapping[str, float]
    procedures: Sequence[str]
    years: range

    @property
    def shares(self) -> np.ndarray:
        """The models' weights, in order."""
        return np.array(list(self.weights.values()))

    @property
    def groups(self) -> list[str]:
        """The values of a summary's `om` column."""
        return [*self.weights, POOLED] if len(self.weights) > 1 else list(self.weights)

    def columns(self, table: str, prefix: str = "") -> list[str]:
        """The names of a table's columns that begin with `prefix`, in any model."""
        first = (self.parts[om, self.procedures[0]] for om in self.weights)
        names = (name for parts in first for name in next(parts.stream(table, block=1)))
        return list(dict.fromkeys(name for name in names if name.startswith(prefix)))

    def blocks(
        self, table: str, procedure: str, columns: Sequence[str]
    ) -> Iterator[Float[np.ndarray, "replicate om row column"]]:
        """Some columns as numbers. A category is its code, and `row` is the year, if any."""

        def of_model(om: str) -> Iterator[np.ndarray]:
            parts = self.parts[om, procedure]
            held = next(parts.stream(table, block=1)).columns  # not the same for every model
            wanted = ["replicate", *(name for name in columns if name in held)]
            for some in parts.stream(table, wanted, BLOCK):
                frame = some.reindex(columns=["replicate", *columns])
                values = [
                    frame[name].cat.codes if frame[name].dtype == "category" else frame[name]
                    for name in columns
                ]
                count = frame["replicate"].nunique()
                yield np.stack(values, axis=1, dtype=float).reshape(count, -1, len(columns))

        for models in zip(*map(of_model, self.weights), strict=True):
            yield np.stack(models, axis=1)
