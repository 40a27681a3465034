"""The import, on the two real reports and on a simulated one with what those two lack."""

import gzip
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mse.config.presets import preset
from mse.truths.stock_synthesis.report import Report
from mse.truths.stock_synthesis.settings import StockSynthesis
from operating_models.errors import InputError
from operating_models.harvest import Controls, fishing_mortality
from operating_models.keys import yearly
from operating_models.tracing import traced

PUBLISHED = {  # unfished SSB, SSB at MSY and MSY
    "simple_Report.sso": (54_774, 13_788, 4_962),
    "indian_albacore_Report.sso.gz": (118_578, 24_380, 37_977),
}


def imported(path, **settings):
    (truth,) = StockSynthesis(**settings).resolve("om", None, path)
    return truth.model


@eqx.filter_jit
def project(model, tac):
    history = model.history(jax.random.key(0))
    stock, years = history.stock, history.observations.n_years + jnp.arange(10)

    def step(state, inputs):
        f = fishing_mortality(stock, state, inputs[0], Controls(tac), inputs[1])
        state, truth, row = stock.advance(state, inputs[0], f, inputs[1])
        return state, (truth, row.index)

    noise = jax.vmap(stock.noise)(yearly(jax.random.key(1), years))
    future, index = jax.lax.scan(step, history.state, (years, noise))[1]
    return history.truth, history.observations.index, future, index


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_real_report_is_replayed_and_projected(name, cases):
    path = cases / "stock_synthesis" / name
    model, (ssb0, ssb_msy, msy) = imported(path), PUBLISHED[name]
    about = model.describe()
    assert about["Unfished SSB"] == pytest.approx(ssb0, rel=1e-4)
    assert about["SSB at MSY"] == pytest.approx(ssb_msy, rel=0.01)
    assert about["MSY"] == pytest.approx(msy, rel=0.01)
    assert max(model.mismatch.values()) < 1e-4

    past, past_index, future, index = jax.device_get(project(*traced((model, 0.5 * msy))))
    derived = Report(path).table("DERIVED_QUANTITIES", "Label", "Value")
    first = model.stock.sampling.first_year
    labels = [f"SSB_{first + year}" for year in range(len(past.ssb) + 1)]
    reported = derived.where("Label", *labels).numbers("Value")
    assert_allclose(np.append(past.ssb, future.ssb[0]), reported, rtol=1e-4)
    assert_allclose(future.catch.sum((1, 2)), 0.5 * msy, rtol=1e-9)
    assert_array_equal(past_index, model.index)
    for before, after in zip(past_index.T, index.T, strict=True):
        if np.isfinite(before).any():
            assert 1 / 3 < after[:3].mean() / np.nanmean(before[-5:]) < 3
        else:
            assert np.isnan(after).all()


def simulated_report():
    """Two areas, two half-years, a morph that settles in the second, discards, a rising M."""
    years, morphs, areas, seasons = range(2001, 2009), (1, 2), (1, 2), (1, 2)
    weight, fecundity = np.array([1.0, 2, 4, 6]), np.array([0.0, 1, 3, 6])
    selected, dead = np.array([0.2, 0.7, 1, 1]), np.array([0.5, 0.8, 1, 1])
    settling = np.array([[0.4, 0.1], [0.2, 0.3]])  # by area and morph
    rows = {name: [] for name in ("series", "recruits", "numbers", "m", "weight", "at_age")}

    def line(table, *cells):
        rows[table].append(" ".join(map(str, [*cells[:-1], *np.atleast_1d(cells[-1])])))

    numbers, ssb = np.zeros((2, 2, 4)), 0.0
    for year in range(1900, 2009):
        era = "TIME" if year in years else "VIRG" if year == 2000 else None
        m, f = 0.4 + 0.01 * max(year - 2001, 0), 0.1 * max(year - 2000, 0)
        recruits = 1000 * (1 + 0.3 * np.sin(year) * (year in years))
        ssb = np.sum(numbers @ fecundity)
        for season in seasons:
            numbers[:, season - 1, 0] = recruits * settling[:, season - 1]
            z = 0.5 * (m + np.array([f, 0])[:, None, None] * (selected * dead)[None, None])
            caught = np.sum(numbers * (1 - 0.5 * m / z) * -np.expm1(-z) @ weight)
            for area, morph in itertools.product(areas, morphs) if era else ():
                for time, alive in (("B", numbers), ("M", numbers * np.exp(-z / 2))):
                    line(
                        "numbers", area, morph, year, season, time, era, alive[area - 1, morph - 1]
                    )
            if era == "VIRG" and season == 1:
                line("series", 1, year, era, season, ssb, 0, 0, 0)
            if era == "TIME":
                line("series", 1, year, era, season, ssb, caught, 0.9 * caught, f)
                line("series", 2, year, era, season, ssb, "_", "_", "_")
                for morph in morphs:
                    line("m", 1, morph, year, season, np.full(4, m))
                    line("weight", morph, year, season, weight)
                    factors = {"Asel2": selected, "bodywt": weight, "F": f * selected}
                    factors |= {"Fdead": f * selected * dead, "Fecund": fecundity}
                    for factor, values in factors.items():
                        line("at_age", factor, 1, year, season, morph, values)
            numbers = numbers * np.exp(-z)
        if era == "TIME":
            line("recruits", year, ssb, recruits)
        numbers = np.dstack([0 * settling, numbers[..., :2], numbers[..., 2:].sum(2)])
    text = {name: "\n".join(lines) for name, lines in rows.items()}
    return (
        "#V3.30.20.00;\nDEFINITIONS\nSeason_Durations: 0.5 0.5\nSpawn_month: 1\nSpawn_seas: 1\n"
        "Start_year: 2001\nEnd_year: 2008\nMax_age: 3\nFecundity: 1\n"
        "Fleet fleet_type area survey_units Fleet_name\n1 1 1 1 Caña\n\n"
        f"PARAMETERS\nNum Label Value\n1 SR_LN(R0) {np.log(1000)}\n2 SR_Ricker_beta {np.log(6)}\n"
        "3 SR_sigmaR 0.5\n\nDERIVED_QUANTITIES\nLabel Value\nSSB_MSY 0\n\n"
        "MORPH_INDEXING\nIndex Sex\n1 1\n2 1\n\n"
        f"TIME_SERIES\nArea Yr Era Seas SpawnBio dead(B):_1 retain(B):_1 F:_1\n{text['series']}\n\n"
        f"SPAWN_RECRUIT\nYr SpawnBio pred_recr\n{text['recruits']}\n\n"
        f"AGE_SELEX\nFactor Fleet Yr Seas Morph 0 1 2 3\n{text['at_age']}\n\n"
        f"NUMBERS_AT_AGE\nArea Morph Yr Seas Beg/Mid Era 0 1 2 3\n{text['numbers']}\n\n"
        f"Natural_Mortality\nBio_Pattern Morph Yr Seas 0 1 2 3\n{text['m']}\n\n"
        f"MEAN_BODY_WT(Begin)\nMorph Yr Seas 0 1 2 3\n{text['weight']}\n\nEND\n"
    )


TEXT = simulated_report()


def written(folder, content, name="Report.sso"):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def test_areas_late_settlement_and_discards_are_replayed_and_named(tmp_path):
    model = imported(written(tmp_path, TEXT))
    assert model.mismatch["ssb"] < 0.005
    assert model.mismatch["catch"] < 0.02
    assert (model.stock.recruitment.curve, model.describe()["steepness"]) == (
        "ricker",
        pytest.approx(0.6),
    )
    notes = " ".join(model.notes())
    for words in ("Areas are pooled", "discards of Caña", "last year's values hold for: m"):
        assert words in notes


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n").encode("cp1252"),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
    ],
    ids=["gzip", "Windows", "byte-order mark", "UTF-16"],
)
def test_the_way_a_report_is_saved_changes_nothing(tmp_path, content):
    assert Report(written(tmp_path, content)).lines == TEXT.splitlines()


def test_runs_in_subfolders_are_pooled_and_a_grid_can_cross_them(tmp_path):
    for run in ("a", "b"):
        written(tmp_path / run, TEXT)
        written(tmp_path / run, "other", "Forecast-report.sso")
        written(tmp_path / run, "other", "CompReport.sso")
    grid = preset("om", "grid", base="stock_synthesis", levels={"steepness": [0.5, 0.7]})
    models = grid.resolve("grid", None, tmp_path)
    assert [truth.weight for truth in models] == [0.25] * 4
    assert models[3].name == "steepness=0.7, b/Report.sso"
    assert models[3].model.describe()["steepness"] == 0.7
    assert "not refitted for om.steepness" in models[3].model.notes()[-1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not a Stock Synthesis report"),
        ("year,catch\n2001,5\n", "not a Stock Synthesis report"),
        ("#V3.24z\n", "version 3.24"),
        ("#V3.30.20\n1 #_N_Growth_Patterns\n", "another of Stock Synthesis's files"),
        (TEXT[: TEXT.index("NUMBERS_AT_AGE")], "no NUMBERS_AT_AGE; is it cut short"),
        (TEXT[:-40], "cut short, in MEAN_BODY_WT"),
        (gzip.compress(TEXT.encode())[:-50], "cannot be read"),
        (TEXT.replace("SR_sigmaR 0.5", "SR_sigmaR -nan"), r"line \d+, column Value: '-nan'"),
        (TEXT.replace("SR_Ricker_beta", "SR_surv_zfrac"), "SR_surv_zfrac"),
        (TEXT.replace("F:_1", "Hrate:_1"), "Pope"),
        (TEXT.replace("Durations: 0.5 0.5", "Durations: 0.25"), "calendar year"),
        (TEXT.replace("Asel2 1 2004 1 1", "other 1 2004 1 1"), "lacks a year"),
        (TEXT.replace("0.0 1.0 3.0 6.0", "0.0 1.0 3.0 9.0"), "misses its SSB by"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_a_report_that_cannot_be_trusted_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        imported(written(tmp_path, content))


def test_a_missing_report_is_refused(tmp_path):
    for data, message in [
        (None, "needs data"),
        (tmp_path, "has no"),
        (tmp_path / "x", "not exist"),
    ]:
        with pytest.raises(InputError, match=message):
            imported(data)
