import importlib
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import pandas as pd
import pytest

from mse.command import main

OWN = Path(__file__).parent / "own"
ROOT = Path(__file__).parents[3]


class Command:
    """`tuna-mse` in a folder of its own, with the toy task on offer."""

    def __init__(self, capsys):
        self.capsys = capsys
        self.started = []

    def __call__(self, *words):
        """Returns the exit status, and keeps what was printed."""
        self.computed.clear()
        status = main(["--config-dir", str(OWN), *map(str, words)])
        self.out, self.err = self.capsys.readouterr()
        return status

    @property
    def computed(self):
        return importlib.import_module("toy_task").COMPUTED

    def toy(self, *words):
        assert self("task=toy", *words) == 0, self.err

    def refusal(self, *words):
        assert self(*words) != 0
        assert "Traceback" not in self.err
        return self.err

    def start(self, *words, **environment):
        """The command in a process of its own."""
        script = (
            # A shell starts its background jobs deaf to Ctrl-C, and their children inherit that.
            "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
            "import sys; from mse.command import main; sys.exit(main())"
        )
        process = subprocess.Popen(
            [sys.executable, "-c", script, "--config-dir", OWN, *words],
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        self.started.append(process)
        return process

    @staticmethod
    def wait_for(condition, seconds=300):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.05)

    @staticmethod
    def assert_same(one, other, tables=("walks", "searches"), exact=True):
        for table in tables:
            frames = (pd.read_parquet(Path(out, f"{table}.parquet")) for out in (one, other))
            pd.testing.assert_frame_equal(*frames, check_exact=exact, rtol=1e-9)
        summaries = (pd.read_csv(Path(out, "summary.csv")) for out in (one, other))
        pd.testing.assert_frame_equal(*summaries, check_exact=exact, rtol=1e-9)

    @staticmethod
    def snapshot(folder):
        files = (path for path in Path(folder).rglob("*") if path.is_file())
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(OWN)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    # Other processes compile as this one does, so that results can be compared bit for bit.
    unoptimised = jax.config.values["jax_disable_most_optimizations"]
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(unoptimised)))
    command = Command(capsys)
    yield command
    for process in command.started:
        process.kill()
        process.communicate()
