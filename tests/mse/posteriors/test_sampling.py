import sys

import jax
import numpy as np
import pandas as pd
import pytest

import mse
from estimators.inference.posterior import Sampling
from estimators.parameters import Prior
from mse.conditioning.fitted import Fitted
from mse.fits.fitting import fit_parts
from mse.fits.tables import fit_tables
from mse.posteriors.sampling import add_posterior, trusted_draws
from mse.result import Result
from mse.runtime.run import Run
from mse.tasks.fit import fit
from operating_models.errors import InputError
from tests.mse.diagnostics.trend import STRAIGHT, Treacherous, Trend, record

SAMPLING = Sampling(warmup=120, draws=700)  # neither is a whole number of blocks


def sampled(likelihood, sampling=SAMPLING, out=None):
    fitted = fit_parts(likelihood, record(STRAIGHT))
    result = Result("fit", fit_tables(fitted), about={"estimator": "trend"})
    return add_posterior(result, fitted, sampling, Run(out=out, progress=False))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("posterior")


@pytest.fixture(scope="module")
def result(folder):
    return sampled(Trend(), out=folder)


def test_the_table_sets_a_normal_posterior_beside_the_same_laplace_result(result):
    rows = result.posterior
    assert rows.year.notna().sum() == len(STRAIGHT)
    error = rows.laplace_se / np.sqrt(rows.ess_tail)
    assert (abs(rows["median"] - rows.laplace_estimate) < 4 * 1.25 * error).all()
    for end in ("lower", "upper"):  # the 2.5% quantile's error is 2.7 times the mean's
        assert (abs(rows[end] - rows[f"laplace_{end}"]) < 4 * 2.7 * error).all()
    assert result.sampler[["divergences", "improper", "diagnosis"]].values.tolist() == [[0, "", ""]]
    assert "flat one for level and slope" in result.notes[0]


def test_arviz_reads_the_draws(result, folder):
    import arviz

    data = arviz.from_netcdf(folder / "posterior.nc")
    assert dict(data.posterior.sizes) == {"chain": 4, "draw": 700, "year": len(STRAIGHT)}
    assert data.posterior.year[0] == 2001
    assert data.sample_stats.diverging.dtype == bool
    np.testing.assert_array_equal(data.posterior.slope.values.ravel(), result.draws.slope)
    ours = result.posterior.set_index("quantity").r_hat["slope"]
    assert float(arviz.rhat(data.posterior.slope.values)) == pytest.approx(ours)


def test_a_shorter_run_is_the_start_of_a_longer_one_and_is_called_too_short(result):
    short = sampled(Trend(), Sampling(chains=2, warmup=120, draws=30))
    first = result.draws.query("chain < 2 and draw < 30").reset_index(drop=True)
    pd.testing.assert_frame_equal(short.draws, first)
    assert "WARNING: The chains have not mixed enough" in str(short)


def test_the_report_shows_both(result, tmp_path):
    result.write_report(tmp_path)
    assert result.plots[:2] == ["posterior", "posterior_series"]


def test_a_likelihood_that_levels_off_under_a_flat_prior_is_called_improper():
    likelihood = Treacherous(slope=0.0)
    result = sampled(likelihood)
    assert result.sampler.improper.tolist() == ["level"]
    assert "WARNING: The posterior is improper" in str(result)
    with pytest.raises(InputError, match="needs chains that have settled.*improper"):
        trusted_draws(likelihood, record(STRAIGHT), SAMPLING)


def test_no_truth_is_drawn_from_an_improper_posterior_whose_chains_seem_settled(monkeypatch):
    monkeypatch.setattr("mse.posteriors.sampling.UNUSABLE_R_HAT", np.inf)
    monkeypatch.setattr("mse.posteriors.sampling.runaways", lambda *_: [])
    with pytest.raises(InputError, match="improper"):
        trusted_draws(Treacherous(slope=0.0), record(STRAIGHT), SAMPLING)


def test_the_tables_need_no_netcdf_library(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    result = sampled(Trend(), out=tmp_path)
    assert len(result.draws) == 4 * 700
    assert any(".[netcdf]" in note for note in result.notes)
    assert not (tmp_path / "posterior.nc").exists()


def test_sampling_keys_are_refused_where_they_would_be_ignored():
    with pytest.raises(InputError, match="inference=nuts"):
        fit(estimator="delay_difference", sampling={"draws": 50})
    with pytest.raises(InputError, match="om.uncertainty=posterior"):
        Fitted(sampling=Sampling(draws=50))


@pytest.mark.slow
def test_a_truth_from_the_posterior_has_the_spread_of_its_draws(cases):
    estimator = mse.preset(
        "estimator",
        "delay_difference",
        life_history="atlantic_bigeye",
        steepness=0.8,
        b0=Prior("LogNormal", (13.5, 0.5)),
    )
    truths = Fitted("posterior", sampling=Sampling(warmup=200, draws=300))
    ((_, _, model),) = truths.resolve("fitted", estimator, cases / "atlantic_bigeye")
    keys = jax.random.split(jax.random.key(0), 1000)
    last = jax.jit(jax.vmap(lambda key: model.history(key).truth.biomass[-1]))(keys)
    drawn = model.draws.working[:, 0] + np.log(model.draws.states[:, -1, 0])
    assert np.abs(np.log(last)[:, None] - drawn[None]).min(axis=1).max() < 1e-6
    assert np.log(last).std() == pytest.approx(drawn.std(), rel=0.15)
