"""A program written against a release keeps working: its names, keys and draws are still here."""

import json
import pkgutil
from pathlib import Path

import pytest

from mse.config.building import imported
from mse.config.composing import preset_node
from mse.config.hints import fields_of
from tests.released import surface

RELEASES = {
    path.parent.name: json.loads(path.read_bytes())
    for path in Path(__file__).parent.glob("*/surface.json")
}


def each(section):
    cases = [
        pytest.param(name, value, id=f"{release}-{name}")
        for release, sections in RELEASES.items()
        for name, value in sections[section].items()
    ]
    assert cases
    return pytest.mark.parametrize(("name", "released"), cases)


def assert_callable_as_before(now, released):
    def positional(arguments):
        return [name.rstrip("=") for name in arguments if not name.startswith("*")]

    def named(arguments, required=False):
        return {name.strip("*=") for name in arguments if not (required and name.endswith("="))}

    assert positional(now)[: len(positional(released))] == positional(released)
    assert named(now) >= named(released)
    assert named(now, required=True) <= named(released, required=True)


@each("names")
def test_a_public_name_takes_the_same_calls(name, released):
    value = pkgutil.resolve_name(name)
    now = surface.members(value)
    assert set(getattr(value, "__abstractmethods__", ())) <= set(released["abstract"])
    for member in released.keys() - {"abstract"}:
        assert_callable_as_before(now[member], released[member])


@each("tasks")
def test_a_task_takes_the_same_keys(name, released):
    task = imported(preset_node("task", name)["_target_"], "task")
    assert_callable_as_before(surface.arguments(task), released)


@each("classes")
def test_a_saved_class_path_leads_to_a_class_with_its_keys(name, released):
    assert set(fields_of(imported(name, "saved"))) >= set(released)


@each("presets")
def test_a_preset_keeps_its_values(name, released):
    now = surface.preset_values(*name.split("="))
    assert {key: now.get(key, "absent") for key in released} == released


@each("draws")
def test_a_seed_gives_the_same_data(name, released):
    now = surface.draws(*name.split("="))
    assert {key: now.get(key) for key in released} == pytest.approx(released, rel=1e-8)
