"""Changes to a plain config by dotted key."""

from collections.abc import Mapping, Sequence
from typing import Any

from mse.config.catalogue import unknown_key

TARGET = "_target_"
PRESET = "preset"
# Marks a node that a dotted key only passes through. It changes what is there, which may be a
# class's default, where a node without the mark stands for a whole value.
PATCH = "_patch_"
DELETE = "_delete_"


def is_patch(node: Any) -> bool:
    """Whether a node is a change to a value, and not a value."""
    return isinstance(node, Mapping) and PATCH in node


def patched(config: Any, changes: Mapping[str, Any], key: str = "") -> Any:
    """`config` with values set by dotted key, those that choose a class before its fields."""

    def depth(dotted: str) -> float:
        return dotted.count(".") - (0.5 if dotted.rpartition(".")[2] in (TARGET, PRESET) else 0)

    for dotted in sorted(changes, key=depth):
        change = changes[dotted]
        for name in reversed(dotted.split(".")):
            change = {PATCH: True, name: change}
        config = merged(config, change, key)
    return config


def merged(base: Any, change: Any, key: str) -> Any:
    """`change` laid over `base`. A change of class or of preset keeps nothing of the old one."""
    if not isinstance(change, Mapping):
        return change
    if isinstance(base, str) and is_patch(change) and not {TARGET, PRESET} & set(change):
        return {PRESET: base, **change}
    if isinstance(base, list) and is_patch(change):
        items = list(base)
        for position, item in addressed(base, change, key).items():
            items[position] = merged(items[position], item, f"{key}.{position}")
        return [item for item in items if not is_deletion(item)]
    if not isinstance(base, Mapping) or any(
        name in change and change[name] != base.get(name) for name in (TARGET, PRESET)
    ):
        return change
    result = dict(base)
    for name, value in entries(change).items():
        name = next((old for old in base if str(old) == str(name)), name)
        if not is_deletion(value) or is_patch(base) or PRESET in base:
            result[name] = merged(base.get(name), value, f"{key}.{name}" if key else str(name))
        elif result.pop(name, DELETE) is DELETE:
            raise unknown_key(key, name, [old for old in base if old != TARGET])
    return result


def entries(node: Mapping[Any, Any]) -> dict[Any, Any]:
    """A node without its mark."""
    return {name: value for name, value in node.items() if name != PATCH}


def is_deletion(value: Any) -> bool:
    """Whether a value stands for `~key`."""
    return isinstance(value, str) and value == DELETE


def addressed(items: Sequence[Any], change: Mapping[Any, Any], key: str) -> dict[int, Any]:
    """A patch of a list, by position. Its keys are positions, or the items' `name`s."""
    names = [
        item.get("name") if isinstance(item, Mapping) else getattr(item, "name", None)
        for item in items
    ]
    positions = {str(position): position for position in range(len(items))}
    named = {str(name): position for position, name in enumerate(names) if name}
    for name in entries(change):
        if str(name) not in positions | named:
            raise unknown_key(key, name, named or positions)
    return {(positions | named)[str(name)]: value for name, value in entries(change).items()}
