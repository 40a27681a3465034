"""Hashes that tell whether stored results came from the same data, code and inputs."""

import hashlib
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from mse.running.files import checksum

OURS = ("mse", "estimators", "operating_models")
# Files that people keep beside their tables, and that change while the tables do not.
NOT_DATA = {
    *(".log", ".out", ".err", ".html", ".md", ".pdf", ".png", ".svg", ".docx"),
    *(".py", ".ipynb", ".r", ".rmd", ".sh", ".yaml"),
}


def data_hash(data: Any) -> str | None:
    """SHA-256 of a file, of the files in a folder, or of DataFrames."""
    if data is None:
        return None
    digest = hashlib.sha256()
    for piece in _pieces(data):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(data: Any) -> Iterator[bytes]:
    if isinstance(data, str | Path) and Path(data).is_dir():
        files = (path for path in Path(data).iterdir() if path.is_file())
        yield from _pieces({path.name: path for path in files if _is_data(path)})
    elif isinstance(data, str | Path):
        yield checksum(Path(data)).encode()
    elif isinstance(data, Mapping):
        for name in sorted(data):
            yield name.encode(errors="backslashreplace")
            yield from _pieces(data[name])
    elif isinstance(data, pd.DataFrame):
        yield data.to_csv().encode()
    else:
        yield inputs_hash(data).encode()


def _is_data(path: Path) -> bool:
    return not path.name.startswith((".", "~$", "run.json")) and path.suffix.lower() not in NOT_DATA


def code_hashes(config: Any) -> dict[str, str]:
    """SHA-256 of each module of the user's own that a config names."""
    found = {}
    for target in _targets(config):
        name = target.rpartition(".")[0]
        source = getattr(sys.modules.get(name), "__file__", None)
        if source and name.partition(".")[0] not in OURS and Path(source).is_file():
            found[name] = checksum(Path(source))
    return found


def _targets(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and "_target_" in node:
        yield node["_target_"]
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _targets(child)


def inputs_hash(inputs: PyTree) -> str:
    """A hash of a program's inputs that the last bits of their rounding seldom change."""
    leaves, structure = jax.tree.flatten(inputs)
    digest = hashlib.sha256(_text(structure))
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if not isinstance(leaf, jax.Array | np.ndarray):
            digest.update(_text(leaf))
            continue
        values = np.asarray(leaf)
        if values.dtype.kind == "f":
            with np.errstate(over="ignore"):
                values = values.astype(np.float32)
        digest.update(_text(values.shape) + values.tobytes())
    return digest.hexdigest()[:32]


def _text(value: Any) -> bytes:
    return re.sub(r"0x[0-9a-fA-F]+", "", repr(value)).encode()  # addresses differ between runs
