"""What a release offers to programs, as plain values.

With a release's code first on the path, `python tests/released/surface.py FILE` records it.
"""

import dataclasses
import inspect
import json
import sys
import typing
from pathlib import Path

import jax
import numpy as np

import mse
import mse.procedures
from mse.config.building import imported
from mse.config.catalogue import presets
from mse.config.composing import preset_node
from mse.config.describing import describe, flattened
from mse.config.hints import evaluated, fields_of, is_abstract, is_component
from operating_models.keys import replicate_key

GROUPS = ("om", "estimator", "procedures", "study")
STOCKS = ("atlantic_bigeye", "epo_yellowfin", "north_atlantic_albacore")
STOCKS += ("wcpo_skipjack", "west_bluefin")
ESTIMATORS = ("steepness", "delay_difference", "in_season", "catch_at_age", "two_compartment")


def arguments(function):
    """Each argument's name, with `*` before it if it must be named and `=` after it if optional."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]


def members(value):
    """The arguments of a function, or of a class and each of its methods."""
    if not isinstance(value, type):
        return {"": arguments(value)}
    found = {"": arguments(value.__init__)} if dataclasses.is_dataclass(value) else {}
    ours = [base for base in value.__mro__ if base.__module__.startswith(("mse", "est", "oper"))]
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
        member = getattr(value, name, None)
        found[name] = arguments(member) if inspect.isfunction(member) else []
    return found


def names():
    found = {f"mse.{name}": getattr(mse, name) for name in mse.__all__}
    found |= {f"mse.procedures.{n}": getattr(mse.procedures, n) for n in mse.procedures.__all__}
    return {
        path: members(value) | {"abstract": sorted(getattr(value, "__abstractmethods__", ()))}
        for path, value in found.items()
    }


def whole_presets():
    """All but the bare grid, which needs levels."""
    return [(group, name) for group in GROUPS for name in presets(group) if name != "grid"]


def preset_values(group, name):
    described = describe(mse.preset(group, name))
    values = {key: value for key, value in flattened(described) if not key.endswith("_target_")}
    return json.loads(json.dumps(values), parse_constant=str)


def classes():
    """The keys of every class that a config can hold, under the path that a release saved."""
    waiting, found = [], {}
    for name in presets("task"):
        task = imported(preset_node("task", name)["_target_"], "task")
        hints = (parameter.annotation for parameter in task.parameters.values())
        waiting += [evaluated(hint, task.function.__module__) for hint in hints]
    waiting += [type(mse.preset(group, name)) for group, name in whole_presets()]
    while waiting:
        hint = waiting.pop()
        waiting += typing.get_args(hint)
        if is_component(hint) and (path := f"{hint.__module__}.{hint.__name__}") not in found:
            found[path] = None if is_abstract(hint) else list(fields_of(hint))
            waiting += [kind for kind, _ in fields_of(hint).values()]
            if hint is not mse.OperatingModel:  # but for the presets', those are made by others
                waiting += hint.__subclasses__()
    return {path: keys for path, keys in found.items() if keys is not None}


def draws(group, name):
    """Sums that change if any draw of replicate 3 of seed 7 does."""
    model, key = mse.preset(group, name), replicate_key(7, 3)
    if group == "om":
        observations = jax.jit(lambda key: model.history(key).observations)(key)
    else:
        observations = jax.jit(lambda key: model.sample(key, {}, {})[0])(key)
    arrays = {name: value for name, value in vars(observations).items() if hasattr(value, "shape")}
    return {
        name: float(np.nansum(np.ravel(values) * np.sqrt(np.arange(1, values.size + 1))))
        for name, values in arrays.items()
    }


def surface():
    tasks = {name: preset_node("task", name)["_target_"] for name in presets("task")}
    cases = [("om", name) for name in STOCKS] + [("estimator", name) for name in ESTIMATORS]
    return {
        "names": names(),
        "tasks": {name: arguments(imported(path, "task")) for name, path in tasks.items()},
        "classes": classes(),
        "presets": {f"{g}={n}": preset_values(g, n) for g, n in whole_presets()},
        "draws": {f"{group}={name}": draws(group, name) for group, name in cases},
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sections = [
        f' "{title}": {{\n'
        + ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in section.items())
        for title, section in surface().items()
    ]
    Path(sys.argv[1]).write_text("{\n" + "\n },\n".join(sections) + "\n }\n}\n")
