import abc
import json
import re
from typing import Any, Literal

import equinox as eqx
import numpy as np
import pytest
from jaxtyping import Array, Float

import mse
from estimators.estimator import Estimator
from estimators.parameters import Prior, Setting
from mse.config.building import build
from mse.config.catalogue import presets
from mse.config.describing import describe
from mse.config.patching import DELETE, patched
from mse.config.presets import name_of
from operating_models.errors import InputError, require_range


class Net(eqx.Module):
    name: str = "net"
    mesh: float = 1.0
    depth: float = 1.0

    def __check_init__(self):
        require_range("mesh", self.mesh, 0)


class Engine(eqx.Module):
    @abc.abstractmethod
    def power(self): ...


class Boat(eqx.Module):
    crew: int = 1
    flag: bool = False
    kind: Literal["seiner", "troller"] = "seiner"
    setting: Setting = "default"
    span: tuple[int, float] = (0, 1.0)
    weights: Float[Array, " age"] | None = None
    net: Net = Net(depth=9.0)
    spares: tuple[Net, ...] = (Net("fine"), Net("coarse"))
    quota: dict[int, float] = eqx.field(default_factory=lambda: {2020: 1.0})
    engine: Engine | None = None
    estimator: Estimator | None = None


def boat(**changes):
    return build(patched({}, changes), Boat, "boat")


@pytest.mark.parametrize(
    ("given", "built"),
    [
        (1, 1.0),
        (None, None),
        ([1, 2], (1.0, 2.0)),
        ("default", "default"),
        ({"distribution": "Beta", "args": [8, 2]}, Prior("Beta", (8.0, 2.0))),
    ],
)
def test_a_setting_is_a_number_a_list_null_or_a_prior(given, built):
    assert repr(boat(setting=given).setting) == repr(built)


def test_a_dotted_key_changes_a_default_and_a_whole_value_replaces_it():
    assert boat(**{"net.mesh": 2}).net == Net(mesh=2.0, depth=9.0)
    assert boat(**{"quota.2021": 3}).quota == {2020: 1.0, 2021: 3.0}
    assert boat(quota={2021: 3}).quota == {2021: 3.0}
    assert boat(**{"spares.coarse.mesh": 5, "spares.0": DELETE}).spares == (Net("coarse", 5.0),)
    np.testing.assert_array_equal(boat(weights=[1, 2]).weights, [1.0, 2.0])


def test_a_component_may_be_a_presets_name_with_changes():
    node = patched({"estimator": "delay_difference"}, {"estimator.steepness": 0.7})
    built = build(node, Boat, "boat").estimator
    assert built == mse.preset("estimator", "delay_difference", steepness=0.7)
    assert built.steepness == 0.7


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"crew": 1.5}, "boat.crew is 1.5; it must be a whole number"),
        ({"crew": True}, "boat.crew is True"),
        ({"crew": None}, "boat.crew is null"),
        ({"flag": 1}, "true or false"),
        ({"kind": "seinr"}, "Did you mean seiner?"),
        ({"span": [1]}, "boat.span has 1 values; it must have 2"),
        ({"span": [1, "a"]}, "boat.span.1 is 'a'"),
        ({"weights": [[1], [1, 2]]}, "rows of one length"),
        ({"net.mesh": -1}, "boat.net.mesh is -1; it must be at least 0"),
        ({"net.mash": 1}, "Did you mean boat.net.mesh?"),
        ({"spares.course.mesh": 1}, "Did you mean boat.spares.coarse?"),
        ({"setting": {"args": [1]}}, "boat.setting.distribution is missing"),
        ({"engine": {"size": 1}}, "boat.engine needs a `_target_`"),
        ({"engine": {"_target_": Engine}}, "does not define power"),
        ({"engine": Net()}, "it must be an Engine or null"),
        ({"estimator": "delay_diference"}, "Did you mean delay_difference?"),
    ],
)
def test_a_wrong_value_is_named_by_its_whole_key(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        boat(**changes)


@pytest.mark.parametrize(
    ("group", "name"),
    [
        (group, name)
        for group in ("om", "estimator", "procedures", "study")
        for name in presets(group)
    ],
)
def test_every_preset_builds_and_survives_json(group, name):
    needed = {"levels": {"steepness": [0.7, 0.9]}} if name == "grid" else {}
    built = mse.preset(group, name, **needed)
    assert name_of(built) == name
    again = build(json.loads(json.dumps(describe(built))), Any, group)
    assert eqx.tree_equal(again, built, typematch=True)


def test_a_preset_may_be_a_file_that_builds_on_one_of_ours(tmp_path):
    (tmp_path / "om").mkdir()
    path = tmp_path / "om" / "flat.yaml"
    path.write_text("defaults: [atlantic_bigeye, _self_]\nsteepness: 0.5\n")
    expected = mse.preset("om", "atlantic_bigeye", steepness=0.5)
    assert mse.preset("om", str(path)) == expected
    assert mse.preset("om", "flat", config_dir=tmp_path) == expected
