"""Compile a TMB template, and run an R script on inputs handed over as JSON."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

TWINS = Path(__file__).parent / "twins"
BUILD = Path(__file__).parent / "build"
PACKAGES = "r-base-dev r-cran-tmb r-cran-rcppeigen r-cran-jsonlite"


def compiled(template: str) -> tuple[Path, float]:
    """The template's library, without its suffix, and the processor seconds of its build."""
    if shutil.which("Rscript") is None:
        raise SystemExit(f"The benchmark needs R and TMB. On Debian: apt-get install {PACKAGES}")
    source, folder = TWINS / f"{template}.cpp", BUILD / template
    copy, took = folder / source.name, folder / "seconds"
    if not (took.exists() and copy.read_bytes() == source.read_bytes()):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        shutil.copy(source, copy)
        began = os.times().children_user
        call = f'TMB::compile("{copy.name}", flags = "-O3", framework = "TMBad")'
        _rscript("-e", call, folder=folder)
        took.write_text(f"{os.times().children_user - began:.1f}")
    return folder / template, float(took.read_text())


def run_script(script: str, inputs: dict[str, Any]) -> dict[str, Any]:
    """The JSON that a script of `twins/` writes for these inputs."""
    with tempfile.TemporaryDirectory() as folder:
        given, made = Path(folder) / "in.json", Path(folder) / "out.json"
        given.write_text(json.dumps(inputs, default=_encoded))
        _rscript(script, str(given), str(made), folder=TWINS)
        return json.loads(made.read_text())


def _rscript(*arguments: str, folder: Path) -> None:
    done = subprocess.run(["Rscript", *arguments], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"R failed:\n{done.stdout[-2000:]}\n{done.stderr[-4000:]}")


def _encoded(value: Any) -> Any:
    if isinstance(value, Path):
        return str(value)
    array = np.asarray(value, float)
    # JSON has no infinity or NaN, so they travel as text, which R's as.numeric reads.
    values = [x if np.isfinite(x) else str(x) for x in array.ravel(order="F").tolist()]
    return {"array_shape": array.shape, "values": values}
