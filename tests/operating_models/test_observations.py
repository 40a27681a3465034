import numpy as np

import mse


class Tagged(mse.Observations):
    recaptures: np.ndarray | None = None


def test_a_subclasss_source_is_hidden_by_peels_and_lags_and_biology_is_not():
    ones = np.ones((5, 2))
    record = Tagged(np.ones(5, bool), index=ones, m=ones, recaptures=ones)
    seen = record.until(4, {"recaptures": 2})
    years = [np.isfinite(values[:, 0]).sum() for values in (seen.recaptures, seen.index, seen.m)]
    assert years == [2, 4, 5]
