import numpy as np
import pandas as pd
import pytest

import mse
from mse.statistics.streaming import Moments
from operating_models.errors import InputError

QUANTITY = "steepness_beverton_holt"


def simtest(**settings):
    estimator = mse.preset("estimator", "steepness", curves=["beverton_holt"])
    om = mse.preset("om", "atlantic_bigeye", steepness=0.6, history_years=25)
    return mse.simtest(estimator=estimator, om=om, progress=False, **settings)


@pytest.fixture(scope="module")
def result():
    return simtest(replicates=150, chunk=64)


def test_summary_is_what_the_replicates_give(result):
    rows = result.replicates.query("quantity == @QUANTITY")
    summary = result.summary.set_index("quantity").loc[QUANTITY]
    error = rows["estimate"] - 0.6
    at_one = rows["estimate"] == 1
    assert rows["replicate"].tolist() == list(range(150))
    assert 0 < at_one.mean() < 1
    expected = {
        "bias": error.mean(),
        "bias_mc_se": error.sem(),
        "rmse": np.sqrt(np.mean(error**2)),
        "mare": np.median(np.abs(error) / 0.6),
        "coverage": np.mean((rows["lower"] <= 0.6) & (rows["upper"] >= 0.6)),
        "share_converged": np.mean(rows["status"] == "converged"),
        "share_at_bound": np.mean(rows["status"] == "at_bound"),
        "share_at_upper": at_one.mean(),
        "share_at_upper_mc_se": at_one.sem(),
    }
    assert summary[list(expected)].to_dict() == pytest.approx(expected)
    assert result.statuses["fits"].sum() == 150


def test_a_replicate_is_the_same_for_any_count_and_chunk(result):
    fewer = simtest(replicates=23, chunk=5).replicates
    pd.testing.assert_frame_equal(fewer, result.replicates.query("replicate < 23"), rtol=1e-9)
    other_seed = simtest(replicates=23, seed=99).replicates
    assert not np.allclose(other_seed["estimate"], fewer["estimate"])


def test_running_moments_skip_what_is_not_finite_and_keep_their_precision():
    values = 1e9 + np.random.default_rng(0).normal(size=(100, 2))
    values[:40, 1], values[70, 0] = np.nan, np.inf
    moments = Moments()
    for block in np.split(values, [7, 30, 90]):
        moments.add(block)
    finite = pd.DataFrame(values - 1e9).replace(np.inf, np.nan)
    np.testing.assert_allclose(moments.mean - 1e9, finite.mean(), atol=1e-6)
    np.testing.assert_allclose(moments.se, finite.sem(), rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "key"), [("in_season", "om.seasons"), ("two_compartment", "om.areas")]
)
def test_a_pairing_that_lacks_something_names_the_key(estimator, key):
    with pytest.raises(InputError, match=key):
        mse.simtest(estimator=estimator, om="atlantic_bigeye", replicates=2, progress=False)


def test_an_unknown_true_parameter_is_refused():
    om = mse.preset("om", "self", truth={"sigma": 0.1})
    with pytest.raises(InputError, match=r"om.truth.sigma is unknown.*sigma_obs"):
        mse.simtest(estimator="delay_difference", om=om, replicates=2, progress=False)
