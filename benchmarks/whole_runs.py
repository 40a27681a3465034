"""Whole runs of the command, side by side with the first release, in processor time on one core."""

import dataclasses
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

RELEASE = "a9b0775"
ROOT = Path(__file__).resolve().parents[1]
HEADINGS = ("Work", "First release, s", "Now, s", "Times sooner", "Aim")
# The command, which also notes when its first batch of replicates is done.
SCRIPT = """
import gc, json, sys, time
gc.set_threshold(50_000, 20, 20)  # as the command does, before it imports anything
from mse.command import main
from mse.running import runner

marks, batches = {}, runner.batches

def noting(*arguments, **keywords):
    for batch in batches(*arguments, **keywords):
        marks.setdefault("first_batch", time.process_time())
        yield batch

runner.batches = noting
status = main()
with open("usage.json", "w") as file:
    json.dump(marks | {"seconds": time.process_time()}, file)
sys.exit(status)
"""


@dataclasses.dataclass(frozen=True)
class Usage:
    """What one run took, in processor seconds from the start of Python."""

    seconds: float
    first_batch: float = float("nan")


class Installation:
    """One version of the code, with a working folder and a compile cache that starts empty."""

    def __init__(self, code: Path, folder: Path) -> None:
        self.folder = Path(tempfile.mkdtemp(dir=folder))
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
        self.environment = inherited | {"PYTHONPATH": str(code), "XDG_CACHE_HOME": str(self.folder)}

    def run(self, *words: object) -> Usage:
        """Run the command to its end."""
        command = [sys.executable, "-c", SCRIPT, *map(str, words)]
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment, capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(f"tuna-mse {' '.join(command[3:])} failed:\n{done.stderr}")
        return Usage(**json.loads((self.folder / "usage.json").read_bytes()))


def rows(scale: float) -> Iterator[Sequence[str]]:
    """Each piece of work is done by one version and then the other, so both meet the same noise."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        versions = _released(folder / "release"), ROOT
        for code in versions:  # so that neither pays for turning its source into bytecode
            packages = [code / name for name in ("mse", "estimators", "operating_models")]
            subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
        stock, other = _two_stocks(Installation(ROOT, folder))

        both = [Installation(code, folder) for code in versions]
        fit = ("task=fit", "estimator=delay_difference", "estimator.steepness=0.8")
        for work, data, aim in (
            ("First delay-difference fit, empty cache", stock, "3 times"),
            ("Then another stock, with 3 years fewer", other, "6 times"),
        ):
            yield _row(work, [one.run(*fit, f"data={data}").seconds for one in both], aim)

        both = [Installation(code, folder) for code in versions]
        yield _row("The default study, empty cache", [one.run().seconds for one in both], "2 times")
        again = [one.run("om.steepness=0.7", "seed=1") for one in both]
        yield _row("The same with other values", [usage.seconds for usage in again], "")
        yield _row("Of that, to its first batch", [usage.first_batch for usage in again], "2 s")

        count = max(1000, round(100_000 * scale))
        many = [one.run("procedures=[index_target]", f"replicates={count}") for one in both]
        work = f"{count:,} replicates of index_target, from the first batch to the report"
        yield _row(work, [usage.seconds - usage.first_batch for usage in many], "3 times")


def _row(work: str, seconds: Sequence[float], aim: str) -> Sequence[str]:
    then, now = seconds
    return work, f"{then:.1f}", f"{now:.1f}", f"{then / now:.1f}", aim


def _released(folder: Path) -> Path:
    done = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if done.returncode:
        raise SystemExit(f"Whole runs are timed against commit {RELEASE}, so they need a clone.")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def _two_stocks(installation: Installation) -> tuple[Path, Path]:
    tables = []
    for seed in 0, 1:
        installation.run("task=example", f"seed={seed}", f"out=stock_{seed}")
        tables.append(installation.folder / f"stock_{seed}" / "catch_effort.csv")
    tables[1].write_text("\n".join(tables[1].read_text().splitlines()[:-3]))
    return tables[0], tables[1]
