"""Hashes that tell whether stored results came from the same data, code and inputs."""

import dataclasses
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

from mse import PACKAGES
from mse.system.files import checksum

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


def file_hashes(arguments: Mapping[str, Any]) -> dict[str, str]:
    """Of the inputs that `data_hash` leaves out: a grid's subfolders, and files that keys name."""
    named = dict(_paths({key: value for key, value in arguments.items() if key != "data"}, ""))
    found = {key: str(data_hash(path)) for key, path in named.items() if _is_input(path)}
    data = arguments.get("data")
    if isinstance(data, Path) and data.is_dir() and arguments.get("om") is not None:
        folders = (path for path in sorted(data.iterdir()) if path.is_dir() and _is_input(path))
        found |= {f"data/{path.name}": str(data_hash(path)) for path in folders}
    return found


def _is_input(path: Path) -> bool:
    if not path.is_dir():
        return path.is_file()
    names = [child.name for child in path.iterdir() if child.is_file()]
    is_output = bool({"run.json", "sweep.json", ".lock"} & set(names))
    has_data = any(_is_data(Path(name)) for name in names)
    return has_data and not is_output and not path.name.startswith((".", "_"))


def _paths(node: Any, key: str) -> Iterator[tuple[str, Path]]:
    if isinstance(node, Path):
        yield key, node
    elif dataclasses.is_dataclass(node) and not isinstance(node, type):
        yield from _paths({f.name: getattr(node, f.name) for f in dataclasses.fields(node)}, key)
    elif isinstance(node, Mapping | tuple | list):
        for name, child in node.items() if isinstance(node, Mapping) else enumerate(node):
            yield from _paths(child, f"{key}.{name}" if key else str(name))


def code_hashes(config: Any) -> dict[str, str]:
    """SHA-256 of each module of the user's own that a config names."""
    found = {}
    for target in _targets(config):
        name = target.rpartition(".")[0]
        source = getattr(sys.modules.get(name), "__file__", None)
        if source and name.partition(".")[0] not in PACKAGES and Path(source).is_file():
            found[name] = checksum(Path(source))
    return found


def _targets(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and "_target_" in node:
        yield node["_target_"]
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _targets(child)


def inputs_hash(inputs: PyTree, *, exact: bool = False) -> str:
    """A hash of a program's inputs. Unless it is `exact`, their last bits seldom change it."""
    leaves, structure = jax.tree.flatten(inputs)
    digest = hashlib.sha256(_text(structure))
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if not isinstance(leaf, jax.Array | np.ndarray):
            digest.update(_text(leaf))
            continue
        values = np.asarray(leaf)
        if values.dtype.kind == "f" and not exact:
            with np.errstate(over="ignore"):
                values = values.astype(np.float32)
        digest.update(_text(values.shape) + values.tobytes())
    return digest.hexdigest()[:32]


def form_hash(inputs: PyTree) -> str:
    """A hash of all of a program's inputs but their arrays' values."""
    return inputs_hash(
        jax.tree.map(
            lambda leaf: (leaf.shape, str(leaf.dtype)) if is_numeric(leaf) else leaf, inputs
        )
    )


def is_numeric(leaf: Any) -> bool:
    """Whether a leaf is an array that NumPy can hold, as a random key is not."""
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
    return is_array and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _text(value: Any) -> bytes:
    return re.sub(r"0x[0-9a-fA-F]+", "", repr(value)).encode()  # addresses differ between runs
