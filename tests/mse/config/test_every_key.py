"""Every key of every preset and task either changes the result or is refused.

A preset's key counts if it changes the compiled steps that lead to the result, or a number that
they read. A task's key counts if a run with it gives other tables.
"""

import ast
import dataclasses
import inspect

import jax
import pandas as pd
import pytest

import mse
from estimators.estimator import Likelihood
from estimators.inference.problem import Problem
from mse.conditioning.histories import CONDITIONS, condition
from mse.config import hints
from mse.config.catalogue import presets
from mse.importers.records import OF_ASSESSMENTS
from mse.loop.closed_loop import closed_loop
from mse.model_sets.resolving import operating_models
from mse.procedures import Shortcut
from mse.runs.arguments import arguments_for
from operating_models.errors import InputError
from tests.mse.config.every_key import fingerprint, idle_keys, keys_of, other_value
from tests.mse.importers.multifan_cl.simulated_run import Simulated
from tests.mse.importers.simulated_report import Model
from tests.mse.loop.toy_stock import Toy

KEY = jax.random.key(0)


def each(names, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


def advice_and_catch(procedure, model):
    procedure.check_stocks([""])
    projection = closed_loop(model.history(KEY), procedure, KEY, 7)
    return projection.advice, projection.truth.catch, projection.decisions


OF_PROCEDURES = {
    "estimator": {"_target_": "mse.procedures.Perfect"},
    "biology_from_om": ["survival"],
    "schedule": [2009, 2011],
    "source_lags": {"index": 1},
    "shares": {"line": 0.5},
    "by_effort": ["line"],
    "unmanaged": ["line"],
    "area": 1,
    "reference_period": [2002, 2003],
    "index_weights": {"line": 2.0},
    "groups": {"lines": {"fleets": ["line"], "closed_seasons": [1]}, "rest": {}},
    "fleet_mix": [2002, 2003],
    "allocation.groups.all_fleets.advice": "effort",  # `tac` is its default, spelt out
    "stocks": {"other": "no_catch"},
    "estimators": {"other": {"_target_": "mse.procedures.Perfect"}},
    **{"fleets": ["line"], "all_ages": ["line"], "baseline": [2002, 2003], "closed_seasons": [1]},
}
# The others need ages or a real stock's fleets; iccat_tropical has a group's keys.
NEED_MORE = ("iattc_bigeye", "wcpfc_skipjack_by_fleet", "pacific_bluefin")
ON_TOY = [name for name in presets("procedures") if name not in NEED_MORE]
# These serve task=tune and task=advise, whose own tests have them.
OF_OTHER_TASKS = ("bounds", "tuning_parameter", "managed_from")


@pytest.mark.parametrize("name", each(ON_TOY, "constant_effort", "index_target"))
def test_of_a_procedure(name):
    procedure = mse.preset("procedures", name)
    if procedure.fits:  # the estimators' keys are tried below
        procedure = procedure.with_source(Shortcut())
    if procedure.reference_period:
        procedure = dataclasses.replace(procedure, reference_period=(2001, 2004))

    def outcome(procedure):
        return fingerprint(lambda mp: advice_and_catch(mp, Toy()), procedure)

    assert idle_keys(procedure, outcome, OF_PROCEDURES, OF_OTHER_TASKS) == []


@pytest.mark.slow
def test_of_a_procedures_use_of_its_fit():
    model = mse.preset("om", "atlantic_bigeye", history_years=8)
    known = {"life_history": "atlantic_bigeye"}
    procedure = mse.preset("procedures", "delay_difference_ramp", estimator=known)
    tried = ("percentile", "percentile_scale", "status_year", "biology_from_om")
    others = [key for key, *_ in keys_of(procedure) if key not in tried]

    def outcome(procedure):
        return fingerprint(lambda mp: advice_and_catch(mp, model), procedure)

    assert idle_keys(procedure, outcome, OF_PROCEDURES, others) == []


OF_ESTIMATORS = {
    "fleet_mix": [1972, 1973],
    "life_history": "west_bluefin",
    "catch": "all",
    "index": "fleet_1",
    "catch_priors": {"msy": 0.7},
    "curves": ["ricker"],
    "fleet": "other",
    "blocks": {"fleet_1": [2000]},
    "flat_from": {"fleet_1": 3},
    "selectivity": {"fleet_1": [1.0] * 10},
    "plus_group": {"fleet_1": 7},
    "use_cv": False,
    "walk": "fat_tailed",
    "zeros": "inflated",
    "quarter_effects": False,
    "traits": ["trait_2"],
    "m_groups": [3],
    "sources": "mean",
}
OF_INTEGRATED = {
    "compositions": ["longline"],
    "samples": "ages",
    "selectivity": {"longline": "double_normal"},
    "catch": ["longline"],
}
SIZES = {
    "delay_difference": {"indices": 2, "recruit_index": 1},
    "production": {"indices": 2},
    "steepness": {"traits": 2, "cvs": 1},
    "two_compartment": {"index": 1},
}


@pytest.mark.parametrize("name", each(presets("estimator"), "production"))
def test_of_an_estimator(name):
    known = {"life_history": "atlantic_bigeye", "steepness": "nominal"}
    known = {"delay_difference": known, "integrated": {"life_history": "atlantic_bigeye"}}
    estimator = mse.preset("estimator", name, **known.get(name, {}))
    data = jax.jit(lambda: estimator.sample(KEY, {}, SIZES.get(name, {}))[0])()
    if name == "delay_difference":
        data = data.replace(index_cv=0.2 + 0 * data.index)

    def fitted(estimator):
        found = []
        for part in estimator.parts(estimator.withhold(data)):
            model, record = part.likelihood, jax.tree.map(lambda rows: rows[0], part.observations)
            problem = Problem(model, record)
            params, states = problem.unpack(problem.start), problem.latent_start(problem.start)
            found += [problem.joint(problem.start, states), problem.box]
            found += [model.quantities(params, states, problem.data)]
            if type(model).status is not Likelihood.status:
                found += [model.status(params, states, problem.data)]
            if isinstance(model, tuple(CONDITIONS)):
                found += [condition(model, params, states, record, KEY).stock]
        return [leaf for leaf in jax.tree.leaves(found) if isinstance(leaf, jax.Array)]

    def outcome(estimator):
        untraced = estimator.table_options(), getattr(estimator, "max_restarts", None)
        untraced += (getattr(getattr(estimator, "life_history", None), "name", None),)
        # It leaves the likelihood as it is. test_optimisers.py shows that each part's is used.
        untraced += tuple(part.likelihood.optimiser for part in estimator.parts(data))
        return fingerprint(fitted, estimator), untraced

    values = OF_ESTIMATORS | (OF_INTEGRATED if name == "integrated" else {})
    # A whole stock's keys are tried below. Those that read an assessment are refused on tables.
    skipped = ["life_history.", *OF_ASSESSMENTS] * (name == "integrated")
    assert idle_keys(estimator, outcome, values, skipped) == []


OF_MODELS = {
    "blocks": [2015],
    "vary": {"steepness": [0.6, 0.7]},
    "migrations": {"out": {"origin": 0, "to": 1, "share": 0.2}},
    "gap": [2012, 2013],
    "index_gap": [2012, 2013],
    "ages_gap": [2012, 2013],
    "recruitment_seasons": [1, 2],
    "seasonality": [1, 2],
    "indices": [1],
    "deviate_years": [2002, 2012],
    "truncate.recruitment": 2.0,
    "truncate.index": 2.0,
    "by_length": {"l50": 100.0, "width": 20.0},
    "weight_bins": [1.0, 5.0, 20.0],
    "length_bins": [20.0, 300.0, 10.0],
}


def one_year(model):
    history = model.history(KEY)
    stock, year = history.stock, history.observations.n_years
    following = stock.advance(history.state, year, stock.recent_f, stock.noise(KEY))
    arrays = (
        history.truth,
        history.observations,
        following,
        stock.reference_points(year, stock.recent_f),
    )
    return arrays, stock.max_f


@pytest.mark.slow
@pytest.mark.parametrize("name", ["atlantic_bigeye", "wcpo_skipjack"])
def test_of_an_age_structured_model(name):
    """The other three presets are of the same class, with the structure of one of these."""

    def outcome(model):
        return fingerprint(one_year, model), jax.tree.structure(
            jax.eval_shape(lambda: model.history(KEY).observations)
        )

    assert idle_keys(mse.preset("om", name, history_years=8), outcome, OF_MODELS) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stock_synthesis", "multifan_cl", "tables", "fitted", "self"])
def test_of_a_model_that_is_read_or_fitted(name, tmp_path):
    estimator, data, skipped = None, tmp_path, []
    if name == "stock_synthesis":
        (tmp_path / "Report.sso").write_text(Model(areas=2, changing=True, cv=0.2).report())
        # No index has ended here, and the benchmark biology is the last year's.
        skipped = ["ended_indices", "biology"]
    elif name == "multifan_cl":
        Simulated().write(tmp_path)
        skipped = ["uncertainty"]  # its files state no errors
    elif name == "tables":
        mse.example(om="tables", out=tmp_path)
    else:
        estimator = mse.preset("estimator", "delay_difference", life_history="atlantic_bigeye")
        data = mse.example(estimator).catch_effort if name == "fitted" else None

    def outcome(om):
        models = operating_models(om, estimator, data)
        return [fingerprint(one_year, model) for *_, model in models]

    values = OF_MODELS | {"estimator": "production", "truth": {"b0": 1e6}, "size": {"years": 20}}
    values |= {"uncertainty": "none", "tolerance": 1e-12}
    skipped += ["factors", "factor_names", "weights"]  # they are for several runs
    assert idle_keys(mse.preset("om", name), outcome, values, skipped) == []


@pytest.mark.parametrize("name", presets("study"))
def test_of_a_study(name):
    """A study takes minutes to run, so here it is enough that its design reads each key."""
    study = mse.preset("study", name)
    tree = ast.parse(inspect.getsource(inspect.getmodule(study)))
    working = [
        function
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        and function.name not in ("__check_init__", "assumptions")
    ]
    read = {node.attr for body in working for node in ast.walk(body) if hasattr(node, "attr")}
    listed = [node for node in tree.body if isinstance(node, ast.Assign)]  # names for `getattr`
    read |= {
        getattr(node, "value", None)
        for names in listed
        for node in ast.walk(names)
        if isinstance(node, ast.Constant)
    }
    assert hints.fields_of(type(study)).keys() <= read


def stock():
    return mse.example("production").catch_effort


LOOP = {"om": Toy(), "procedures": ["index_target"], "years": 12, "replicates": 40}
TASKS = {
    "evaluate": lambda: LOOP,
    "tune": lambda: LOOP | {"tuning": {"replicates": 200}},
    "advise": lambda: (
        {"procedures": ["index_target"], "data": stock()} | {"managed_from": 2005, "last_tac": 7e4}
    ),
    "fit": lambda: {"estimator": "production", "data": stock()},
    "diagnose": lambda: {"estimator": "production", "data": stock(), "replicates": 4},
    "simtest": lambda: {"estimator": "production", "om": "self", "replicates": 4},
    "example": lambda: {"estimator": "production"},
}
OF_TASKS = {
    **dict.fromkeys(("statistics.years", "short", "medium", "long"), (2, 3)),
    "define": {"low": {"series": "ssb", "over_years": "lowest"}},
    "objectives": {"pgk": {"at_least": 0.7}},
    "headline": ["catch"],
    "recent": "absent",
    "until": 2008,
    "robustness": {"heavy": {"changes": {"f": 0.4}}},
    "past_advice": {2004: 7e4},
    "at_most": {"risk": 0.3},
    "at_least": {"pgk": 0.7},
    "target": {"pgk": 0.7},
    "statistics.target": 1.3,
    "target_of": "ssb0",
    "limit": 0.9,
    "agreed": {2008: 90.0},
    "last_tac": 90.0,
    "last_by_group": {"lines": 90.0},
    "fleet_mix": [1990, 1991],
    "stock": "other",
    "stocks": ["other"],
    "maximise": "pgk",
    "frontier_of": "risk_any",
    "advice_year": 2020,
    "assessment": {"b_bmsy": 1.0},
    "tested": ".",
    "reference": pd.DataFrame({"year": [2000], "biomass": [1e5]}),
    "profiles": ["k"],
    "skip": ["jitter"],
    "rho_limits": [-1e-6, 1e-6],
    "estimator": "delay_difference",
    "data": pd.DataFrame(),
    "om": "tables",
    "seed": 1,
    "first_replicate": 1,
}
PARTS = ("procedures", "om", "estimator", "data")  # whose own keys are tried above


@pytest.mark.slow
@pytest.mark.parametrize("name", TASKS)
def test_of_a_task(name):
    task, given = getattr(mse, name), TASKS[name]()

    def outcome(settings):
        result = task(**settings, progress=False)
        tables = {table: getattr(result, table).to_csv() for table in result.table_names}
        said = "om", "estimator", "headline", "protocol"
        return tables, [result.about.get(key) for key in said]

    usual, idle, keys = outcome(given), [], [("seed", 0, ()), ("replicates", 7, (int,))]
    for key, value in arguments_for(
        task, {k: v for k, v in given.items() if k != "replicates"}
    ).items():
        if key in PARTS and key in given:
            continue
        options = hints.members(hints.evaluated(task.parameters[key].annotation, task.__module__))
        is_group = dataclasses.is_dataclass(value) and key not in PARTS
        keys += keys_of(value, f"{key}.") if is_group else [(key, value, options)]
    for key, value, options in keys:
        other = "other" if key.endswith("_name") else other_value(value, options)
        other = OF_TASKS.get(key, OF_TASKS.get(key.rpartition(".")[2], other))
        assert other is not None, f"Give this test another value for {key}."
        group, _, inner = key.partition(".")
        try:
            change = {group: given.get(group, {}) | {inner: other} if inner else other}
            if outcome(given | change) == usual:
                idle.append(key)
        except InputError:
            pass
    assert idle == []
