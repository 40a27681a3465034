"""The check that the names in a setting exist."""

from collections.abc import Iterable, Sequence

from operating_models.errors import InputError, did_you_mean


def require_known(key: str, names: Iterable[str], known: Sequence[str], kind: str) -> None:
    """Refuse the first name that is not among `known`, and offer the nearest."""
    for name in names:
        if name not in known:
            hint = did_you_mean(name, known)
            choices = f" Choose from: {', '.join(known)}." if known else ""
            raise InputError(f"{key} names {name!r}, which is not {kind}.{hint}{choices}")
