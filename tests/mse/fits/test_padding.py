import numpy as np
import pandas as pd
import pytest

import mse
from mse.fits.fitting import fit_parts
from mse.fits.padding import padded
from mse.fits.tables import fit_tables
from mse.running import kernel
from mse.tables import read


@pytest.mark.parametrize(
    "name", ["delay_difference", pytest.param("production", marks=pytest.mark.slow)]
)
def test_padded_years_change_no_table_and_other_years_share_the_program(name):
    estimator, example = mse.preset("estimator", name), mse.example(name)
    data = {table: example.tables[table] for table in example.about["inputs"]}
    observations = read(estimator, data, [])
    exact = fit_tables(fit_parts(estimator, observations))
    found = fit_tables(fit_parts(estimator, observations, for_tables=True))
    for table in "estimates", "series", "residuals":
        pd.testing.assert_frame_equal(found[table], exact[table], rtol=1e-4, atol=1e-6)

    compiled = kernel._cached.cache_info().misses
    later = {table: rows[rows.year > rows.year.min() + 4] for table, rows in data.items()}
    fit_parts(estimator, read(estimator, later, []), for_tables=True)
    assert kernel._cached.cache_info().misses == compiled


@pytest.mark.parametrize(("years", "size"), [(5, 96), (96, 96), (97, 192), (193, 384)])
def test_records_are_padded_to_a_few_sizes(years, size):
    record = padded(mse.Observations(np.ones((1, years), bool), index=np.ones((1, years, 2))))
    assert record.n_years == size
    assert record.in_record.sum() == np.isfinite(record.index[0, :, 0]).sum() == years
