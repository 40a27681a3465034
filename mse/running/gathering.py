"""The runs under a folder as one result: split jobs merged, and swept keys as columns."""

import dataclasses
import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mse.config.catalogue import searching
from mse.config.describing import flattened
from mse.result import Result
from mse.running.arguments import NAME
from mse.running.parts import Parts
from mse.running.record import FREE_KEYS, RECORD, Record
from mse.running.saving import load_run
from mse.running.store import MergedStore
from mse.running.sweep import SWEEP, State, Sweep, as_text, state_of
from mse.running.task import repeated
from operating_models.errors import InputError

JOB_COLUMNS = ("job", "replicates", *State._fields)


@dataclasses.dataclass(frozen=True)
class Member:
    """One job of a sweep, or one of some runs that lie side by side."""

    folder: Path
    label: str
    swept: dict[str, Any]
    span: range
    state: State


def gathered(folder: Path) -> Result:
    """What the finished jobs found. The notes name every other job."""
    members = _planned(folder) if (folder / SWEEP).is_file() else _found(folder)
    faults = [
        f"{member.label} is left out ({member.state.status}). {member.state.detail}"
        for member in members
        if member.state.status != "finished"
    ]
    if len(faults) == len(members):
        raise InputError("\n".join([f"No job in {folder} has finished.", *faults]))
    groups: dict[str, list[Member]] = {}
    for member in members:
        if member.state.status == "finished":
            groups.setdefault(json.dumps(member.swept), []).append(member)
    results = [_merged(group) for group in groups.values()]
    columns = _columns([member.swept for member in members])
    firsts = [members.index(group[0]) for group in groups.values()]
    clashing = {
        key
        for first, result in zip(firsts, results, strict=True)
        for key, value in columns[first].items()
        if _clashes(key, value, result)
    }
    columns = [
        {f"swept.{key}" if key in clashing else key: value for key, value in values.items()}
        for values in columns
    ]
    result = _stacked(results, [columns[first] for first in firsts]) if columns[0] else results[0]
    result.tables["jobs"] = pd.DataFrame(
        {"job": member.folder.name, **values}
        | {"first_replicate": member.span.start, "replicates": len(member.span)}
        | member.state._asdict()
        for member, values in zip(members, columns, strict=True)
    )
    result.notes[:0] = faults
    result.folder = folder
    return result


def _planned(folder: Path) -> list[Member]:
    sweep = Sweep.read(folder)
    return [
        Member(
            folder / str(job),
            sweep.label(job),
            {key: value for key, value in sweep.swept[run].items() if key != "first_replicate"},
            range(first, first + count),
            sweep.state(job),
        )
        for job, (run, first, count) in enumerate(sweep.shares)
    ]


def _found(folder: Path) -> list[Member]:
    """Runs that were started one by one. The swept keys are those in which they differ."""
    records = {path.parent: Record.read(path) for path in sorted(folder.glob(f"*/{RECORD}"))}
    records = {
        path: record for path, record in records.items() if record.config["task"] != "report"
    }
    if not records:
        raise InputError(f"{folder} holds no run and no sweep. Name the folder that one wrote.")
    configs = [_comparable(record) for record in records.values()]
    keys = dict.fromkeys(key for config in configs for key in config)
    differing = [key for key in keys if len({repr(config.get(key)) for config in configs}) > 1]
    # Two presets differ in most of their values, and their names say it all.
    named = [key for key in differing if "." not in key]
    differing = [key for key in differing if key in named or key.partition(".")[0] not in named]
    members = []
    for (path, record), config in zip(records.items(), configs, strict=True):
        first = record.config.get("first_replicate", 0)
        span = range(first, first + record.config.get("replicates", 0))
        swept = {key: config.get(key) for key in differing}
        members.append(Member(path, f"Run {path.name}", swept, span, state_of(path)))
    alike = (pair for pair in itertools.combinations(members, 2) if pair[0].swept == pair[1].swept)
    if all(_complement(one, other, records) for one, other in alike):
        return members
    return [
        dataclasses.replace(member, swept={"run": member.folder.name} | member.swept)
        for member in members
    ]


def _comparable(record: Record) -> dict[str, Any]:
    left_out = {*FREE_KEYS, "first_replicate"}
    config = {key: value for key, value in record.config.items() if key not in left_out}
    values = {key.removesuffix(NAME): value for key, value in flattened(config)}
    return values | {"procedures": list(config.get("procedures") or ())}


def _complement(one: Member, other: Member, records: dict[Path, Record]) -> bool:
    """Whether two runs are different replicates of one config."""
    differences = records[one.folder].differences(records[other.folder])
    return _apart(one.span, other.span) and len(differences) == 1  # that being first_replicate


def _apart(one: range, other: range) -> bool:
    return bool(one) and (one.stop <= other.start or other.stop <= one.start)


def _merged(jobs: list[Member]) -> Result:
    """The task is called again, and is handed the jobs' chunks in place of computing them."""
    if len(jobs) == 1:
        return load_run(jobs[0].folder)
    jobs = sorted(jobs, key=lambda job: job.span.start)
    for one, other in itertools.pairwise(jobs):
        if not _apart(one.span, other.span):
            raise InputError(f"{one.label} and {other.label} repeat each other; cannot merge them.")
    record = Record.read(jobs[0].folder)
    here = {"out": None, "device": "auto", "devices": None, "width": None}
    with searching(record.found_config_dirs()):
        job = repeated(record, here | {"replicates": sum(len(job.span) for job in jobs)})
        job.task.require_splittable()
        return job.keeping(MergedStore([job.folder for job in jobs])).compute()


def _columns(swept: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each key's values with one type: whole numbers, numbers, or else text."""
    columns: list[dict[str, Any]] = [{} for _ in swept]
    for key in swept[0]:
        kinds = {type(values[key]) for values in swept}
        convert: Any = int if kinds == {int} else float if kinds <= {int, float} else as_text
        for column, values in zip(columns, swept, strict=True):
            column[key] = convert(values[key])
    return columns


def _stacked(results: Sequence[Result], labels: Sequence[dict[str, Any]]) -> Result:
    tables: dict[str, list[pd.DataFrame]] = {}
    notes, parts = [], []
    for result, values in zip(results, labels, strict=True):
        for name, table in result.tables.items():
            columns = list(dict.fromkeys([*values, *table.columns]))
            tables.setdefault(name, []).append(table.assign(**values)[columns])
        where = ", ".join(f"{key}={value}" for key, value in values.items())
        for note in result.notes:
            everywhere = all(note in other.notes for other in results)
            notes.append(note if everywhere else f"With {where}: {note}")
        if result.parts:
            parts.append(result.parts.labelled(values))
    tasks = dict.fromkeys(result.task for result in results)
    return Result(
        "report",
        {name: pd.concat(frames, ignore_index=True) for name, frames in tables.items()},
        list(dict.fromkeys(notes)),
        results[0].about | {"swept": list(labels[0]), "of_task": ", ".join(tasks)},
        parts=Parts.join(parts) if parts else None,
    )


def _clashes(key: str, value: Any, result: Result) -> bool:
    """Whether a table has a column of its own with a swept key's name, and other values."""
    frames = list(result.tables.values())
    for call in result.parts.calls if result.parts else ():
        frames += [call[0].read(table, [key]).to_pandas() for table in call[0].sources]
    if key in JOB_COLUMNS:
        return True
    return any((frame[key] != value).any() for frame in frames if key in frame)
