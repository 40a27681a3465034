"""Recognising another program's files by their content, since their names follow no rule."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mse.tables.grids import Grid, visible_files
from mse.tables.native import lowestoft, vpa2box
from mse.tables.native.lines import Lines
from operating_models.errors import InputError

LARGEST_FILE = 5_000_000  # bytes; anything larger is some program's output


def native_tables(path: Path, notes: list[str]) -> dict[str, Grid]:
    """The tables made from a VPA-2BOX or Lowestoft file or folder; none if it is neither."""
    neighbours = visible_files(path if path.is_dir() else path.parent)
    given = neighbours if path.is_dir() else [path]
    data_files = list(_passing(given, lambda file: vpa2box.is_data_file(Lines(file, []))))
    if len(data_files) > 1:
        names = ", ".join(file.name for file in data_files)
        raise InputError(f"{path} has several VPA-2BOX data files: {names}. Set data to one.")
    if data_files:
        return vpa2box.convert(data_files[0], _parameter_file(data_files[0]), notes).grids
    lists = _passing(given, lambda file: lowestoft.listed_files(file, neighbours))
    codes = _passing(neighbours if path.is_dir() or lists else [], lowestoft.code_of)
    if len(lists) == 1:
        # Index files often leave out the surveys.
        (listed,) = lists.values()
        surveys_listed = any(codes.get(file) == 100 for file in listed)
        codes = {
            file: code
            for file, code in codes.items()
            if file in listed or (code == 100 and not surveys_listed)
        }
    return lowestoft.convert(codes, notes).grids if codes else {}


def _passing(files: list[Path], test: Callable[[Path], Any]) -> dict[Path, Any]:
    results = {}
    for file in files:
        with contextlib.suppress(InputError):  # not text, and so not one of these
            if file.stat().st_size < LARGEST_FILE and (result := test(file)):
                results[file] = result
    return results


def _parameter_file(data_file: Path) -> Path | None:
    """`NAME.p1` goes with `NAME.d1`, and `NAME.par` with `NAME.dat`."""
    names = [(data_file.stem + end).casefold() for end in (".p" + data_file.suffix[2:], ".par")]
    files = [file for file in visible_files(data_file.parent) if file.name.casefold() in names]
    return files[0] if files else None
