"""A finished run's small tables and report, written to its folder and read back."""

from pathlib import Path

import pandas as pd

from mse.result import Result
from mse.running.record import Record
from mse.running.store import stored_parts
from mse.system.files import UNFINISHED, checksum
from mse.tables.csv_files import read_csv, write_csv
from operating_models.errors import InputError


def save(result: Result, folder: Path, record: Record) -> None:
    """Write the tables and the report, and note in `record` what reading them back needs."""
    for name, table in result.tables.items():
        unfinished = folder / f"{UNFINISHED}{name}.csv"
        write_csv(table, unfinished)
        unfinished.replace(folder / f"{name}.csv")
        record.tables[name] = checksum(folder / f"{name}.csv")
    record.notes, record.about = result.notes, result.about
    result.write_report(folder)


def load_run(folder: Path) -> Result:
    """One finished run."""
    record = Record.read(folder)
    if record.status != "finished":
        raise InputError(
            f"The run in {folder} has not finished. If it was stopped, run the same command again."
        )
    tables = {name: _table(folder / f"{name}.csv") for name in record.tables}
    parts = stored_parts(folder, record.batches) if record.batches else None
    return Result(record.task, tables, record.notes, record.about, folder, parts)


def _table(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise InputError(f"{path} is missing. Run the same command again to write it.")
    return read_csv(path)
