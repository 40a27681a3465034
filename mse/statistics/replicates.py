"""The finished replicates of every model and procedure, read side by side in blocks."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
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

    @property
    def events(self) -> str:
        """The table that has `EVENTS` for every replicate."""
        return "events" if "events" in next(iter(self.parts.values())).tables else "trajectories"

    def columns(self, table: str, prefix: str = "") -> list[str]:
        """The names of a table's columns that begin with `prefix`, in any model."""
        first = (self.parts[om, self.procedures[0]] for om in self.weights)
        names = (name for parts in first for name in parts.columns(table))
        return list(dict.fromkeys(name for name in names if name.startswith(prefix)))

    def blocks(
        self, table: str, procedure: str, columns: Sequence[str]
    ) -> Iterator[Float[np.ndarray, "replicate om row column"]]:
        """Some columns as numbers. A category is its code, and `row` is the year, if any."""
        for block in self.tables(table, procedure, columns):
            yield np.stack([block.numbers(name) for name in columns], axis=-1)

    def tables(self, table: str, procedure: str, columns: Sequence[str]) -> Iterator["Tables"]:
        """The same blocks, for taking one column at a time, which stays in the cache."""

        def of_model(om: str) -> Iterator[pa.Table]:
            parts = self.parts[om, procedure]
            held = parts.columns(table)  # not the same for every model
            return parts.blocks(table, [name for name in columns if name in held], BLOCK)

        return map(Tables, zip(*map(of_model, self.weights), strict=True))


class Tables:
    """Each model's rows for the same replicates."""

    def __init__(self, models: Sequence[pa.Table]) -> None:
        self._models = models
        replicates = models[0]["replicate"]
        self._count = replicates[-1].as_py() - replicates[0].as_py() + 1

    def has(self, name: str) -> bool:
        """Whether the column has any value."""
        return any(
            _holds(rows, name) and rows[name].null_count < len(rows) for rows in self._models
        )

    def numbers(self, name: str) -> Float[np.ndarray, "replicate om row"]:
        """NaN for a model that lacks the column."""
        found = [_numbers(rows, name).reshape(self._count, 1, -1) for rows in self._models]
        return found[0] if len(found) == 1 else np.concatenate(found, axis=1)


def _holds(rows: pa.Table, name: str) -> bool:
    return rows.schema.get_field_index(name) >= 0


def _numbers(rows: pa.Table, name: str) -> np.ndarray:
    if not _holds(rows, name):
        return np.full(len(rows), np.nan)
    column = rows[name].combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.indices
    return np.asarray(column.to_numpy(zero_copy_only=False), float)
