"""The finished replicates of every model and procedure, read side by side in blocks."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float

from mse.runs.parts import WEIGHT, Parts
from mse.statistics.streaming import BLOCK

POOLED = "pooled"


@dataclasses.dataclass(frozen=True)
class Replicates:
    """Parts by (model, procedure), all with the same replicates and years."""

    parts: dict[tuple[str, str], Parts]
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
        return (block.stacked(columns) for block in self.tables(table, procedure, columns))

    def tables(self, table: str, procedure: str, columns: Sequence[str]) -> Iterator["ModelRows"]:
        """The same blocks, for taking one column at a time, which stays in the cache."""

        def of_model(om: str) -> Iterator[pa.Table]:
            parts = self.parts[om, procedure]
            held = parts.columns(table)  # not the same for every model
            return parts.blocks(table, [x for x in (*columns, WEIGHT) if x in held], BLOCK)

        return map(ModelRows, zip(*map(of_model, self.weights), strict=True))


class ModelRows:
    """Each model's rows for the same replicates."""

    def __init__(self, models: Sequence[pa.Table]) -> None:
        self._models = models
        # An ensemble's numbers leap from one batch to the next.
        self.count = int(np.count_nonzero(np.diff(models[0]["replicate"].to_numpy()))) + 1

    @property
    def weights(self) -> Float[np.ndarray, " replicate"] | None:
        """An ensemble's, for `Moments` and `Quantiles`. Other replicates are alike."""
        return self.numbers(WEIGHT)[:, 0, 0] if _holds(self._models[0], WEIGHT) else None

    def has(self, name: str) -> bool:
        """Whether the column has any value."""
        return any(
            _holds(rows, name) and rows[name].null_count < len(rows) for rows in self._models
        )

    def numbers(self, name: str) -> Float[np.ndarray, "replicate om row"]:
        """NaN for a model that lacks the column. Replicates lie side by side, for fast sums."""
        found = np.empty((len(self._models), len(self._models[0]) // self.count, self.count))
        for rows, by_row in zip(self._models, found, strict=True):
            first = 0
            for values in _pieces(rows, name, len(by_row)):
                piece = values.reshape(-1, len(by_row)).T
                by_row[:, first : first + piece.shape[1]] = piece
                first += piece.shape[1]
        return found.transpose(2, 0, 1)

    def stacked(self, names: Sequence[str]) -> Float[np.ndarray, "replicate om row column"]:
        """The same for several columns, or for none."""
        shape = len(names), len(self._models), len(self._models[0]) // self.count, self.count
        columns = [self.numbers(name).transpose(1, 2, 0) for name in names]
        return np.reshape(columns, shape).transpose(3, 1, 2, 0)


def crossed(**axes: Sequence[object]) -> pd.DataFrame:
    """A summary's key columns, with a row for each combination."""
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)


def _holds(rows: pa.Table, name: str) -> bool:
    return rows.schema.get_field_index(name) >= 0


def _pieces(rows: pa.Table, name: str, each: int) -> Iterator[np.ndarray]:
    """A column in pieces of whole replicates, which have `each` rows."""
    if not _holds(rows, name):
        yield np.full(len(rows), np.nan)
        return
    column = rows[name]
    if any(len(chunk) % each for chunk in column.chunks):  # as a file's row groups may cut it
        column = pa.chunked_array([column.combine_chunks()])
    for chunk in column.chunks:
        codes = chunk.indices if pa.types.is_dictionary(chunk.type) else chunk
        yield codes.to_numpy(zero_copy_only=False)
