"""Sizes past which a request is refused at once. All are far above real use."""

from collections.abc import Iterator
from typing import Any

from operating_models.errors import InputError

LIMITS = {"ages": 200, "years": 1_000, "fleets": 100, "replicates": 100_000_000, "jobs": 10_000}
SIZE_KEYS = {"ages": "ages", "years": "years", "history_years": "years", "fleets": "fleets"}


def require_within(kind: str, count: int, source: str) -> None:
    """Refuse more of a `kind` than its limit. `source` names the key or table to change."""
    if count > LIMITS[kind]:
        raise InputError(f"{source} asks for {count:,} {kind}; the limit is {LIMITS[kind]:,}.")


def require_sizes(config: Any) -> None:
    """Check every size in a plain config, whichever component it belongs to."""
    for key, kind, count in _sizes(config, ""):
        require_within(kind, count, key)


def _sizes(node: Any, prefix: str) -> Iterator[tuple[str, str, int]]:
    if not isinstance(node, dict | list):
        return
    for name, value in node.items() if isinstance(node, dict) else enumerate(node):
        kind = SIZE_KEYS.get(str(name))
        if kind and isinstance(value, int):
            yield f"{prefix}{name}", kind, value
        elif kind == "fleets" and isinstance(value, dict | list):
            yield f"{prefix}{name}", kind, len(value)
        yield from _sizes(value, f"{prefix}{name}.")


def require_room(what: str, needed: float, free: float, place: str, remedy: str) -> None:
    """Refuse work that needs more bytes than are free."""
    if needed > free:
        raise InputError(
            f"{what} would need about {_size(needed)} of {place}, and {_size(free)} is free. "
            f"{remedy}"
        )


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.1f} MB"
