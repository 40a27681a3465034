"""The TAC in force, agreed TACs and irregular schedules, on the toy stock."""

import numpy as np
import pytest

import mse
from mse.procedures import Constant, ConstantF, HarvestRate, Limits, Perfect, Procedure, Rule
from mse.procedures.timetable import FixedTacs, timetable_of
from operating_models.errors import InputError
from tests.mse.loop.test_closed_loop import Depletion
from tests.mse.loop.toy_stock import F_MSY, Toy, simulate


@pytest.mark.parametrize(
    ("settings", "agreed", "expected"),
    [
        ({}, [], [2020, 2023, 2026, 2029]),
        ({}, [2020, 2021], [2022, 2025, 2028]),
        ({"implementation_lag": 1}, [2020], [2021, 2024, 2027, 2030]),
        ({"schedule": (2021, 2022, 2026)}, [], [2021, 2022, 2026, 2029]),
        ({"schedule": (2021, 2022, 2026)}, [2022], [2026, 2029]),
        ({"schedule": (2015,)}, [], [2021, 2024, 2027]),
        ({}, [2029], []),
    ],
)
def test_the_years_in_which_new_advice_binds(settings, agreed, expected):
    procedure = Procedure(Constant(), **settings)
    found = timetable_of(procedure, range(2020, 2030), FixedTacs(None, dict.fromkeys(agreed, 1.0)))
    assert list(2020 + found.starts[found.decides] + procedure.implementation_lag) == expected
    years = np.arange(found.n_years)
    np.testing.assert_array_equal(found.by_year(found.by_cycle(years)), years)


def test_an_irregular_schedule_reads_the_right_years_and_meets_the_same_draws():
    procedure = Procedure(
        ConstantF(), Perfect(), schedule=(2010, 2011, 2015), interval=2, data_lag=1
    )
    series = simulate(procedure, fixed=FixedTacs(150.0, {2009: 90.0})).series
    known = series["ssb"][:, [1, 2, 2, 2, 2, 6, 6, 8]]
    np.testing.assert_allclose(series["tac"][:, 2:], known * -np.expm1(-F_MSY))
    np.testing.assert_allclose(series["catch"][:, :2], [[150, 90]] * 4)
    assert list(np.flatnonzero(series["assessed"][0])) == [2, 3, 7, 9]
    # Those TACs, all agreed beforehand, lead the stock along the same path.
    agreed = dict(zip(range(2008, 2018), series["tac"][0].tolist(), strict=True))
    replayed = simulate(Procedure(Constant(0.0)), fixed=FixedTacs(None, agreed)).series
    np.testing.assert_allclose(replayed["ssb"][0], series["ssb"][0], rtol=1e-9)


class Year(Rule):
    def advise(self, view):
        return view.year - 2000.0


def test_limits_start_from_the_tac_in_force_or_the_last_agreed():
    procedure = Procedure(Year(), limits=Limits(down=0.5), interval=2, implementation_lag=1)
    tac = simulate(procedure, years=7, fixed=FixedTacs(40.0)).series["tac"]
    np.testing.assert_allclose(tac[0], [40, 20, 20, 11, 11, 13, 13])
    tac = simulate(procedure, years=7, fixed=FixedTacs(40.0, {2009: 100.0})).series["tac"]
    np.testing.assert_allclose(tac[0], [40, 100, 50, 50, 25, 25, 14])


def test_agreed_tacs_bind_procedures_that_manage_effort_or_revise_within_the_year():
    fixed = FixedTacs(None, {2008: 10.0, 2009: 0.0})
    series = simulate(Procedure(Constant(0.5), advice="effort"), years=4, fixed=fixed).series
    np.testing.assert_allclose(series["catch"][0, :2], [10, 0], atol=1e-9)
    np.testing.assert_allclose(series["f_fmsy"][0, 2:] * F_MSY, 0.15)
    np.testing.assert_allclose(series["effort"][0], [np.nan, np.nan, 0.5, 0.5])
    revised = Procedure(HarvestRate(rate=0.2), Depletion(), interval=1, revise_after_months=3)
    fixed = FixedTacs(None, {2008: 1.0, 2009: 100.0})
    series = simulate(revised, years=4, fixed=fixed).series
    np.testing.assert_allclose(series["catch"][0], [1, 100, *0.2 * series["ssb"][0, 2:]])


def test_years_that_the_stock_does_not_have_are_refused():
    with pytest.raises(InputError, match="agreed has 1, and the first managed year is 2008"):
        mse.evaluate(Toy(), ["constant_catch"], agreed={1: 5.0})
    with pytest.raises(InputError, match="2018-2020, and the data that it sees run from 2000 to"):
        mse.evaluate(Toy(), ["iccat_skipjack_index"])
