"""From the command line to the plain settings of each run that it asks for."""

import argparse
import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import hydra

from mse.command.overrides import PATH_KEYS, parse_overrides
from mse.config.catalogue import CONF, GROUPS, config_dirs, preset_file, unknown_key
from mse.config.composing import compose, plain
from mse.config.patching import DELETE, PRESET, TARGET, patched
from mse.system.limits import require_within
from operating_models.errors import InputError


@dataclasses.dataclass(frozen=True)
class Request:
    """One combination of the command line's values, composed but not yet built."""

    function: str  # the task's
    settings: dict[str, Any]
    given: frozenset[str]
    swept: dict[str, Any]
    names: dict[str, str]  # of the presets chosen
    jobs: Any
    cluster: dict[str, Any] | None
    words: tuple[str, ...]  # the overrides that Hydra composed, and makes a launcher from


def requests_of(options: argparse.Namespace) -> list[Request]:
    """One request, or one for each combination of a sweep."""
    overrides = parse_overrides(options.overrides, options.multirun)
    swept = [override.key for override in overrides if override.swept]
    for key in swept:
        if _is_hydras(key) or key.partition(".")[0] in ("cluster", "out", "jobs"):
            raise InputError(f"{key} is the same for all jobs of a sweep; give it one value.")
    require_within("jobs", math.prod(len(override.values) for override in overrides), "The sweep")
    for_hydra = [override for override in overrides if _is_hydras(override.key)]
    if any(override.key in ("hydra.run.dir", "hydra.sweep.dir") for override in for_hydra):
        raise InputError("Name the output folder with out=DIR, and not through Hydra's keys.")
    ours = [override for override in overrides if override not in for_hydra]
    composed = functools.cache(functools.partial(_composed, options.config_name))
    requests = []
    for values in itertools.product(*(override.values for override in ours)):
        typed = {override.key: value for override, value in zip(ours, values, strict=True)}
        words = (*_choices(typed), *(override.word for override in for_hydra))
        own = _own_presets(composed(words), typed) if options.config_name == "config" else []
        requests.append(_request(composed((*words, *own)), words, typed, swept))
    return requests


def _composed(config_name: str, words: tuple[str, ...]) -> dict[str, Any]:
    """Hydra's work, with its choices alone for its own node. That on our own files is kept."""

    def composing() -> dict[str, Any]:
        values = plain(compose(config_name, words), resolve=False)
        return values | {"hydra": {"runtime": {"choices": values["hydra"]["runtime"]["choices"]}}}

    if config_name != "config" or config_dirs() or any("hydra" in word for word in words):
        return composing()
    from mse.system import cache, startup  # these import JAX, which a wrong name need not wait for

    startup.prepare_cache()
    files = [(str(path), path.read_bytes()) for path in sorted(CONF.rglob("*.yaml"))]
    return cache.remembered((files, words, hydra.__version__), composing)


def _is_hydras(key: str) -> bool:
    """Whether a key sets up Hydra itself, or chooses from a group of the user's own."""
    own_group = any(any((folder / key).glob("*.yaml")) for folder in config_dirs())
    return key.startswith(("hydra.", "hydra/")) or (own_group and key not in GROUPS + PATH_KEYS)


def _is_choice(key: str, value: Any) -> bool:
    return key in GROUPS and not isinstance(value, Mapping)


def _choices(typed: Mapping[str, Any]) -> list[str]:
    """The overrides that choose presets, which are Hydra's to compose."""
    words = []
    for group, value in typed.items():
        if not _is_choice(group, value):
            continue
        if value is None or value == DELETE:
            words.append(f"~{group}")
            continue
        names = [str(name) for name in value] if isinstance(value, list) else [str(value)]
        if len(names) != 1 and group != "procedures":
            raise InputError(f"{group} takes one name. To run several, use -m {group}=A,B.")
        if not names or len(set(names)) < len(names):
            raise InputError("procedures must list one or more names, each once.")
        for name in names:
            preset_file(group, name)
        quoted = ",".join(f"'{name}'" for name in names)
        words.append(f"{group}=[{quoted}]" if group == "procedures" else f"{group}={quoted}")
    if typed.get("study") and "task" not in typed:
        words.append("task=study")
    return words


def _own_presets(config: Any, typed: Mapping[str, Any]) -> list[str]:
    """A task may have other default presets than conf/config.yaml's."""
    from mse.running.task import task_named  # imports JAX

    target = (config.get("task") or {}).get(TARGET)
    presets = task_named(target).presets if target else {}
    return _choices({group: name for group, name in presets.items() if group not in typed})


def _request(
    config: Any, words: tuple[str, ...], typed: Mapping[str, Any], swept: list[str]
) -> Request:
    values = plain(config, resolve=False)
    names = values.pop("hydra")["runtime"]["choices"]
    _require_own_names(values.get("procedures"), typed.get("procedures"))
    changes = {key: value for key, value in typed.items() if not _is_choice(key, value)}
    # What a user's own config file sets counts as given, as what they type does.
    given = {key.partition(".")[0] for key in typed} | (values.keys() - set(GROUPS))
    for key in changes:
        group = key.partition(".")[0]
        if group in ("study", "cluster") and group not in values and not _sets_class(key, typed):
            raise InputError(f"{key} needs a {group}: add {group}=NAME.")
        if group == "task":
            raise InputError(f"A task's keys stand alone: write {key.partition('.')[2]}=VALUE.")
        if group == "cluster" and key.count(".") and key.split(".")[1] not in values[group]:
            raise unknown_key(group, key.split(".")[1], values[group])
        if _sets_class(key, typed) and key.count(".") <= 1:
            names.pop(group, None)
    settings = plain(patched(values, changes))
    own = settings.pop("task", None) or {}
    if TARGET not in own:
        raise InputError("No task. Begin a config file with `defaults: [config, _self_]`.")
    function = own.pop(TARGET)
    jobs, cluster = settings.pop("jobs", 1), settings.pop("cluster", None)
    return Request(
        function,
        own | settings,
        frozenset(given - {"task", "jobs", "cluster"}),
        {key: typed[key] for key in swept},
        {group: names[group] for group in ("om", "estimator", "study") if names.get(group)},
        jobs,
        cluster,
        words,
    )


def _sets_class(key: str, typed: Mapping[str, Any]) -> bool:
    inside = typed[key] if isinstance(typed[key], Mapping) else ()
    if "." not in key:
        return TARGET in inside or PRESET in inside
    return key.partition(".")[2] in (TARGET, PRESET)


def _require_own_names(procedures: Any, chosen: Any) -> None:
    """A copied file that keeps the old name inside would be merged into that procedure."""
    for name in [chosen] if isinstance(chosen, str) else chosen if isinstance(chosen, list) else []:
        if name != DELETE and str(name) not in (procedures or {}):
            raise InputError(
                f"{preset_file('procedures', str(name))} must have its own name, {name}, "
                "as its one top-level key."
            )
