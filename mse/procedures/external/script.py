"""A user's file of R or Python: where it is, what it holds, and the program that runs it."""

import dataclasses
import hashlib
import itertools
import os
import re
import shutil
import sys
from pathlib import Path

from mse.config.catalogue import config_dirs
from mse.tables.cells import natural_order
from mse.tables.grids import decode, read_bytes
from operating_models.errors import InputError

WORKERS = Path(__file__).parent
# Windows' installer does not put R on the PATH, and nor does macOS for every program.
USUAL_PLACES = {
    "ProgramFiles": "R/R-*/bin",
    "LOCALAPPDATA": "Programs/R/R-*/bin",
}
MAC_PLACE = "/Library/Frameworks/R.framework/Resources/bin"
_QUOTED = re.compile(r"""["']([^"'\n]{1,200}\.\w{1,8})["']""")
_IMPORTED = re.compile(r"^[ \t]*(?:from[ \t]+([\w.]+)|import[ \t]+([\w., \t]+))", re.M)
_READS = re.compile(r"source|load|read|scan|open")
_WRITES = re.compile(r"""write|["'][wax][bt+]*["']""")


@dataclasses.dataclass(frozen=True)
class Script:
    """The file as it was when the run began, so that an edit cannot reach a run half way."""

    path: Path
    named: tuple[Path, ...]  # the files that it sources or reads, which a run also keeps watch on
    digest: str  # of them all
    program: str | None = dataclasses.field(repr=False)  # Python, or Rscript if there is one
    text: str = dataclasses.field(repr=False, compare=False)

    @classmethod
    def read(cls, file: Path) -> "Script":
        """A relative path is looked for in the working folder, then in the config folders."""
        if file.suffix.lower() not in (".r", ".py"):
            raise InputError(f"file is {file}; it must end in .R or .py.")
        folders = [Path(), *(top / part for top in config_dirs() for part in ("", "procedures"))]
        path = next((one / file for one in folders if (one / file).is_file()), None)
        if path is None:
            raise InputError(
                f"file is {file}, which does not exist. It is looked for in the working folder, "
                "and in the --config-dir folder and its procedures folder."
            )
        path, *named = _with_named_files(path.resolve())
        digest = hashlib.sha256(b"\0".join(map(read_bytes, [path, *named])))
        program = sys.executable if _is_python(path) else find_rscript()
        text = decode(path, read_bytes(path), [])
        return cls(path, tuple(named), digest.hexdigest(), program, text)

    def command(self) -> list[str]:
        """What starts a worker for this file's language."""
        if self.program is None:
            raise InputError(
                f"{self.path.name} needs R, and Rscript was not found. Install R, and put its bin "
                "folder on the PATH or set R_HOME. A rule in a .py file needs no R."
            )
        worker = "python_worker.py" if _is_python(self.path) else "r_worker.R"
        return [self.program, str(WORKERS / worker)]


def find_rscript() -> str | None:
    """The R that started us, or else the one on the PATH, or else the newest installed."""
    folders = [str(Path(home, "bin")) for home in filter(None, [os.environ.get("R_HOME")])]
    folders.append(os.environ.get("PATH", ""))
    for variable, pattern in USUAL_PLACES.items():
        if root := os.environ.get(variable):
            folders += sorted(map(str, Path(root).glob(pattern)), key=natural_order, reverse=True)
    found = (shutil.which("Rscript", path=folder) for folder in [*folders, MAC_PLACE])
    return next(filter(None, found), None)


def _is_python(path: Path) -> bool:
    return path.suffix.lower() == ".py"


def _with_named_files(script: Path) -> list[Path]:
    """A script, and the files that it sources, imports or reads by a name written out in full."""
    files = [script]
    for path in files:  # the list grows as it is read
        if path.suffix.lower() not in (".r", ".py"):
            continue
        text = read_bytes(path).decode(errors="replace")
        reading = filter(_READS.search, itertools.filterfalse(_WRITES.search, text.splitlines()))
        names = [name for line in reading for name in _QUOTED.findall(line)]
        if _is_python(path):
            words = re.findall(r"[\w.]+", " ".join(map(" ".join, _IMPORTED.findall(text))))
            names += [f"{word.strip('.').replace('.', '/')}.py" for word in words]
        for name in names:
            named = script.parent / name
            if os.path.isfile(named) and named.resolve() not in files:  # noqa: PTH113 (never raises)
                files.append(named.resolve())
    return files
