"""Reading and changing a module's settings by dotted key, such as `growth.k`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from operating_models.errors import InputError, did_you_mean


def dotted(nested: Mapping[str, Any], whole: str = "") -> dict[str, Any]:
    """Nested mappings as one, with dotted keys. A mapping with the key `whole` stays as it is."""
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        if isinstance(value, Mapping) and whole not in value:
            flat |= {f"{name}.{key}": inner for key, inner in dotted(value, whole).items()}
        else:
            flat[name] = value
    return flat


def setting(owner: Any, key: str) -> Any:
    """The value at a dotted key. An unknown key is refused with the nearest known one."""
    for name in key.split("."):
        settings = _settings(owner)
        if name not in settings:
            remedy = did_you_mean(name, settings).strip()
            if settings and not remedy:
                remedy = f"Choose from: {', '.join(settings)}."
            raise InputError(f"om.{key} is not a setting of this model. {remedy}".strip())
        owner = settings[name]
    return owner


def with_settings(owner: Any, changes: Mapping[str, Any]) -> Any:
    """A copy with new values at some dotted keys. Plain values are checked as if from a config."""
    for key in changes:
        setting(owner, key)
    direct = {key: value for key, value in changes.items() if "." not in key}
    deeper: dict[str, dict[str, Any]] = {}
    for key, value in changes.items():
        name, _, rest = key.partition(".")
        if rest:
            deeper.setdefault(name, {})[rest] = value
    for name, inner in deeper.items():
        direct[name] = with_settings(direct.get(name, _settings(owner)[name]), inner)
    if isinstance(owner, Mapping):
        return {**owner, **direct}
    return dataclasses.replace(owner, **direct)


def _settings(owner: Any) -> Mapping[str, Any]:
    if dataclasses.is_dataclass(owner):
        return {field.name: getattr(owner, field.name) for field in dataclasses.fields(owner)}
    return owner if isinstance(owner, Mapping) else {}
