"""A procedure's assumed biology, beside the operating model's."""

import dataclasses

import jax
import numpy as np
import pytest

import mse
from estimators.delay_difference import DelayDifference
from mse.truths.biology import biology_notes, typical_biology
from mse.truths.resolving import WeightedModel
from operating_models.errors import InputError

ALBACORE = mse.preset("procedures", "iccat_albacore")


def test_true_values_replace_the_assumed_ones_and_a_mismatch_is_noted():
    changes = {"mortality": {"rates": [0.3], "ages": [0.0], "lorenzen": 0.0}, "steepness": 0.7}
    model = mse.preset("om", "atlantic_bigeye", history_years=6, **changes)
    biology = typical_biology(model)
    assert biology == pytest.approx({"survival": np.exp(-0.3), "steepness": 0.7})

    models = [WeightedModel("om", 1.0, model)]
    (note,) = biology_notes(models, ALBACORE.estimator, "procedures.a.estimator", ())
    assert "survival 0.60, where the operating model has 0.74, and steepness 0.80" in note
    assert "procedures.a.biology_from_om=[survival,steepness]" in note
    assert not list(biology_notes(models, ALBACORE.estimator, "a", ("survival", "steepness")))
    assert not list(biology_notes(models, DelayDifference(survival=0.74), "estimator"))

    estimator = DelayDifference(survival=mse.Prior("Beta", (6.0, 4.0)))
    informed = dataclasses.replace(ALBACORE, estimator=estimator, biology_from_om=tuple(biology))
    known = informed.knowing(biology).estimator
    assert (known.survival, known.steepness) == (biology["survival"], 0.7)


def test_exploitable_biomass_is_what_a_brief_pulse_of_fishing_meets():
    """With no M, and the stock's weights in the catch, it is the catch over a tiny F."""
    model = mse.preset("om", "atlantic_bigeye", history_years=6)

    @jax.jit
    def both():
        history = model.history(jax.random.key(0))
        stock, state = history.stock, history.state
        share = stock.exploitable_share(state, 6, stock.recent_f)
        schedules = stock.schedules
        weight = np.ones(schedules.catch_weight.shape) * schedules.weight[:, :, None]
        schedules = dataclasses.replace(schedules, m=0 * schedules.m, catch_weight=weight)
        stock, f = dataclasses.replace(stock, schedules=schedules), 1e-6 * stock.recent_f
        truth = stock.advance(state, 6, f, stock.noise(jax.random.key(0)))[1]
        return share, truth.catch.sum() / truth.f / truth.biomass

    share, expected = map(float, both())
    assert share == pytest.approx(expected, rel=1e-5)
    assert share < 0.9


def test_biology_that_cannot_be_had_is_refused(tmp_path):
    with pytest.raises(InputError, match="biology_from_om.*survivl"):
        dataclasses.replace(ALBACORE, biology_from_om=("survivl",))
    informed = dataclasses.replace(ALBACORE, biology_from_om=("rho",))
    with pytest.raises(InputError, match="rho.*this operating model"):
        informed.knowing({"survival": 0.7})
    with pytest.raises(InputError, match="real data have none.*estimator.rho"):
        mse.advise({"a": informed}, tmp_path, last_tac=1.0)
