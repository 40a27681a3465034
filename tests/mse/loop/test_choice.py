"""Rules that fit nothing share one program, and each gives what it gives alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mse
from estimators.inference.jaxprs import within
from estimators.inference.simplifying import simplified
from mse.loop.choice import Choice, choice_of
from mse.model_sets.grid import Grid
from mse.model_sets.resolving import operating_models
from mse.procedures import (
    Allocation,
    Constant,
    ConstantF,
    Implementation,
    IndexSlope,
    IndexTarget,
    Limits,
    Perfect,
    Procedure,
    Ramp,
    Shortcut,
)
from mse.procedures.timetable import FixedTacs
from mse.runtime.kernel import Kernel
from mse.statistics.settings import Statistics
from mse.tuning.sample import TuningSample
from operating_models.errors import InputError
from tests.mse.loop.toy_stock import Toy, simulate

TARGET = Procedure(IndexTarget(), limits=Limits(up=0.1, down=0.2), data_lag=2, reference_years=4)
MIXED = {
    "target": TARGET,
    "bolder": dataclasses.replace(TARGET, rule=IndexTarget(multiplier=1.4)),
    "slope": Procedure(IndexSlope(), interval=1, implementation=Implementation(0.2, 0.1)),
    "effort": Procedure(Ramp(), Shortcut(), advice="effort", interval=2, implementation_lag=1),
    "ramp": Procedure(Ramp(), Shortcut(), data_lag=2),
}
UNUSUAL = {
    "closed": Procedure(Constant(0.0)),
    "shares": Procedure(
        ConstantF(), Perfect(), allocation=Allocation({"line": 0.4}), schedule=(2012, 2013, 2017)
    ),
    "period": dataclasses.replace(TARGET, reference_period=(2005, 2008), index_mean="geometric"),
    "unmanaged": Procedure(
        Ramp(), Shortcut(), advice="effort", allocation=Allocation(unmanaged=("net",)), data_lag=3
    ),
}
GRID = Grid(Toy(), {"f": (0.2, 0.4)})


@pytest.fixture
def programs(monkeypatch):
    """The inputs of each closed loop that the runner has to compile or load."""
    started, start = [], Kernel.start_compiling

    def counted(kernel):
        started.extend(
            x for x in kernel._signature.leaves if getattr(x, "__name__", "") == "run_scenario"
        )
        start(kernel)

    monkeypatch.setattr(Kernel, "start_compiling", counted)
    return started


def choices(procedures):
    return {name: choice_of(each, procedures.values()) for name, each in procedures.items()}


def rows(result, name):
    table = result.trajectories
    kept = table[table["procedure"] == name].reset_index(drop=True)
    return kept.astype({"procedure": str, "om": str})


@pytest.mark.slow
def test_unusual_procedures_give_as_a_choice_what_they_give_alone():
    settings = {"years": 11, "replicates": 2, "fixed": FixedTacs(150.0, {2008: 90.0})}
    for name, choice in choices(UNUSUAL).items():
        assert len(choice.procedures) == len(UNUSUAL)
        shared, alone = simulate(choice, **settings), simulate(UNUSUAL[name], **settings)
        own = dict(jax.tree.leaves_with_path(alone))
        assert own.keys() <= dict(jax.tree.leaves_with_path(shared)).keys()
        for path, found in jax.tree.leaves_with_path(shared):
            wanted = own.get(path, np.nan)  # such as the TACs by fleet that only another sets
            np.testing.assert_allclose(found, wanted, 1e-9, 1e-12, err_msg=f"{name} {path}")


def test_a_comparison_compiles_once_and_resumes_and_each_rule_is_as_it_is_alone(programs, tmp_path):
    mse.evaluate(Toy(), MIXED, years=13, replicates=3, out=tmp_path)
    together = mse.evaluate(Toy(), MIXED, years=13, replicates=5, out=tmp_path)
    assert len(programs) == 1
    assert not (tmp_path / "set_aside").exists()
    for name in ("target", "bolder", "effort", "ramp"):
        alone = mse.evaluate(Toy(), {name: MIXED[name]}, years=13, replicates=5)
        pd.testing.assert_frame_equal(rows(together, name), rows(alone, name), rtol=1e-9)


BRANCHES = [
    lambda x, common: common(2 * x) + 1,
    lambda x, common: x**2,
    lambda x, common: common(common(x - 1)),
    lambda x, common: jax.vmap(common)(x * np.arange(3.0)).sum(),
    lambda x, common: common(x * np.arange(3.0)).sum() + common(0.25),
]


def branching(number, x, branches=BRANCHES):
    choice = Choice((TARGET,) * len(branches), number)
    return choice.branch(lambda one, common: one(x, common), branches, lambda y: jnp.sin(x * y))


@pytest.mark.parametrize("number", range(len(BRANCHES)))
def test_a_branch_that_shares_a_call_has_its_own_value_and_slope(number):
    found = jax.jit(jax.value_and_grad(branching, 1))(number, 0.7)
    wanted = jax.value_and_grad(lambda x: BRANCHES[number](x, lambda y: jnp.sin(x * y)))(0.7)
    np.testing.assert_allclose(found, wanted, 1e-12)


def test_what_several_branches_call_is_compiled_once():
    branches = [BRANCHES[0], BRANCHES[1], lambda x, common: x / common(x)]
    program = simplified(jax.make_jaxpr(lambda *both: branching(*both, branches))(0, 0.7))
    names = [x.primitive.name for outer in program.jaxpr.eqns for x in within(outer)]
    assert names.count("sin") == 1


def test_only_rules_that_fit_nothing_share_and_numbers_make_no_new_branch():
    fitting = mse.preset("procedures", "production_ramp")
    revising = Procedure(ConstantF(), Perfect(), interval=1, revise_after_months=3)
    found = choices(MIXED | {"fitting": fitting, "revising": revising})
    assert [len(choice.procedures) for choice in found.values()] == [4, 4, 4, 4, 4, 1, 1]
    assert [choice.number for choice in found.values()] == [0, 0, 1, 2, 3, 0, 0]


@pytest.mark.parametrize("task", ["evaluate", "tune"])
def test_a_fault_is_laid_on_the_procedure_that_has_it(task):
    sound = mse.preset("procedures", "index_target")
    blind = Procedure(Ramp(), bounds={"target": (0.1, 2.0)})
    with pytest.raises(InputError, match=r"^Procedure blind: .*has no estimator"):
        getattr(mse, task)(Toy(), {"sound": sound, "blind": blind}, years=6, replicates=2)


def test_a_tuning_sample_scores_a_rule_among_others_as_it_does_alone():
    alone = TuningSample(operating_models(Toy(), None, None, "toy"), Statistics(), 13, 1, 5)
    among = dataclasses.replace(alone, among=[MIXED["slope"], TARGET])
    found, wanted = (sample.scores(MIXED["bolder"]).values() for sample in (among, alone))
    np.testing.assert_allclose(list(found), list(wanted), 1e-9, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"width": 16}, {"rewrite": False}], ids=str)
def test_on_a_grid_however_it_is_batched(settings):
    def run(procedures, **settings):
        return mse.evaluate(GRID, procedures, years=7, replicates=3, **settings)

    together = run(MIXED, **settings)
    for name in ("bolder", "effort"):
        alone = run({name: MIXED[name]})
        pd.testing.assert_frame_equal(rows(together, name), rows(alone, name), rtol=1e-9)
