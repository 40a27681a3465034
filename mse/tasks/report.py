"""task=report: a finished run drawn again, or a sweep or split run gathered into one."""

import uuid
from pathlib import Path

from mse.result import Result
from mse.running.gathering import gathered
from mse.running.parts import Parts
from mse.running.record import RECORD
from mse.running.run import Run
from mse.running.saving import load_run
from mse.running.store import Store
from mse.running.task import task
from operating_models.errors import InputError


def load(folder: str | Path) -> Result:
    """A finished run, or a sweep's runs with the swept keys as columns. Nothing is written."""
    folder = _folder(folder)
    return load_run(folder) if (folder / RECORD).is_file() else gathered(folder)


@task(replicates=None)
def report(data: Path, *, run: Run) -> Result:
    """Gather the folder that a run or a sweep wrote."""
    result = load(data)
    if run.out and run.store and result.parts and not (_folder(data) / RECORD).is_file():
        _copy(result.parts, run.store)
    return result


def _folder(path: str | Path) -> Path:
    path = Path(path).expanduser()
    folder = path.parent if path.suffix == ".json" and path.is_file() else path
    if not folder.is_dir():
        raise InputError(f"{path} is not a folder. Name the one that a run or a sweep wrote.")
    return folder


def _copy(parts: Parts, store: Store) -> None:
    """One chunk at a time, so memory does not grow with the replicates."""
    store.holds_copies = True
    for call in parts.calls:
        store.begin(uuid.uuid4().hex, range(0))  # an earlier report's chunks are never reused
        left = Parts((call,)).replicates
        for chunk in call:
            store.add(chunk.span, {table: chunk.read(table) for table in chunk.sources}, left)
            left -= len(chunk.span)
