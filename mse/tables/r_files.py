"""Recognising the binary files that R saves, which only R can read."""

import bz2
import gzip
import lzma
import re
import zlib
from pathlib import Path
from typing import Any

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# `save` writes a mark such as RDX3 before the stream that `saveRDS` writes.
_START = re.compile(rb"RD[ABX][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n")


def is_r_binary(path: Path) -> bool:
    """Whether a file is an .RData, .rda or .rds, by its content, however it is compressed."""
    try:
        with path.open("rb") as file:
            start = file.read(16)
        for magic, opener in _OPENERS.items():
            if start.startswith(magic):
                with opener(path, "rb") as file:
                    return bool(_START.match(file.read(16)))
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        return False
    return bool(_START.match(start))


def r_binary_message(name: Path | str) -> str:
    """What such a file is, and how to get tables out of it."""
    return (
        f"{name} is an R binary file (.RData or .rds), which only R can read. Load it in R and "
        "save its tables with write.csv. For catch at age, FLCore's writeFLStock and "
        "writeFLIndices write Lowestoft files, which are read as they are."
    )
