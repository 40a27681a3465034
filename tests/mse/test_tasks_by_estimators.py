"""Every task with every estimator, on its example's data. Only the sizes are not the defaults."""

from pathlib import Path

import numpy as np
import pytest

import mse
from estimators.inference.status import SUCCEEDED
from mse.command import main
from mse.config.catalogue import presets

# The shipped procedure that fits each estimator.
PROCEDURES = {name: f"{name}_ramp" for name in presets("estimator")} | {
    "in_season": "in_season_rate"
}
LOOP = "replicates=4 years=6"
COMMANDS = {
    "explore": "task=explore estimator={estimator} data={data}",
    "fit": "task=fit estimator={estimator} data={data}",
    "nuts": "task=fit estimator={estimator} data={data} inference=nuts sampling.chains=2 "
    "sampling.warmup=20 sampling.draws=20 sampling.max_depth=4",
    "diagnose": "task=diagnose estimator={estimator} data={data} replicates=2",
    "self_test": "task=simtest estimator={estimator} om=self replicates=4",
    "simtest": "task=simtest estimator={estimator} replicates=4",
    "fitted_simtest": "task=simtest estimator={estimator} om=fitted data={data} replicates=4",
    "mse": f"task=mse procedures=[{{procedure}}] {LOOP}",
    "fitted_mse": f"task=mse estimator={{estimator}} om=fitted data={{data}} {LOOP} "
    "procedures=[constant_catch]",
    "tune": "task=tune estimator={estimator} om=fitted data={data} replicates=4 "
    "tuning.replicates=40",
    "advise": "task=advise procedures=[{procedure}] data={data} last_tac={tac}",
}
# Pairs that are refused until a key is given. The message must name it.
NEEDS = {
    **{
        (use, estimator): "estimator.life_history=atlantic_bigeye"
        for use in ("fit", "nuts", "diagnose", "fitted_simtest", "fitted_mse", "tune")
        for estimator in ("delay_difference", "integrated")
    },
    ("advise", "delay_difference"): "procedures.delay_difference_ramp.estimator.life_history="
    "atlantic_bigeye",
    ("advise", "integrated"): "procedures.integrated_ramp.estimator.life_history=atlantic_bigeye",
    ("advise", "in_season"): "managed_from=2006",
    ("simtest", "in_season"): "om.seasons=4",
    ("mse", "in_season"): "om.seasons=12",
    ("simtest", "two_compartment"): "om.areas=2",
    ("mse", "two_compartment"): "om.areas=2",
}
# Pairs that cannot be, with the reason that the message must give.
NO_DYNAMICS = "does not describe how a stock answers to fishing"
REFUSED = {
    ("fitted_mse", "in_season"): NO_DYNAMICS,
    ("tune", "in_season"): NO_DYNAMICS,
    ("fitted_simtest", "steepness"): NO_DYNAMICS,
    ("fitted_mse", "steepness"): NO_DYNAMICS,
    ("tune", "steepness"): NO_DYNAMICS,
    ("tune", "two_compartment"): "pgk = 0.6 cannot be reached",
    ("advise", "steepness"): "no table 'catch'",
}
QUICK = {("fit", "production")}


def cases():
    for estimator in presets("estimator"):
        for use in COMMANDS:
            yield pytest.param(
                use, estimator, marks=[pytest.mark.slow] * ((use, estimator) not in QUICK)
            )


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")

    def example(estimator):
        if not (folder / estimator).exists():
            assert (
                main(["task=example", f"estimator={estimator}", f"out={folder / estimator}"]) == 0
            )
        return folder / estimator

    return example


def test_every_task_that_takes_an_estimator_is_crossed():
    crossed = {command.split()[0].removeprefix("task=") for command in COMMANDS.values()}
    assert set(presets("task")) - crossed == {"example", "report", "study", "benchmark"}


@pytest.mark.parametrize(("use", "estimator"), list(cases()))
def test_it_gives_a_result_or_says_what_it_lacks(use, estimator, examples, tmp_path, capsys):
    names = {
        "estimator": estimator,
        "procedure": PROCEDURES[estimator],
        "data": examples(estimator),
        "tac": 70_000 if estimator in ("delay_difference", "integrated", "production") else 1000,
    }
    words = [word.format(**names) for word in COMMANDS[use].split()]
    if remedy := NEEDS.get((use, estimator)):
        assert main([*words, f"out={tmp_path / 'run'}"]) == 2
        assert ".".join(remedy.partition("=")[0].split(".")[-2:]) in capsys.readouterr().err
        words += remedy.split()
    status = main([*words, f"out={tmp_path / 'run'}"])
    printed, errors = capsys.readouterr()
    if (use, estimator) in REFUSED:
        assert status == 2
        assert REFUSED[use, estimator] in errors
        return
    assert status == 0, errors
    result = mse.load(tmp_path / "run")
    assert is_sound(result), printed
    assert main(["task=report", f"data={tmp_path / 'run'}", f"out={tmp_path / 'again'}"]) == 0
    first, again = (Path(tmp_path, out, "report.html").read_text() for out in ("run", "again"))
    assert first.count("<img") == again.count("<img")


def is_sound(result):
    if result.task == "explore":
        return result.autocorrelations["value"].abs().max() < 1
    if result.task == "fit":
        return result.fits["status"].isin(SUCCEEDED).all()
    if result.task == "diagnose":
        verdicts = result.checklist.set_index("check")["verdict"]
        return set(verdicts[["convergence"]]) == {"passed"} and "not run" not in set(verdicts)
    if result.task == "simtest":
        return result.replicates["status"].isin(SUCCEEDED).mean() >= 0.5
    if result.task == "advise":
        return np.all(result.advice["tac"] >= 0)
    summary = result.summary.set_index("statistic")["value"]
    return np.all(summary[["catch"]] > 0) and not np.any(summary[["failed"]] > 0.5)
