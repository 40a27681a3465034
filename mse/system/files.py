"""Writing a file so that it is either whole or absent, whenever the process dies."""

import contextlib
import hashlib
import json
import os
from pathlib import Path
from typing import Any

# Readers of a Parquet folder skip names that begin with a dot.
UNFINISHED = ".unfinished-"


def write_whole(path: Path, content: str | bytes | memoryview, *, sync: bool = True) -> None:
    """Write and rename. `sync` also guards against a power cut; a checksum can stand in for it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(UNFINISHED + path.name)
    try:
        with unfinished.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def uncache(path: Path) -> None:
    """Ask the system not to keep a copy of a file in memory, where that can be asked."""
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def checksum(path: Path) -> str:
    """A file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_json(path: Path, content: Any, *, sync: bool = True) -> None:
    """Write plain values, NumPy's and paths among them."""
    text = json.dumps(as_json(content), indent=2, ensure_ascii=False, allow_nan=False)
    write_whole(path, text + "\n", sync=sync)


def as_json(content: Any) -> Any:
    """`content` as JSON holds it. Strict JSON has no NaN or infinity, so those become text."""
    return json.loads(json.dumps(content, default=_plain), parse_constant=str)


def from_json(content: Any) -> Any:
    """Undo what `as_json` did to numbers."""
    if isinstance(content, dict):
        return {name: from_json(value) for name, value in content.items()}
    if isinstance(content, list):
        return [from_json(value) for value in content]
    return float(content) if content in ("NaN", "Infinity", "-Infinity") else content


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
