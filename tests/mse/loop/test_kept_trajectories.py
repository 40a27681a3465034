"""`trajectories=N` keeps fewer rows, and leaves the statistics as they were."""

import pandas as pd
import pytest

import mse
from mse.procedures import IndexTarget, Procedure
from mse.result import Result
from operating_models.errors import InputError
from tests.mse.loop.toy_stock import Toy

PROCEDURES = {"a": Procedure(IndexTarget()), "b": Procedure(IndexTarget(multiplier=2.0))}


def evaluate(**keys) -> Result:
    settings = {"years": 7, "replicates": 50, "chunk": 16, "progress": False} | keys
    return mse.evaluate(Toy(f=0.6), PROCEDURES, **settings)


def test_statistics_rest_on_all_replicates_and_fans_on_those_kept(tmp_path):
    limited = mse.load(evaluate(trajectories=20, slick=True, out=tmp_path / "some").folder)
    whole = mse.load(evaluate(out=tmp_path / "all").folder)
    first = mse.load(evaluate(replicates=20, out=tmp_path / "first").folder)
    assert 0 < whole.summary.query("statistic == 'risk_worst'")["value"].max() < 1
    for name in "summary", "differences", "kobe", "statuses", "performance":
        pd.testing.assert_frame_equal(getattr(limited, name), getattr(whole, name))
    for name in "trajectories", "histories", "by_year", "history", "examples":
        pd.testing.assert_frame_equal(getattr(limited, name), getattr(first, name))
    pd.testing.assert_frame_equal(limited.events, whole.trajectories[limited.events.columns])
    notes = " ".join(limited.notes)
    assert "numbered below 20 kept their trajectories" in notes
    assert "hold the first 20 of 50 replicates" in notes
    assert "events" not in whole.table_names


def test_a_share_of_a_run_that_keeps_no_trajectory_still_has_its_report(tmp_path):
    later = evaluate(trajectories=20, first_replicate=30, slick=True, out=tmp_path)
    assert later.trajectories.empty and later.by_year.empty
    pd.testing.assert_frame_equal(later.summary, evaluate(first_replicate=30).summary)
    assert "kobe_by_year" in mse.load(tmp_path).plots
    assert any("No results.slick was written" in note for note in later.notes)


def test_at_least_one_is_kept():
    with pytest.raises(InputError, match="trajectories"):
        evaluate(trajectories=0)
