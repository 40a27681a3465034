"""Finding the runs in `data`, and reading their text however it was saved."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from operating_models.errors import InputError

COMPRESSIONS: dict[str, tuple[bytes, Callable[[bytes], bytes]]] = {
    ".gz": (b"\x1f\x8b", gzip.decompress),
    ".bz2": (b"BZh", bz2.decompress),
    ".xz": (b"\xfd7zXZ", lzma.decompress),
}


def run_files(data: Any, name: re.Pattern[str], om: str, wanted: str) -> list[Path]:
    """One file, or those in a folder that match `name`, or else those in its subfolders.

    `wanted` says what the file is called, for messages.
    """
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"om={om} needs data: a {wanted}, or a folder that has one.")
    path = Path(data).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Set data to a {wanted}, gzipped or not.")
    if not path.is_dir():
        return [path]
    for pattern in ("[!.]*", "[!.]*/[!.]*", "[!.]*/[!.]*/[!.]*"):
        files = (file for file in path.glob(pattern) if name.search(file.name) and file.is_file())
        if found := sorted(files):
            # A file beside its own compressed copy is one run.
            return [
                file
                for file in found
                if file.suffix not in COMPRESSIONS or file.with_suffix("") not in found
            ]
    raise InputError(f"{path} has no {wanted}. Set data to the file or to its folder.")


def text_of(path: Path) -> str:
    """A file's text, compressed or not."""
    try:
        raw = path.read_bytes()
        for mark, decompress in COMPRESSIONS.values():
            if raw.startswith(mark):
                raw = decompress(raw)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read: {error}. Copy the file again.") from error
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", errors="replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")  # only fleets' names can be affected
