"""What cmd.exe and Windows paths hand to the command, simulated."""

import json
from pathlib import Path

import pytest

from mse.command.overrides import parse_overrides

PATHS = [r"C:\Users\José\règle.R", r"\\server\share\new\tuned.yaml", r"..\données\thon.R"]


def test_single_quotes_that_cmd_passes_on_are_undone(command):
    assert command("--show", "'procedures=[no_catch,", "index_target]'", "'years=7'") == 0
    assert "years: 7" in command.out
    assert "delay_difference_ramp" not in command.out


@pytest.mark.parametrize("words", [["'data=mes", "données'"], ["data='mes", "données'"]])
def test_a_quoted_path_that_cmd_splits_is_joined(command, words):
    Path("mes données").mkdir()
    command.toy(*words, "out=l'été")
    config = json.loads(Path("l'été/run.json").read_bytes())["config"]
    assert Path(config["data"]).name == "mes données"


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("data={}", lambda path: path),
        ("data='{}'", lambda path: path),
        ("rule.file={}", lambda path: path),
        ("rule.file='{}'", lambda path: path),
        ("procedures=[{},no_catch]", lambda path: [path, "no_catch"]),
        ("rule={{file:{}}}", lambda path: {"file": path}),
    ],
)
def test_backslashes_and_accents_come_through(path, word, value):
    (override,) = parse_overrides([word.format(path)], multirun=False)
    assert override.values == (value(path),)


def test_a_run_and_its_jobs_need_no_unix_signal(command, monkeypatch):
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        "import signal\n"
        "for name in 'SIGCONT SIGUSR1 SIGUSR2 SIGKILL SIGHUP SIGALRM SIGQUIT'.split():\n"
        "    delattr(signal, name)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path("site").resolve()), prepend=":")
    words = ("task=toy", "cluster=local", "out=thon rouge \u0142")
    printed, errors = command.start(*words, PYTHONIOENCODING="ascii").communicate()
    assert "1 of 1 jobs finished" in printed, errors
