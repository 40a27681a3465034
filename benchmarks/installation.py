"""Running one version of the command in a folder of its own, and noting what it used."""

import dataclasses
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASE = "a9b0775"
ROOT = Path(__file__).resolve().parents[1]
# The command, which also notes when its first batch of replicates is done.
SCRIPT = """
import gc, json, resource, sys, time
gc.disable()  # these imports come early for our sake, so neither version pays to collect in them
from mse.command import main
from mse.running import runner
gc.enable()

marks, batches = {}, runner.batches

def noting(*arguments, **keywords):
    for batch in batches(*arguments, **keywords):
        marks.setdefault("first_batch", time.process_time())
        yield batch

runner.batches = noting
status = main()
marks["seconds"] = time.process_time()
marks["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
with open("usage.json", "w") as file:
    json.dump(marks, file)
sys.exit(status)
"""


@dataclasses.dataclass(frozen=True)
class Usage:
    """What one run took, in processor seconds from the start of Python."""

    seconds: float
    megabytes: float  # at the peak
    first_batch: float = float("nan")


class Installation:
    """One version of the code, with a working folder and a compile cache that starts empty."""

    def __init__(self, code: Path, folder: Path) -> None:
        self.folder = Path(tempfile.mkdtemp(dir=folder))
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
        self.environment = inherited | {"PYTHONPATH": str(code), "XDG_CACHE_HOME": str(self.folder)}

    def run(self, *words: object) -> Usage:
        """Run the command to its end."""
        self.python(SCRIPT, *words)
        return Usage(**json.loads((self.folder / "usage.json").read_bytes()))

    def python(self, script: str, *words: object) -> str:
        """What a script prints, with this version's packages."""
        command = [sys.executable, "-c", script, *map(str, words)]
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment, capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(f"The run with {' '.join(command[3:])} failed:\n{done.stderr}")
        return done.stdout


def both_versions(folder: Path) -> tuple[Path, Path]:
    """The first release's code and this clone's, with bytecode, so that neither pays for it."""
    versions = _released(folder / "release"), ROOT
    for code in versions:
        packages = [code / name for name in ("mse", "estimators", "operating_models")]
        subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
    return versions


def _released(folder: Path) -> Path:
    done = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if done.returncode:
        raise SystemExit(f"Whole runs are timed against commit {RELEASE}, so they need a clone.")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder
