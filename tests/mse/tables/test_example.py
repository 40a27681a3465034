"""task=example writes a folder that reads back to the data that were simulated."""

import equinox as eqx
import numpy as np
import pytest

from mse.config.presets import preset
from mse.tables import read, read_reference
from mse.tables.layout import LAYOUTS
from mse.tasks.example import example
from operating_models.keys import replicate_key


@pytest.mark.parametrize("name", LAYOUTS)
def test_an_example_reads_back(name, tmp_path):
    result = example(estimator=name, seed=3, out=tmp_path / "example", progress=False)
    notes = []
    found = read(name, result.folder, notes)
    estimator = preset("estimator", name)
    simulated, truths = eqx.filter_jit(estimator.sample)(replicate_key(3, 0), {}, {})
    simulated = estimator.withhold(simulated)
    assert found.years == simulated.years
    # A reader sorts fleets by name, unless a table lists them.
    names = [fleet.name for fleet in found.fleets]
    order = [names.index(fleet.name) for fleet in simulated.fleets] if len(names) > 1 else [0]
    assert found.sources().keys() & {"catch", "ssb"}
    for source, values in found.sources().items():
        values = values[..., order] if source == "catch" else values
        np.testing.assert_allclose(values, getattr(simulated, source), 1e-9, err_msg=source)
    assert not [note for note in notes if "not to have fished" not in note]
    assert f"task=fit estimator={name}" in str(result)
    if name == "delay_difference":
        series = read_reference(result.folder / "true_series.csv").query("quantity == 'recruits'")
        np.testing.assert_allclose(series.value, truths["recruit_biomass"])
