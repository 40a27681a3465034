"""The presets against their sources, and the settings that are refused."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

from mse.config.presets import preset
from operating_models.age_structured import assembly
from operating_models.errors import InputError
from operating_models.tracing import traced

STOCKS = {
    "atlantic_bigeye": "BET_AT",
    "epo_yellowfin": "YFT_EP",
    "wcpo_skipjack": "SKJ_WC",
    "west_bluefin": "BFT_WA",
    "north_atlantic_albacore": "ALB_AT",
}


@eqx.filter_jit
def equilibria(model):
    stock = assembly.stock(model)
    return stock.reference_points(0, assembly.pattern(model)[-1]), stock.recruitment.r0


# Tonnes and fish, from the assessments that each preset's file names.
PUBLISHED = {
    "atlantic_bigeye": {"msy": 83_468, "ssb0": 1_630_880},
    "epo_yellowfin": {"msy": 289_140, "b0": 1_190_000},
    "wcpo_skipjack": {"msy": 2_416_000, "ssb0": 5_686_000, "b0": 7_995_000},
    "west_bluefin": {"msy": 4726.76, "ssb0": 195_196, "b0": 249_272, "r0": 559_183},
    "north_atlantic_albacore": {"msy": 42_204, "ssb0": 371_233, "r0": 1e3 * np.exp(11.4755)},
}


@pytest.mark.parametrize("name", STOCKS)
def test_msy_and_scale_are_near_the_published(name):
    points, r0 = equilibria(traced(preset("om", name)))
    ours = {"msy": points.msy, "ssb0": points.ssb0, "b0": points.b0, "r0": r0}
    assert {key: float(ours[key]) for key in PUBLISHED[name]} == pytest.approx(
        PUBLISHED[name], rel=0.1
    )


def test_bigeyes_r0_misses_the_published_by_what_the_manual_says():
    """Its weight and maturity are an earlier assessment's, and a released preset cannot change."""
    _, r0 = equilibria(traced(preset("om", "atlantic_bigeye")))
    assert r0 / (1e3 * np.exp(10.3089)) == pytest.approx(34.5 / 30.0, abs=0.005)


@pytest.mark.parametrize("name", list(STOCKS)[:4])
def test_growth_follows_the_published_lengths(name, cases):
    table = pd.read_csv(cases / "life_history" / "at_age.csv")
    rows = table[(table.stock == STOCKS[name]) & (table.variable == "length") & (table.age_yr >= 1)]
    assert len(rows)
    lengths = eqx.filter_jit(preset("om", name).growth.length)(rows.age_yr.to_numpy())
    np.testing.assert_allclose(lengths, rows.value, rtol=0.025)


@pytest.mark.parametrize("name", STOCKS)
def test_weeks_and_areas_work_on_every_preset(name):
    model = preset("om", name, seasons=52, areas=2)
    sample = eqx.filter_eval_shape(model.sample, jax.random.key(0))
    seen = sample.observations
    assert seen.effort.shape == (50, 52, 2 * len(model.fleets))
    assert seen.outside_biomass.shape == seen.seasonal_index.shape == (50, 52)
    assert [fleet.area for fleet in seen.fleets] == sorted([0, 1] * len(model.fleets))
    assert seen.fleets[0].index_unit == "tonnes"
    assert sample.truths["local_f"].shape == (50,)


def test_selectivity_blocks_shift_the_curve_and_are_made_known():
    blocks = {"fleets.longline.blocks": [2000], "fleets.longline.block_shifts": [-1]}
    model = preset("om", "atlantic_bigeye", **blocks)
    selectivity = eqx.filter_jit(assembly.schedules)(model).selectivity[:, 0, 0, 0]
    before, after = selectivity[1999 - 1970], selectivity[2000 - 1970]
    np.testing.assert_allclose(after[:6], before[1:7])
    np.testing.assert_array_equal(after[6:], after[6])
    assert assembly.fleets(model)[0][0].blocks == (2000,)


@pytest.mark.parametrize("changes", [{"depletion": 1.2}, {"depletion": 0.01, "max_f": 0.2}])
def test_an_unreachable_depletion_gets_the_reachable_range(changes):
    with pytest.raises(InputError, match=r"om.depletion is .* between [\d.e-]+ .* and 1"):
        preset("om", "atlantic_bigeye", **changes).check()


def test_a_trial_that_leaves_no_msy_is_refused():
    preset("om", "atlantic_bigeye", **{"trials.recruitment_regime": 0.1}).check()
    with pytest.raises(InputError, match="cannot replace itself"):
        preset("om", "atlantic_bigeye", **{"trials.recruitment_regime": 0.05}).check()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steepness": 0.2}, "om.steepness is 0.2"),
        ({"steepness": 1, "recruitment": "ricker"}, "below 1"),
        ({"effort": [0, 0]}, "om.effort"),
        ({"recruitment_seasons": [1, 1, 1], "seasons": 4}, "multiple of 3"),
        ({"area_shares": [1, 2]}, "one for each area"),
        ({"migrations": {"north": {"to": 1}}}, "om.migrations.north.to is 1"),
        ({"migrations": {"north": {"seasons": [5]}}, "areas": 2}, "north.seasons"),
        ({"fleets.longline.area": 1}, "om.areas=2"),
        ({"fleets.longline.blocks": [1990]}, "block_shifts"),
        ({"fleets.longline.ages_gap": [2000, 1990]}, "first missing year"),
        ({"mortality.rates": [0.3, 0.2]}, "one rate for each age"),
        ({"observe.index.cv": -1}, "om.observe.index.cv"),
        ({"trials.m_drift": 0}, "om.trials.m_drift"),
        ({"vary.steepnes": [0.6, 0.9]}, "Did you mean steepness"),
        ({"vary.steepness": [0.6, 1.1]}, "om.steepness is 1.1"),
        ({"vary.steepness": 0.6}, "give a range"),
        ({"vary.growth.k": [0.5, 0.3]}, "rising order"),
        ({"vary.seasons": [1, 4]}, "only real numbers"),
    ],
)
def test_impossible_settings_name_their_key(changes, message):
    with pytest.raises(InputError, match=message):
        preset("om", "atlantic_bigeye", **changes)
