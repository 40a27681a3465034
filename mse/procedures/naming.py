"""The check that the names in a setting exist."""

import difflib
from collections.abc import Iterable, Sequence

from operating_models.errors import InputError


def require_known(key: str, names: Iterable[str], known: Sequence[str], kind: str) -> None:
    """Refuse the first name that is not among `known`, and offer the nearest."""
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1)
            hint = f" Did you mean {nearest[0]}?" if nearest else ""
            choices = f" Choose from: {', '.join(known)}." if known else ""
            raise InputError(f"{key} names {name!r}, which is not {kind}.{hint}{choices}")
