"""A user's tables as the observations of an estimator."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mse.tables.axes import Fields
from mse.tables.headers import Columns
from mse.tables.layout import layout_of
from mse.tables.sources import Source
from operating_models.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from operating_models.observations import Observations


def read(owner: Any, source: Any, notes: list[str] | None = None) -> "Observations":
    """Read a folder, a file, a workbook or DataFrames in the layout of `owner`, an estimator.

    Whatever had to be assumed is added to `notes`, or raised as a warning if none are given.
    """
    taken: list[str] = []
    fields = read_fields(owner, source, taken)
    hand_over(source, taken, notes)
    # JAX is imported last, so that a fault in the tables is reported at once.
    from operating_models.observations import Fleet, Observations

    if isinstance(fields, Observations):
        return fields
    fleets = tuple(Fleet(**fleet) for fleet in fields.pop("fleets", ()))
    return Observations(fleets=fleets, **fields)


def read_fields(owner: Any, source: Any, notes: list[str]) -> "Fields | Observations":
    """What the layout's reader gives: for ours, plain NumPy and Python values."""
    layout = layout_of(owner)
    if source is None:
        files = ", ".join(f"{name}.csv" for name in layout.names)
        raise InputError(
            f"Set data to the folder that holds {files}. `tuna-mse task=example "
            f"estimator={getattr(owner, 'name', owner)} out=DIR` writes one to copy from."
        )
    options = owner.table_options() if hasattr(owner, "table_options") else {}
    if layout.open:
        return layout.read(layout.open(source, notes, options))
    return layout.read(Source(source, layout.names, notes, options))


def read_reference(source: Any, notes: list[str] | None = None) -> "pd.DataFrame":
    """Series to draw beside a fit's, as `quantity, year, value`.

    The source is a file or DataFrame with `year` and a column for each series, such as `ssb`.
    """
    import pandas as pd

    if isinstance(source, str | Path) and not Path(source).expanduser().is_file():
        raise InputError(f"reference is {source}, which is not a file. Name a table of series.")
    taken: list[str] = []
    columns = Columns(("year",), any_other=True)
    table = Source(source, ("reference",), taken).table("reference", columns)
    years = table.years()
    table.require_unique(year=years)
    names = [name for name in table.columns if name != "year" and table.has_numbers(name)]
    if not names:
        raise InputError(f"{table.name} needs a column of numbers beside year, such as ssb.")
    if unused := [name for name in table.columns if name not in ("year", *names)]:
        table.note(f"columns not used: {', '.join(unused)}.")
    series = pd.concat(
        pd.DataFrame({"quantity": name, "year": years, "value": table.amounts(name)})
        for name in names
    )
    hand_over(source, taken, notes)
    return series.dropna().sort_values(["quantity", "year"], ignore_index=True)


def hand_over(source: Any, taken: list[str], notes: list[str] | None) -> None:
    """Notes go into reports for others to read, so they name files without their folders."""
    if isinstance(source, str | Path):
        path = Path(source).expanduser()
        for folder in path, path.parent:
            taken = [note.removeprefix(f"{folder}{os.sep}") for note in taken]
    for note in dict.fromkeys(taken):
        if notes is None:
            warnings.warn(note, stacklevel=3)
        elif note not in notes:
            notes.append(note)
