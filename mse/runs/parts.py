"""The large tables of a run, read a few columns and a few replicates at a time."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

if TYPE_CHECKING:
    from mse.runs.members import Members

BLOCK_ROWS = 2**17
MOST_HELD = 20_000  # replicates
WEIGHT = "weight"  # of each replicate, where an ensemble is read as one model

# A table, or only its columns, which is quicker.
Rows: TypeAlias = pd.DataFrame | Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Consecutive replicates of one call of the runner."""

    span: range
    sources: Mapping[str, Path | pa.Table]
    rows: Mapping[str, int]
    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # a sweep's values
    stock: str | None = None  # the only one whose rows are read
    members: "Members | None" = None  # of an ensemble that is read as one model

    def of_stock(self, stock: str, n_stocks: int) -> "Chunk":
        """The rows of one of its stocks. `rows` is then the mean over them."""
        if n_stocks == 1:
            return self
        rows = {table: count // n_stocks for table, count in self.rows.items()}
        return dataclasses.replace(self, rows=rows, stock=stock)

    def columns(self, table: str) -> list[str]:
        """The names of a table's columns."""
        source = self.sources[table]
        names = (pq.read_schema(source) if isinstance(source, Path) else source.schema).names
        return list(dict.fromkeys([*self.labels, *names, *[WEIGHT] * bool(self.members)]))

    def read(self, table: str, columns: Sequence[str] | None = None) -> pa.Table:
        """Those of the columns that this chunk has."""
        if self.members is None:
            source = self._read(table, columns)
        else:
            wanted = columns and list(dict.fromkeys([*columns, "om", "replicate"]))
            source = self.members.rows(self._read(table, wanted))
        if columns is None:
            return source
        held = set(source.column_names)
        return source.select([name for name in columns if name in held])

    def _read(self, table: str, columns: Sequence[str] | None) -> pa.Table:
        source = self.sources[table]
        if isinstance(source, Path):
            with pq.ParquetFile(source, pre_buffer=False) as file:
                wanted = columns and self.stock and list({*columns, "stock"})
                source = file.read(wanted or columns, use_threads=False)
        kept = [name for name in source.column_names if columns is None or name in columns]
        if self.stock is None:
            source = source.select(kept)
        else:
            source = source.select(kept).filter(
                pc.equal(source["stock"].cast(pa.string()), self.stock)
            )
        for name, value in reversed(list(self.labels.items())):
            if name not in source.column_names:
                source = source.add_column(0, name, pa.repeat(value, len(source)))
        return source


@dataclasses.dataclass(frozen=True)
class _Held(Chunk):
    """A call's chunks as one, whose columns stay in memory once they have been read."""

    chunks: Sequence[Chunk] = ()
    held: dict[Any, pa.Table] = dataclasses.field(default_factory=dict)

    def _read(self, table: str, columns: Sequence[str] | None) -> pa.Table:
        if (key := (table, columns and tuple(columns))) not in self.held:
            whole = _joined([chunk.read(table, columns) for chunk in self.chunks])
            self.held[key] = whole.unify_dictionaries().combine_chunks()
        return self.held[key]


def in_memory(span: range, tables: Mapping[str, pa.Table]) -> Chunk:
    """A chunk that has no files."""
    return Chunk(span, tables, {name: len(table) for name, table in tables.items()})


@dataclasses.dataclass(frozen=True)
class Parts:
    """The chunks of one or more calls of the runner, each in the order of its replicates."""

    calls: tuple[tuple[Chunk, ...], ...] = ()

    @classmethod
    def join(cls, parts: Iterable["Parts"]) -> "Parts":
        """Several calls' rows as one set of tables."""
        return cls(tuple(call for part in parts for call in part.calls))

    @property
    def tables(self) -> tuple[str, ...]:
        """The tables' names."""
        chunks = (chunk for call in self.calls for chunk in call)
        return tuple(dict.fromkeys(name for chunk in chunks for name in chunk.sources))

    def columns(self, table: str) -> list[str]:
        """The names of a table's columns, in its first chunk."""
        return self._holding(table)[0][0].columns(table)

    @property
    def replicates(self) -> int:
        """The most replicates that one call holds."""
        return max((sum(len(chunk.span) for chunk in call) for call in self.calls), default=0)

    def load(self, table: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """A whole table, or some of its columns. Memory grows with the replicates."""
        chunks = (chunk for call in self._holding(table) for chunk in call)
        return _frame([chunk.read(table, columns) for chunk in chunks], columns)

    def stream(
        self, table: str, columns: Sequence[str] | None = None, block: int | None = None
    ) -> Iterator[pd.DataFrame]:
        """Whole replicates of one call at a time, cut at multiples of `block` replicates.

        The cuts do not depend on the chunks, so neither does the rounding of a running sum.
        """
        return (_frame([rows], columns) for rows in self.blocks(table, columns, block))

    def blocks(
        self, table: str, columns: Sequence[str] | None, block: int | None
    ) -> Iterator[pa.Table]:
        """The same as Arrow tables, which always have the `replicate` column."""
        wanted = None if columns is None else list(dict.fromkeys([*columns, "replicate"]))
        for call in self._holding(table):
            blocks = RowBlocks(block or _block(call, table))
            for chunk in call:
                yield from blocks.completed_by(chunk.read(table, wanted), chunk.span)
            yield from blocks.rest()

    def of_stock(self, stock: str, n_stocks: int) -> "Parts":
        """The rows of one of their stocks."""
        return Parts(tuple(tuple(x.of_stock(stock, n_stocks) for x in call) for call in self.calls))

    def held(self) -> "Parts":
        """The same tables, which keep what is read of them unless they are large."""
        if self.replicates > MOST_HELD:
            return self
        calls = []
        for call in self.calls:
            span, first = range(call[0].span.start, call[-1].span.stop), call[0]
            rows = {table: sum(chunk.rows[table] for chunk in call) for table in first.rows}
            calls.append((_Held(span, first.sources, rows, first.labels, chunks=call),))
        return Parts(tuple(calls))

    def labelled(self, labels: Mapping[str, Any]) -> "Parts":
        """The same tables with some constant columns."""
        return Parts(
            tuple(
                tuple(dataclasses.replace(chunk, labels=labels) for chunk in call)
                for call in self.calls
            )
        )

    def __repr__(self) -> str:
        return f"Parts({', '.join(self.tables)}; {self.replicates:,} replicates)"

    def _holding(self, table: str) -> list[list[Chunk]]:
        if table not in self.tables:
            raise KeyError(f"No table {table!r}. These parts have: {', '.join(self.tables)}.")
        calls = ([chunk for chunk in call if table in chunk.sources] for call in self.calls)
        return [call for call in calls if call]


class RowBlocks:
    """The rows of consecutive chunks, cut afresh at each multiple of `size` replicates."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._held: list[pa.Table] = []

    def completed_by(self, rows: pa.Table, span: range) -> Iterator[pa.Table]:
        """The blocks that end within the next chunk."""
        cuts = np.arange(span.start // self._size + 1, span.stop // self._size + 1) * self._size
        ends = [0, *np.searchsorted(rows["replicate"].to_numpy(), cuts), len(rows)]
        for number, (start, stop) in enumerate(itertools.pairwise(ends)):
            if stop > start:
                self._held.append(rows.slice(start, stop - start))
            if number < len(cuts):
                yield from self.rest()

    def rest(self) -> Iterator[pa.Table]:
        """The block that has been begun, if any."""
        held, self._held = self._held, []
        if held:
            yield _joined(held)


def _block(call: Sequence[Chunk], table: str) -> int:
    rows = sum(chunk.rows[table] for chunk in call)
    replicates = sum(len(chunk.span) for chunk in call)
    return 1 << max(1, BLOCK_ROWS * replicates // max(rows, 1)).bit_length() - 1


def _joined(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="permissive")


def _frame(tables: list[pa.Table], columns: Sequence[str] | None) -> pd.DataFrame:
    whole = _joined(tables)
    return (whole if columns is None else whole.select(list(columns))).to_pandas(use_threads=False)


def as_arrow(rows: Rows) -> pa.Table:
    """A chunk's table in the order of its replicates, with types that are the same in any chunk."""
    table = pa.table({name: _column(values) for name, values in rows.items()})
    is_ordered = np.all(np.diff(table["replicate"].to_numpy()) >= 0)
    return table if is_ordered else table.sort_by("replicate")


def stacked(tables: Sequence[Mapping[str, Any]]) -> Rows:
    """Their rows together. A column that some lack is missing there."""
    if len(tables) == 1:
        return tables[0]
    whole = _joined(list(map(as_arrow, tables))).unify_dictionaries().combine_chunks()
    return dict(zip(whole.column_names, whole.columns, strict=True))


def _column(values: Any) -> pa.Array | pa.ChunkedArray:
    """NaN is missing. Arrow is slow to count those, and to pack flags into bits."""
    if isinstance(values, pa.ChunkedArray):
        return values
    if isinstance(values, np.ndarray) and values.dtype == float:
        missing = np.count_nonzero(np.isnan(values))
        if missing == len(values):
            return pa.nulls(missing, pa.float64())
        return pa.array(values, from_pandas=bool(missing))
    if isinstance(values, np.ndarray) and values.dtype == bool and values.ndim == 1:
        bits = pa.py_buffer(np.packbits(values, bitorder="little"))
        return pa.Array.from_buffers(pa.bool_(), len(values), [None, bits])
    column = pa.array(values, from_pandas=True)
    if pa.types.is_dictionary(column.type):
        return column.cast(pa.dictionary(pa.int32(), column.type.value_type))
    return column
