import itertools

import numpy as np
import pytest
from scipy import stats

from estimators.diagnostics.mixing import mixing
from estimators.diagnostics.scores import mase, mohns_rho, runs_test, whiteness


def test_mohns_rho_of_a_worked_example():
    # (+10% - 5% + 25%) / 3
    assert mohns_rho([110, 190, 100], [100, 200, 80]) == pytest.approx(0.1)
    assert mohns_rho([110, np.nan], [100, 200]) == pytest.approx(0.1)
    assert np.isnan(mohns_rho([np.nan], [1.0]))


def test_mase_of_a_worked_example():
    # Errors of 1, 0.5 and 1.5 against naive ones of 2, 1 and 5: 3 / 8.
    assert mase([4, 5, 10], [3, 5.5, 8.5], [2, 4, 5]) == pytest.approx(0.375)
    # A year with no prediction leaves the naive sum too.
    assert mase([4, 5, 10], [3, 5.5, np.nan], [2, 4, 5]) == pytest.approx(0.5)
    assert np.isnan(mase([1, 1], [2, 2], [1, 1]))


@pytest.mark.parametrize("signs", ["+++++-----", "++--+++---", "+-+-+-+-+-+", "-+++++++-"])
def test_the_runs_test_counts_the_orders_with_so_few_runs(signs):
    def runs(order):
        return len(list(itertools.groupby(order)))

    places = itertools.combinations(range(len(signs)), signs.count("+"))
    counts = np.array([runs([at in chosen for at in range(len(signs))]) for chosen in places])
    found = runs_test([1.0 if sign == "+" else -0.5 for sign in signs])
    assert found == pytest.approx((runs(signs), counts.mean(), np.mean(counts <= runs(signs))))


def test_the_runs_test_at_its_edges():
    assert np.isnan(runs_test([1, -1, np.nan, 1]).p)
    assert np.isnan(runs_test([]).p)
    assert runs_test(np.ones(10)).p == 2 / 2**10


def test_each_test_of_whiteness_has_its_level_and_finds_its_own_fault():
    noise = np.random.default_rng(0).normal(size=(400, 100))
    rejected = np.mean([[p < 0.05 for p in whiteness(row).values()] for row in noise], axis=0)
    np.testing.assert_allclose(rejected, 0.05, atol=3 * np.sqrt(0.05 * 0.95 / 400))
    long = noise[:5].ravel()
    assert whiteness(long + 0.3)["bias"] < 1e-3
    assert whiteness(long[1:] + 0.5 * long[:-1])["autocorrelation"] < 1e-3
    assert whiteness(stats.t.ppf(stats.norm.cdf(long), 3))["normality"] < 1e-3


@pytest.mark.parametrize(("rho", "shift"), [(0.0, 0.0), (0.8, 0.0), (0.5, 0.5)])
def test_r_hat_and_effective_sizes_match_arviz(rho, shift):
    import arviz

    draws = np.random.default_rng(1).normal(size=(4, 1000))
    for draw in range(1, 1000):
        draws[:, draw] += rho * draws[:, draw - 1]
    draws[0] += shift
    found = mixing(np.stack([np.exp(draws), np.ones_like(draws)], axis=2))
    assert found.r_hat[0] == pytest.approx(arviz.rhat(np.exp(draws)), rel=1e-6)
    assert found.ess_bulk[0] == pytest.approx(arviz.ess(draws, method="bulk"), rel=0.03)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert found.ess_tail[0] == pytest.approx(tail, rel=0.03)
    assert np.isnan([measure[1] for measure in found]).all()
