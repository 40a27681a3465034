"""Folders that commit a9b0775 wrote still open, and repeat.

runs.zip holds them as written, less their reports and figures, and with their paths made relative.
Each run.json has the settings. All the data are simulated.
"""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mse
from mse.command import main
from mse.config.catalogue import presets
from mse.config.composing import preset_node
from mse.config.describing import describe, flattened

RELEASE = Path(__file__).parent / "a9b0775"
API = Path(__file__).parents[2] / "docs" / "python.md"
QUICK = ("fit", "simtest", "mse", "tune")
LONG = ("fitted", "diagnose", "fit_steepness", "fit_in_season")
LONG += ("fit_catch_at_age", "fit_two_compartment")
# How a search went, and results that docs/upgrading.md lists as corrected.
FREE = {"steps", "max_gradient", "lower", "upper", "coverage", "coverage_mc_se"}
NUMBERS = {
    "fit": ("estimates", "series", "fits", "residuals"),
    "simtest": ("replicates", "summary"),
    "mse": ("trajectories", "histories", "performance"),
    "tune": ("trajectories", "performance"),
    **dict.fromkeys(LONG[2:], ("estimates", "fits")),
}


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    shutil.unpack_archive(RELEASE / "runs.zip", tmp_path)
    monkeypatch.chdir(tmp_path)


def assert_same_numbers(now, then):
    columns = [name for name in then.select_dtypes("number") if name not in FREE]
    assert columns
    if "quantity" in then:  # more may be reported now
        now = now[now.quantity.isin(then.quantity)]
    if "index" in then and "catch" in then:  # a fleet that does not fish has no CPUE now
        then = then.copy()
        then.loc[then.catch == 0, then.columns.str.startswith("index")] = np.nan
    for name in columns:
        np.testing.assert_allclose(now[name], then[name], rtol=2e-3, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("name", [*QUICK, *LONG, "sweep"])
def test_a_folder_opens_whole(name):
    result = mse.load(name)
    first = Path(name, "0") if name == "sweep" else Path(name)
    written = {path.stem for kind in ("csv", "parquet") for path in first.glob(f"*.{kind}")}
    assert written <= set(result.table_names)
    for table in written:
        assert len(getattr(result, table).columns)
    assert result.plots
    assert str(result)


def test_a_report_is_drawn_again_with_its_estimators_figures():
    assert main(["task=report", "data=fit", "out=again"]) == 0
    assert list(Path("again/figures").glob("equilibrium_yield.*"))


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in LONG)]
)
def test_a_run_repeats_with_its_columns_and_numbers(name):
    assert main(["--repeat", name, "out=again"]) == 0
    now, then = mse.load("again"), mse.load(name)
    for table in then.table_names:
        assert set(getattr(now, table).columns) >= set(getattr(then, table).columns), table
    for table in NUMBERS.get(name, ()):
        assert_same_numbers(getattr(now, table), getattr(then, table))


def test_a_split_run_merges_into_what_it_did():
    now, then = mse.load("split").summary, mse.load("merged").summary
    pd.testing.assert_series_equal(
        now.set_index("statistic").value[then.statistic], then.set_index("statistic").value
    )


def test_a_folder_is_not_extended_with_another_releases_replicates(capsys):
    before = Path("simtest/run.json").read_bytes()
    assert main(["--repeat", "simtest", "out=simtest", "replicates=9"]) == 2
    assert "another release" in capsys.readouterr().err
    assert Path("simtest/run.json").read_bytes() == before


def test_a_tuned_file_is_the_same_procedure():
    path = "tune/tuned/index_target_tuned.yaml"
    saved = dict(flattened(preset_node("procedures", path)))
    now = dict(flattened(describe(mse.preset("procedures", path))))
    assert all(now[key] == value for key, value in saved.items() if not key.endswith("_target_"))


@pytest.mark.parametrize("group", ["om", "estimator", "procedures", "study"])
def test_a_saved_config_names_only_public_classes_and_builds_again(group, tmp_path):
    files = [path for kind in ("om", "estimator", "study") for path in presets(kind).values()]
    public = {found for path in files for found in re.findall(r"_target_: (\S+)", path.read_text())}
    public |= {f"mse.{name}" for name in mse.__all__}
    public |= {f"mse.procedures.{name}" for name in mse.procedures.__all__}
    public |= set(re.findall(r"`(estimators\.[\w.]+)`", API.read_text()))
    for name in presets(group).keys() - {"grid"}:
        saved = describe(mse.preset(group, name))
        assert {path for key, path in flattened(saved) if key.endswith("_target_")} <= public
        text = json.dumps({"saved": saved} if group == "procedures" else saved)
        Path("saved.yaml").write_text(text.replace("Infinity", ".inf"))
        assert describe(mse.preset(group, "saved.yaml")) == saved


@pytest.mark.slow
def test_the_default_study_prints_the_same_table():
    def table(text):
        start = re.search(r"^\S.*\n-+ ", text, re.MULTILINE).start()
        return [re.split(r"  +", line) for line in text[start:].partition("\n\n")[0].splitlines()]

    result = mse.evaluate()
    now, then = table(str(result)), table((RELEASE / "default_study.txt").read_text())
    # Fits to a collapsed stock that failed now reach an optimum, and count in these rows.
    corrected = {
        "Change in advice": "16.9% ± 0.1",
        "Bias in B/BMSY (log ratio)": "0.149 ± 0.007",
        "Error in B/BMSY (log ratio)": "0.215 ± 0.006",
        "Failed assessments": "<0.1% ± <0.1",
    }
    assert now == [[*row[:-1], corrected.get(row[0], row[-1])] for row in then]
    assert then[-1][-1][:4] == "0.4%"

    released = json.loads((RELEASE / "default_study_ramp.json").read_text())
    ramp = result.performance.query("procedure == 'delay_difference_ramp'").set_index("replicate")
    means = released["means_of_the_rest"]
    found = ramp.drop(released["with_a_failed_fit"])[list(means)].mean()
    assert found.to_dict() == pytest.approx(means, rel=1e-6)
