"""The wrapper that makes a function a task: presets in, and a folder of results out."""

import contextlib
import dataclasses
import datetime
import functools
import inspect
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax

from mse.config.catalogue import config_dirs
from mse.config.describing import describe
from mse.result import Result
from mse.running.arguments import arguments_for, described, run_for
from mse.running.backend import devices_for
from mse.running.clock import Clock
from mse.running.fingerprints import code_hashes, data_hash, file_hashes
from mse.running.folder import claimed
from mse.running.mapping import on_devices_of
from mse.running.parts import Parts
from mse.running.record import Record
from mse.running.run import COUNT_KEYS, RUN_KEYS, Run
from mse.running.saving import save
from mse.running.store import FolderStore, MemoryStore, Store
from mse.system.limits import require_sizes
from mse.system.startup import prepare_backend
from mse.system.versions import versions
from operating_models.errors import InputError
from operating_models.tracing import traced


class Task:
    """A function whose annotated parameters are its keys. It also takes the keys of `Run`."""

    def __init__(
        self,
        function: Callable[..., Result],
        replicates: int | None,
        splits: bool,
        presets: Mapping[str, Any],
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.replicates = function, replicates
        self.splits, self.presets = splits, presets
        package, _, module = function.__module__.rpartition(".")
        self.name = module if package == "mse.tasks" else function.__name__
        own = dict(inspect.signature(function).parameters)
        self.takes_run = own.pop("run", None) is not None
        self.parameters = own
        self.run_keys = [key for key in RUN_KEYS if replicates or key not in COUNT_KEYS]
        # What `help` and a notebook show.
        usual = {key: getattr(Run, key) for key in RUN_KEYS} | {"replicates": replicates}
        named = inspect.Parameter.KEYWORD_ONLY
        shared = [inspect.Parameter(key, named, default=usual[key]) for key in self.run_keys]
        self.__signature__ = inspect.Signature([*own.values(), *shared], return_annotation=Result)

    def __call__(self, *values: Any, run: Run | None = None, **settings: Any) -> Result:
        """Run the task. With no `out`, it writes no files."""
        if len(values) > len(self.parameters):
            raise TypeError(f"{self.name} takes {', '.join(self.parameters)}; name any others.")
        settings = dict(**dict(zip(self.parameters, values, strict=False)), **settings)
        if run is not None and run.store is not None:  # called by another task
            inner = dataclasses.replace(run, given=frozenset(settings))
            return Job(self, arguments_for(self, settings), inner).compute()
        shared = {} if run is None else {key: getattr(run, key) for key in RUN_KEYS}
        return self.prepare(shared | settings, frozenset(settings)).execute()

    def prepare(self, settings: Mapping[str, Any], given: frozenset[str]) -> "Job":
        """Check and build the settings. `given` names those that the user set."""
        run = run_for(self, settings, given)
        prepare_backend(run.devices)  # building a prior already starts JAX
        arguments = arguments_for(self, {k: v for k, v in settings.items() if k not in RUN_KEYS})
        require_sizes(describe(arguments | {"data": None}))
        if settings.get("replicates") is None:
            own = getattr(arguments.get("study"), "default_replicates", self.replicates)
            run = dataclasses.replace(run, replicates=own or run.replicates)
        return Job(self, arguments, run)

    def require_splittable(self) -> None:
        """Refuse to share out, or to merge, the replicates of a task that needs them together."""
        if not self.splits:
            raise InputError(
                f"task={self.name} cannot be split over jobs. Leave `jobs` out; "
                "it will use all the devices of one job."
            )


def task(
    function: Callable[..., Result] | None = None,
    *,
    replicates: int | None = 1000,
    splits: bool = False,
    presets: Mapping[str, Any] | None = None,
) -> Any:
    """Make a function a `Task`.

    `replicates` is its default count, or None if it has no use for one. `splits` says that its
    replicates are independent of the range asked for, so that jobs can share them out.
    `presets` replaces conf/config.yaml's choice in some groups.
    """
    wrap = functools.partial(Task, replicates=replicates, splits=splits, presets=presets or {})
    return wrap if function is None else wrap(function)


@dataclasses.dataclass(frozen=True)
class Job:
    """A task with its settings built and checked."""

    task: Task
    arguments: dict[str, Any]
    run: Run

    def record(self) -> Record:
        """What run.json says before anything is computed."""
        values = dict(self.arguments)
        data = values.get("data")
        if not isinstance(data, Path | None):
            values["data"] = None  # tables in memory leave only their hash
        shared = {key: getattr(self.run, key) for key in self.task.run_keys}
        config = {"task": self.task.name, **described(self.task, values), **describe(shared)}
        function = f"{self.task.function.__module__}.{self.task.function.__name__}"
        return Record(
            task=self.task.name,
            seed=self.run.seed,
            config=config,
            function=function,
            given=sorted(self.run.given),
            config_dirs=[str(folder) for folder in config_dirs()],
            data_hash=data_hash(data),
            file_hashes=file_hashes(values),
            code_hashes=code_hashes([config, {"_target_": function}]),
            versions=versions(),
        )

    def execute(self, started: float | None = None) -> Result:
        """Run or resume, in the folder if there is one. `started` is when the wait began."""
        started = started or time.time()
        traced(())  # says so at once if float64 is off
        count = self.run.replicates if self.task.replicates else 1
        devices, folder = devices_for(self.run, count), self.run.out
        if folder is None:
            return self.keeping(MemoryStore()).compute()
        record, store, clock = self.record(), FolderStore(folder), Clock()
        record.devices = [f"{unit.platform}:{unit.id} ({unit.device_kind})" for unit in devices]
        record.started = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
        with claimed(folder, record):
            with clock.running():
                result = self.keeping(store).compute()
            store.tidy()
            result.notes.extend(note for note in store.notes if note not in result.notes)
            result.folder = folder
            save(result, folder, record)
            seconds = clock.seconds() | {"total": time.time() - started}
            record.seconds = {name: round(value, 4) for name, value in seconds.items()}
            record.batches = [Parts((call,)).replicates for call in store.parts.calls]
            record.task, record.status = result.task, "finished"
            record.write(folder)
        return result

    def compute(self) -> Result:
        """Call the function, and attach the parts that it added to the store."""
        store = self.run.store or MemoryStore()
        earlier = len(store.calls)
        extra = {"run": self.run} if self.task.takes_run else {}
        # JAX's default needs no context, and one would keep compiled programs from being shared.
        device = devices_for(self.run, 1)[0]
        is_default = device == jax.local_devices()[0]
        with (
            contextlib.nullcontext() if is_default else jax.default_device(device),
            on_devices_of(self.run),
        ):
            result = self.task.function(**self.arguments, **extra)
        if store.calls[earlier:]:
            result.parts = Parts(store.parts.calls[earlier:])
        result.notes.extend(note for note in store.notes if note not in result.notes)
        unused = [key for key in COUNT_KEYS if key in self.run.given]
        if unused and self.task.replicates is None:
            result.notes.append(f"task={self.task.name} has no use for {' or '.join(unused)}.")
        return result

    def keeping(self, store: Store) -> "Job":
        """The same job, with its chunks in a store."""
        return dataclasses.replace(self, run=dataclasses.replace(self.run, store=store))


def task_named(function: str) -> Task:
    """The task that a `_target_` names."""
    from mse.config.building import imported

    found = imported(function, "task")
    if not isinstance(found, Task):
        raise InputError(f"task._target_: {function} is not a task. See mse.running.task.task.")
    return found


def repeated(record: Record, changes: Mapping[str, Any]) -> Job:
    """The job that a record describes, with the keys of `Run` or `data` changed."""
    settings = {key: value for key, value in record.config.items() if key != "task"}
    job = task_named(record.function).prepare(settings | dict(changes), frozenset(record.given))
    data, fresh = job.arguments.get("data"), job.record()
    for module, code in record.code_hashes.items():
        if fresh.code_hashes.get(module) != code:
            raise InputError(f"The module {module} has changed since that run. Restore it first.")
    for name, content in record.file_hashes.items():
        if fresh.file_hashes.get(name) != content:
            raise InputError(f"The content of {name} has changed since that run. Restore it first.")
    if fresh.data_hash != record.data_hash:
        now = "were given as DataFrames" if data is None else f"are not those now in {data}"
        raise InputError(f"The run's data {now}. Put the same tables there, or set data=FOLDER.")
    return job
