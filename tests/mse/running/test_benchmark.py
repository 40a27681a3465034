import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from mse.running.parts import Chunk, Parts
from mse.tasks.benchmark import benchmark, largest_differences


def parts(values, statuses):
    rows = pd.DataFrame({"replicate": range(len(values)), "value": values, "status": statuses})
    chunk = Chunk(range(len(rows)), {"fits": pa.Table.from_pandas(rows)}, {"fits": len(rows)})
    return Parts(((chunk,),))


def test_the_check_sees_a_wrong_number_a_lost_one_and_another_status():
    reference = parts([2.0, np.nan, 0.0, 2.0, 2.0, 2.0], list("aaaaaa"))
    device = parts([2.0, np.nan, 1e-15, 2.2, np.nan, 2.0, 9.0], list("aaaaaba"))
    differences = largest_differences(device, reference)
    np.testing.assert_allclose(differences, [0, 0, 0, 0.1, np.inf, np.inf], rtol=1e-3, atol=1e-9)


@pytest.mark.slow
def test_the_wide_path_agrees_with_a_plain_loop():
    estimator = {"preset": "steepness", "curves": ["beverton_holt"]}
    summary = benchmark(estimator, replicates=300, width=256).summary
    assert list(summary.work) == ["simtest steepness", "mse index_target"]
    assert list(summary.agreeing) == list(summary.checked) == [64, 64]
    assert (summary.replicates_per_second > 0).all()
