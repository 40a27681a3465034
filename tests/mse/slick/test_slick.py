"""The Slick file, read back in R, holds the run's own numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mse.procedures import Constant, Procedure
from mse.slick import export
from mse.tasks.mse import evaluate
from mse.truths.grid import Grid
from tests.mse.loop.toy_stock import FIRST_YEAR, PAST, Toy
from tests.mse.r_language import needs_r, run_r

GRID = Grid(Toy(), {"f": [0.3, 0.2], "sigma": [0.1, 0.2]}, {"f": [1, 3]})
PROCEDURES = {"low": Procedure(Constant(0.5)), "high": Procedure(Constant(1.3))}
REPLICATES, YEARS = 5, 7


def study(out, om=GRID, procedures=PROCEDURES):
    settings = {"years": YEARS, "replicates": REPLICATES, "chunk": 2, "progress": False}
    return evaluate(om=om, procedures=procedures, slick=True, out=out, **settings)


def read_back(result, folder):
    text = run_r(Path(__file__).with_name("read_back.R"), result.folder / "results.slick", folder)
    return text, {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}


def assert_same(theirs, ours, codes):
    keys = [key for key in ("om", "procedure", "replicate", "year") if key in ours]
    ours = ours.astype({key: str for key in ("om", "procedure") if key in ours})
    ours = ours.melt(keys, codes, "code", "expected")
    both = theirs.merge(ours, on=[*keys, "code"])
    assert len(both) == len(theirs[theirs["code"].isin(codes)]) > 0
    np.testing.assert_allclose(both["value"], both["expected"], rtol=1e-13)


@needs_r
def test_every_chart_holds_the_runs_values(tmp_path):
    result = study(tmp_path / "run")
    text, charts = read_back(result, tmp_path)
    assert len(charts["Kobe"]) == REPLICATES * 4 * 2 * 2 * YEARS
    assert_same(charts["Kobe"], result.trajectories, ["ssb_ssbmsy", "f_fmsy"])
    series, is_past = charts["Timeseries"], charts["Timeseries"]["year"] < FIRST_YEAR + PAST
    assert series["year"].min() == FIRST_YEAR
    assert_same(series[~is_past], result.trajectories, list(series["code"].unique()))
    assert_same(series[is_past], result.histories, ["ssb", "catch", "f_fmsy"])
    assert_same(charts["Boxplot"], result.performance, list(charts["Boxplot"]["code"].unique()))
    assert "risk_worst" not in set(charts["Boxplot"]["code"])
    summary = result.summary.pivot(index=["om", "procedure"], columns="statistic", values="value")
    for name in "Quilt", "Tradeoff":
        assert charts[name]["value"].notna().all()
        assert_same(charts[name], summary.reset_index(), list(charts[name]["code"].unique()))
    assert charts["Spider"]["value"].between(0, 1).all()
    assert_same(charts["Spider"], summary.assign(safety=1 - summary.risk).reset_index(), ["safety"])
    assert charts["Design"].to_dict("list") == {"f": [0.3, 0.3, 0.2, 0.2], "sigma": [0.1, 0.2] * 2}
    assert "unequal weights" in text
    assert "unequal weights" in str(result)
    assert "200 MB" not in text


@needs_r
def test_a_large_run_is_thinned_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "MOST_BYTES", 4000)
    result = study(tmp_path / "run", Toy(), {"règle": PROCEDURES["low"]})
    text, charts = read_back(result, tmp_path)
    assert "first 3 of 5 replicates" in text
    assert any("first 3 of 5 replicates" in note for note in result.notes)
    assert set(charts["Kobe"]["replicate"]) == {0, 1, 2}
    by_replicate = sum(len(charts[name]) for name in ("Boxplot", "Kobe", "Timeseries"))
    assert 8 * by_replicate <= 4000
    catch = charts["Quilt"].query("code == 'catch'")["value"].item()
    assert catch == pytest.approx(result.performance["catch"].mean(), rel=1e-12)


def test_a_run_with_no_folder_says_that_it_wrote_none():
    assert any("no `out` folder" in note for note in study(None).notes)
