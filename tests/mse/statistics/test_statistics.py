"""Statistics against hand-worked series, pandas, and the spread of repeated samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mse
from mse.loop.comparison import compare
from mse.model_sets.resolving import WeightedModel
from mse.procedures import Constant, IndexTarget, Procedure
from mse.runtime.run import Run
from mse.statistics import events
from mse.statistics.built_in import BUILT_IN
from mse.statistics.definitions import Statistic
from mse.statistics.scores import ScoreBlock, scores_of
from mse.statistics.settings import Statistics
from mse.statistics.streaming import BLOCK, Moments, Quantiles, mixture_at
from mse.statistics.values import Replicate, below_limit, replicate_values
from operating_models.errors import InputError
from tests.mse.loop.toy_stock import PAST, Toy, simulate

NAN = np.nan
SERIES = {
    "ssb": np.ones(6),
    "ssb_ssbmsy": np.array([1.2, 0.9, 0.3, 0.5, 1.0, 1.5]),
    "depletion": np.array([0.36, 0.27, 0.09, 0.15, 0.3, 0.45]),
    "f_fmsy": np.array([1.5, 2.0, 0.0, 0.0, 1 + 1e-12, 0.5]),
    "catch": np.array([100.0, 80, 0, 0, 40, 60]),
    "msy": np.full(6, 100.0),
    "relative_advice": np.array([1.0, 1, 0, 0, 0.6, 0.6]),
    "new_advice": np.array([True, False] * 3),
    "assessed": np.array([True, False] * 3),
    "shortfall": np.array([False, True, False, False, True, False]),
    "at_max_f": np.array([False, True, False, False, False, False]),
    "dynamic_depletion": np.array([0.6, 0.5, 0.1, 0.3, 0.15, 0.7]),
    "status": np.array([0, 0, 3, 3, 1, 1]),
    "status_error": np.array([0.3, NAN, NAN, NAN, -0.1, NAN]),
    "biomass_error": np.full(6, NAN),
    "exploitable_error": np.full(6, NAN),
    "unused_tac": np.array([0.0, 30, 0, 0, 6, -12]),
    "spr": np.array([0.2, 0.1, 1, 1, 0.3, 0.4]),
    "f_fspr": np.array([1.5, 3, 0, 0, 1, 0.5]),
}


def values_of(settings):
    found, _ = jax.jit(lambda x: replicate_values(Replicate(x, range(6)), settings))(SERIES)
    return dict(zip(settings.definitions, found.tolist(), strict=True))


def test_every_statistic_of_one_replicate():
    # fmt: off
    expected = {
        "pgk": 2 / 6, "pgk_last": 1, "p_yellow": 2 / 6, "p_orange": 1 / 6, "p_red": 1 / 6,
        "risk": 1 / 6, "risk_any": 1, "risk_worst": 1 / 6, "lowest_depletion": 0.09,
        "ssb_ssbmsy": 0.9, "ssb_ssbmsy_last": 1.5, "f_fmsy": 5 / 6, "f_fmsy_last": 0.5,
        "catch": 280 / 6, "catch_short": 90, "catch_medium": 0, "catch_long": 50,
        "catch_change": (0.2 + 1 + 0 + 1 + 0.5) / 5, "tac_change": 1, "largest_change": 1,
        "closed": 2 / 6, "shortfall": 2 / 6, "status_bias": 0.1, "status_error": 0.2,
        "exploitable_bias": NAN,
        "biomass_bias": NAN, "biomass_error": NAN, "failed": 1 / 3, "at_max_f": 1 / 6,
        "p_target": 3 / 6, "p_target_last": 1, "dynamic_depletion": 2.35 / 6,
        "dynamic_depletion_last": 0.7, "unused_tac": 6, "excess_catch": 2, "spr": 0.5,
        "f_fspr": 1, "ssb_ssbspr": NAN, "p_f_spr": 4 / 6,
    }
    # fmt: on
    assert values_of(Statistics()) == pytest.approx(expected, nan_ok=True)


def test_years_and_the_limit_can_be_set_and_are_stated():
    settings = Statistics(years=(4, 6), short=(1, 1), limit_of="ssb0", reference_points="dynamic")
    found = values_of(settings)
    picked = [found[name] for name in ("pgk", "risk", "catch_short", "catch_change")]
    assert picked == pytest.approx([2 / 3, 1 / 3, 100, 0.75])
    words = settings.described(range(2021, 2027))["risk_any"]
    stated = [words[key] for key in ("years", "aggregation", "reference_points", "definition")]
    assert stated == ["2024-2026", "any year", "dynamic", "SSB below 0.2 SSB0"]
    with pytest.raises(InputError, match="statistics.years ends in year 6, and years is 5"):
        settings.period("years", range(5))


def test_a_broken_year_never_counts_as_safe():
    broken = {"ssb_ssbmsy": jnp.array(NAN), "f_fmsy": jnp.array(NAN)}
    assert events.QUADRANTS[events.kobe_quadrant(broken)] == "red"
    assert below_limit(broken, Statistics())
    own = {"safe": Statistic(series="ssb_ssbmsy", above=0.4, over_years="all")}
    own["gentle"] = Statistic(series="f_fmsy", below=2.0)
    settings = Statistics(define=own)
    series = {name: np.array([0.5, NAN]) for name in ("ssb", *broken)}
    found = dict(
        zip(
            settings.definitions,
            replicate_values(Replicate(series, range(2)), settings)[0],
            strict=True,
        )
    )
    assert [found[name] for name in ("safe", "gentle", "p_red", "risk_any")] == [0, 0.5, 0.5, 1]


def test_streamed_moments_and_quantiles_match_those_of_the_whole():
    values = np.random.default_rng(0).lognormal(size=(5 * BLOCK + 100, 3)) + np.array([0, 1e9, 0])
    values[::3, 2] = NAN
    moments, quantiles = Moments(), Quantiles()
    for start in range(0, len(values), BLOCK):
        moments.add(values[start : start + BLOCK])
        quantiles.add(values[start : start + BLOCK])
    frame = pd.DataFrame(values)
    np.testing.assert_allclose([moments.mean, moments.se], [frame.mean(), frame.sem()], rtol=1e-6)
    levels = np.array([0.025, 0.5, 0.95])
    ranks = (values[..., None] < quantiles.at(levels)).sum(axis=0) / moments.count[:, None]
    assert (np.abs(ranks - levels) < np.sqrt(levels * (1 - levels) / len(values))).all()


def test_a_mixture_is_weighted():
    parts = [Quantiles(), Quantiles()]
    for shift, part in enumerate(parts):
        part.add(shift + np.linspace(0, 1, 500)[:, None])
    np.testing.assert_allclose(mixture_at(parts, [0.8, 0.2], [0.4, 0.9]), [[0.5, 1.5]], atol=1e-3)


def test_monte_carlo_errors_match_the_spread_of_repeated_runs():
    """Models and procedures share draws, so errors that took them as independent would be wrong."""
    rng, weights, runs = np.random.default_rng(0), np.array([0.7, 0.3]), []
    kinds = [Statistic(series="catch", over_replicates=how) for how in ("mean", "median", 0.1)]
    kinds.append(BUILT_IN["risk_worst"])
    for _ in range(300):
        x = rng.normal(size=(400, 1, 1, 1)) + 0.5 * rng.normal(size=(400, 2, 2, 1))
        below = x < np.array([-2.0, -0.5, -1.5])
        block = ScoreBlock(np.repeat(x, len(kinds), axis=-1), [below.astype(float)])
        runs.append(scores_of(block.alone, weights, kinds))
    levels = np.array([(run.value[:, 0], run.mc_se[:, 0]) for run in runs])
    pairs = np.array([run.differences[1, 0] for run in runs])
    for found in (levels, pairs):
        np.testing.assert_allclose(found[:, 1].mean(axis=0), found[:, 0].std(axis=0), rtol=0.15)


def test_a_grids_tables_match_pandas_on_its_trajectories():
    models = [WeightedModel("low", 0.75, Toy(f=0.2)), WeightedModel("high", 0.25, Toy(f=0.6))]
    procedures = {"a": Procedure(IndexTarget()), "b": Procedure(IndexTarget(multiplier=2.0))}
    result = compare(models, procedures, 7, Statistics(), Run(replicates=50, progress=False))
    rows = result.trajectories.astype({"om": str, "procedure": str})
    rows = rows.assign(green=(rows.ssb_ssbmsy >= 1) & (rows.f_fmsy <= 1), low=rows.ssb_ssbmsy < 0.4)
    summary = result.summary.set_index(["statistic", "om", "procedure"]).sort_index()

    pgk = rows.pivot_table("green", "replicate", ["om", "procedure"])
    pooled = 0.75 * pgk["low"] + 0.25 * pgk["high"]
    for om, expected in (("high", pgk["high"]), ("pooled", pooled)):
        found = summary.loc[("pgk", om), ["value", "mc_se"]]
        np.testing.assert_allclose(found.T, [expected.mean(), expected.sem()])
    paired = result.differences.query("om == 'pooled' and statistic == 'pgk'")
    change = pooled["b"] - pooled["a"]
    np.testing.assert_allclose(paired[["value", "mc_se"]], [[change.mean(), change.sem()]])

    one = rows.query("om == 'high' and procedure == 'b'")
    worst = one.groupby("year")["low"].mean().max()
    assert 0 < worst == pytest.approx(summary.loc[("risk_worst", "high", "b"), "value"])
    lowest = one.groupby("replicate")["depletion"].min().quantile(0.05)
    assert lowest == pytest.approx(summary.loc[("lowest_depletion", "high", "b"), "value"])
    intervals = result.index_intervals.query("om == 'high' and procedure == 'b'")
    np.testing.assert_allclose(intervals["q975"], one.groupby("year")["index:line"].quantile(0.975))
    tracked = result.tracking.query("om == 'high' and procedure == 'b'")
    np.testing.assert_allclose(tracked["tac"], one.groupby("year")["tac"].median())
    assert result.history["year"].max() + 1 == rows["year"].min() == 2008


def test_flagged_replicates_are_counted_in_a_note():
    models = [WeightedModel("idle", 1.0, Toy(f=0.0))]
    run = Run(replicates=50, progress=False)
    result = compare(models, {"a": Procedure(IndexTarget())}, 7, Statistics(), run)
    assert any(note.startswith("idle: 50 replicates have no recent catch") for note in result.notes)


def test_data_or_an_estimator_that_the_truth_would_ignore_is_refused(tmp_path):
    with pytest.raises(InputError, match="does not use `estimator`"):
        mse.evaluate("atlantic_bigeye", ["no_catch"], estimator="in_season")
    with pytest.raises(InputError, match="does not use `data`"):
        mse.evaluate("atlantic_bigeye", ["no_catch"], data=tmp_path)


def test_ssb_f0_can_be_the_limit_and_the_target():
    settings = Statistics(limit_of="ssb_f0", unfished_years=10)
    found = values_of(settings)
    assert [found[name] for name in ("risk", "p_target", "pgk")] == [2 / 6, 3 / 6, 2 / 6]
    assert values_of(Statistics(target_of="ssb_f0", target=0.55))["p_target"] == 2 / 6
    words = settings.described(range(6))["risk"]["definition"]
    assert words == "SSB below 0.2 SSB(F=0) of the 10 years before"
    assert settings.about()["headline"][:2] == ["dynamic_depletion", "p_target"]


def test_ssb_f0_is_the_mean_of_earlier_years_of_a_stock_that_was_never_fished():
    unfished = simulate(Procedure(Constant(0.0)), Toy(f=1e-14))
    ssb_f0 = pd.DataFrame(np.hstack([unfished.past["ssb"], unfished.series["ssb"]]).T)
    expected = ssb_f0.rolling(10, min_periods=1).mean().shift().to_numpy().T[:, PAST:]
    settings = Statistics(limit_of="ssb_f0", unfished_years=10)
    series = simulate(Procedure(Constant()), statistics=settings).series
    np.testing.assert_allclose(series["ssb"] / series["dynamic_depletion"], expected, rtol=1e-10)
