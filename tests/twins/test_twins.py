"""Our fits against those of TMB and nlme, which `python -m tests.twins.write` recorded."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from estimators.inference.fitting import fit
from estimators.inference.problem import Problem
from estimators.inference.status import Status
from estimators.inference.uncertainty import standard_errors
from mse.tables import read
from tests.twins.cases import CASES, folders

LINKS = {"log_": jnp.log, "atanh_": jnp.arctanh}
# What a template has under a name, where that is not a link and one of our parameters.
OTHERWISE = {
    "beverton_holt": lambda params, states, data: {"beta": params["beta"] * data.mean_ssb},
    "catch_at_age": lambda params, states, data: {
        "log_initial": jnp.log(params["initial_numbers"]),
        "log_selectivity": jnp.log(params["relative_selectivity"]),
        "log_f": jnp.log(params["fleet_f"]),
    },
    "two_compartment": lambda params, states, data: {"log_biomass": states[:, :2]},
}


def each_folder(*names):
    return [
        pytest.param(name, folder, id=f"{name}-{folder.name}")
        for name in names
        for folder in folders(name)
    ]


def recorded(name, folder):
    answer = json.loads((folder / "answer.json").read_text())
    return read(CASES[name].likelihood, folder, []), answer


@eqx.filter_jit
def fit_on_twins_scales(name, observations, keys):
    problem = Problem(CASES[name].likelihood, observations)

    def report(params, states):
        found = params | {
            prefix + key: link(value)
            for prefix, link in LINKS.items()
            for key, value in params.items()
        }
        if name in OTHERWISE:
            found |= OTHERWISE[name](params, states, problem.data)
        return {key: jnp.ravel(found[key], order="F") for key in keys}  # R's order

    result = fit(problem)
    return result, report(result.params, result.states), standard_errors(problem, result, report)


@pytest.mark.parametrize(
    ("name", "folder"), each_folder(*(name for name in CASES if name != "ricker_mixed"))
)
def test_nll_estimates_and_standard_errors_match_tmb(name, folder):
    observations, answer = recorded(name, folder)
    keys = tuple(answer["estimate"])
    result, estimates, errors = jax.device_get(fit_on_twins_scales(name, observations, keys))
    is_on_bound = any(0 in se for se in answer["se"].values())
    assert result.status == (Status.AT_BOUND if is_on_bound else Status.CONVERGED)
    assert result.nll == pytest.approx(answer["nll"], abs=1e-6)
    for key in keys:
        se = np.array(answer["se"][key])
        # A converged fit promises to be within a thousandth of a standard error.
        distance = (estimates[key] - answer["estimate"][key]) / np.maximum(se, 1e-6)
        np.testing.assert_allclose(distance, 0, atol=1e-3, err_msg=key)
        np.testing.assert_allclose(errors[key], se, rtol=1e-3, err_msg=key)


@eqx.filter_jit
def fitted(likelihood, observations):
    return fit(Problem(likelihood, observations))


@pytest.mark.parametrize(("name", "folder"), each_folder("ricker_mixed"))
def test_the_ricker_mixed_model_matches_nlme(name, folder):
    """nlme's standard errors take the variances as known, so they are not ours."""
    observations, answer = recorded(name, folder)
    result = jax.device_get(fitted(CASES[name].likelihood, observations))
    assert result.status == Status.CONVERGED
    assert result.nll == pytest.approx(answer["nll"], abs=1e-6)
    estimates = result.params | {"log_slope": result.states[:, 0]}
    assert set(estimates) == set(answer["estimate"])
    for key, expected in answer["estimate"].items():
        np.testing.assert_allclose(estimates[key], expected, rtol=1e-4, err_msg=key)
