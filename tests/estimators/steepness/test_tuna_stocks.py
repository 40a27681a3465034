import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import optimize, stats

from estimators.parameters import Prior
from mse.tasks.fit import fit


@pytest.fixture(scope="module")
def result(cases):
    return fit(estimator="steepness", data=cases / "tuna_stock_recruit", out=None)


@pytest.fixture(scope="module")
def table(result):
    return result.estimates.astype({"group": str}).set_index(["quantity", "group"]).sort_index()


def deviance(rows, curve, steepness, fitted):
    """By least squares, with the residual variance worked out."""
    share, log_ratio = rows.ssb / rows.ssb.mean(), np.log(rows.recruits * rows.spr0 / rows.ssb)

    def least(h):
        def squares(log_beta):
            u, crowding = (1 - h) / (4 * h), np.exp(log_beta) * share
            decline = np.log(u) + crowding if curve == "ricker" else np.log(u + crowding)
            return np.sum((log_ratio + decline) ** 2)

        return optimize.minimize_scalar(squares, bounds=(-14, 3), options={"xatol": 1e-9}).fun

    return len(rows) * np.log(least(steepness) / least(fitted))


def test_steepness_matches_least_squares_and_nlme(cases, result, table):
    reference = pd.read_csv(cases / "tuna_stock_recruit/reference/steepness.csv", index_col="stock")
    for quantity, expected in reference.items():
        np.testing.assert_allclose(table.estimate[quantity][expected.index], expected, atol=1e-4)
    assert table.estimate["mean_log_slope_ricker"].item() == pytest.approx(1.5929, abs=1e-4)
    assert table.estimate["sd_log_slope_ricker"].item() == pytest.approx(1.1024, abs=1e-4)
    assert result.fits.set_index("model").nll["ricker_mixed"] == pytest.approx(144.478, abs=1e-3)


def test_a_stock_at_the_bound_has_a_one_sided_interval_and_no_standard_error(result, table):
    bound = result.fits[result.fits.status != "converged"]
    assert set(bound.status) == {"at_bound"} and set(bound.model) == {"beverton_holt"}
    assert set(bound.group) == {"ALB_AT", "ALB_NP", "BET_WC", "BFT_EA"}
    for stock in bound.group:
        row = table.loc["steepness_beverton_holt", stock]
        assert (row.estimate, row.upper) == (1, 1) and np.isnan(row.se)
        rows = result.points[result.points.group == stock]
        found = deviance(rows, "beverton_holt", row.lower, 1.0)
        assert found == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_every_profile_is_converged(result, table):
    assert result.profiles.groupby(["group", "model"]).ngroups == 20
    for (stock, curve), profile in result.profiles.groupby(["group", "model"]):
        rows = result.points[result.points.group == stock]
        fitted = table.estimate[f"steepness_{curve}", stock]
        for point in profile.iloc[[0, len(profile) // 2, -1]].itertuples():
            expected = deviance(rows, curve, point.steepness, fitted)
            assert point.deviance == pytest.approx(expected, abs=1e-3)
        assert np.sum(np.diff(np.sign(np.diff(profile.deviance.round(9).unique()))) != 0) <= 1


def test_beverton_holt_is_shrunk_off_the_bound(table):
    alone, shrunk = (table.loc[f"steepness_beverton_holt{end}"] for end in ("", "_shrunk"))
    median = table.estimate["median_steepness_beverton_holt"].item()
    assert ((shrunk.estimate - alone.estimate) * (shrunk.estimate - median) < 0).all()
    assert (shrunk.lower < shrunk.estimate).all() and (shrunk.upper < 1).all()


def test_rickers_own_steepness_is_recruitment_at_a_fifth_of_unfished(table):
    h, beta = table.estimate["steepness_ricker"], table.estimate["beta_ricker"]
    unfished = np.log(4 * h / (1 - h)) / beta
    expected = 0.2 * np.exp(0.8 * beta * unfished)
    np.testing.assert_allclose(table.estimate["steepness_ricker_own"], expected)


def test_the_printed_prior_is_the_distribution_of_steepness(result):
    row = result.distribution.set_index("curve").loc["ricker"]
    node = yaml.safe_load(row.override.removeprefix("estimator.steepness=").replace(":", ": "))
    h = np.linspace(1e-5, 1 - 1e-5, 100_000)
    density = np.exp(Prior(node["distribution"], tuple(node["args"])).numpyro().log_prob(h))
    quantiles = np.interp([0.025, 0.5, 0.975], np.cumsum(density) / density.sum(), h)
    np.testing.assert_allclose(row[["lower", "median", "upper"]].tolist(), quantiles, atol=1e-4)
    assert row["mode"] == pytest.approx(h[density.argmax()], abs=1e-3)
    assert row["mean"] == pytest.approx(np.average(h, weights=density), abs=1e-4)


def test_the_report_has_the_papers_figures(result):
    assert "ALB_AT, ALB_NP, BET_WC and BFT_EA" in " ".join(str(result).split())
    panels = {name: len(result.plot(name).axes) for name in result.plots[:4]}
    assert panels == {"curves": 10, "raindrops": 2, "shrinkage": 2, "distribution": 2}
