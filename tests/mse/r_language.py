"""Running R from a test, which is skipped where there is none."""

import subprocess

import pytest

from mse.procedures.external.script import find_rscript

needs_r = pytest.mark.skipif(find_rscript() is None, reason="R is not installed")


def run_r(script, *arguments, **options):
    """What a file of R prints."""
    command = [find_rscript(), str(script), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
