"""The inverse of building: an object as plain values, with every default written out."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mse.config.hints import fields_of
from mse.config.patching import TARGET


def describe(value: Any) -> Any:
    """Plain values, fit for YAML or JSON, from which `build` makes an equal object."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        cls = type(value)
        fields = {name: describe(getattr(value, name)) for name in fields_of(cls)}
        return {TARGET: f"{cls.__module__}.{cls.__qualname__}", **fields}
    if isinstance(value, Mapping):
        return {name: describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Path):
        return str(value.resolve())
    if value is None or isinstance(value, str | int | float):
        return value
    return re.sub(r" at 0x\w+", "", repr(value))


def flattened(node: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """A plain config's values by dotted key. A list of numbers is one value."""
    if isinstance(node, list) and any(isinstance(item, dict) for item in node):
        node = dict(enumerate(node))
    if isinstance(node, dict) and node:
        for name, child in node.items():
            yield from flattened(child, f"{key}.{name}" if key else str(name))
    else:
        yield key, node
