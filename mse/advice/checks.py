"""Where the data or the request differ from what a procedure expects."""

from collections.abc import Iterator

import numpy as np

from estimators.estimator import Likelihood
from estimators.inference.status import NAMES, succeeded
from mse.advice.deciding import Advised
from mse.advice.steps import indices_read, reference_values
from mse.advice.worksheet import LAST, REFERENCE
from mse.procedures.baseline import catch_in_tonnes, index_series
from mse.tables.axes import spans
from operating_models.errors import InputError

UNLIKE_THE_CATCH = 30.0  # times; a TAC this far from the catch is in other units


def require_inputs(found: Advised) -> None:
    """Refuse advice that rests on something the data do not have."""
    procedure = found.procedure
    when = "its last reference_years before " + str(found.request.managed_from - procedure.data_lag)
    if procedure.reference_period is not None:
        when = "its reference_period, {}-{}".format(*procedure.reference_period)
    reads_reference = found.read(REFERENCE) and procedure.advice == "tac"
    if (found.read("catch") or reads_reference) and not _catch_years(found):
        raise InputError(
            "It reads the catch, and the data have none. Add catch.csv, with the columns year, "
            "fleet and catch."
        )
    catch = np.asarray(catch_in_tonnes(found.at_baseline))[:, found.plan.managed]
    if reads_reference and not any(reference_values(found, column) for column in catch.T):
        raise InputError(f"It is scaled by the catch of {when}, and the data have none then.")
    if found.read("index") and not indices_read(found):
        raise InputError(f"It is scaled by the index of {when}, and the data have none then.")
    has_last = found.request.last is not None or _catch_years(found) or procedure.advice != "tac"
    if not has_last and (procedure.limits.limits_change or not np.isfinite(found.advice)):
        reason = " ".join(_gaps(found)) or "It starts from the TAC in force."
        raise InputError(f"{reason} Set last_tac, as there is no catch to stand in for it.")


def warnings_on(found: Advised, *, knows_start: bool) -> Iterator[str]:
    """What could make this advice differ from that of the procedure as it was tested."""
    procedure, request = found.procedure, found.request
    failed = not succeeded(found.decision.status)
    if failed:
        cause = f"Its fit ended as {NAMES[found.decision.status]}; task=fit says why"
        cause = cause if procedure.fits else "Its rule gave no advice"
        message = procedure.rule.failure()
        yield f"{cause}, so the fallback is used." + (f" The message: {message}" if message else "")
    if isinstance(likelihood := procedure.estimator, Likelihood):
        yield from likelihood.parameter_cautions(found.seen, found.params)
        yield from likelihood.cautions(found.seen, found.estimates)
    yield from _gaps(found)
    if request.last is None and (found.read(LAST) or failed):
        yield (
            "It starts from the TAC in force, which was not given. The mean catch of the last "
            f"{procedure.reference_years} years stands in for it. Set last_tac."
            if procedure.advice == "tac"
            else "It starts from the effort in force, which was taken as 1. Set last_effort."
        )
    is_scaled = found.read("index") or (found.read(REFERENCE) and procedure.advice == "tac")
    if is_scaled and procedure.reference_period is None and not knows_start:
        yield (
            "Its reference years are the latest ones, as at a first decision. If it has set advice "
            "before, they must stay as they were: set managed_from to the first managed year, or "
            "tested to the run that tested it."
        )
    yield from _units(found)


def notes_on(found: Advised, last_data_year: int) -> Iterator[str]:
    """Data that were passed over."""
    if unused := range(found.seen.years.stop, last_data_year + 1):
        yield (
            f"Its advice for {found.request.advice_year} uses data to {found.seen.years[-1]}, so "
            f"those of {spans(unused)} were not used."
        )
    if found.read("index"):
        names, _ = index_series(found.seen)
        if left_out := [name for name in names if name not in indices_read(found)]:
            yield (
                f"It does not read {', '.join(left_out)}, for want of a weight, of recent values "
                "or of values in the reference years."
            )


def _gaps(found: Advised) -> Iterator[str]:
    procedure, seen = found.procedure, found.seen
    due = found.request.advice_year - procedure.implementation_lag - procedure.data_lag - 1
    if procedure.fits and seen.years[-1] < due:
        yield (
            f"Its advice for {found.request.advice_year} should use data to {due}, and these end "
            f"in {seen.years[-1]}. The status is that much older than in its tests."
        )
    indices = np.asarray(index_series(seen)[1])
    for entry, values in found.entries.items():
        if entry.years is None:
            continue
        series = {"the catch": _catch_years(found)}
        if entry.label == "index":
            series = {
                f"the index {name}": {seen.years[i] for i in np.flatnonzero(indices[:, place] > 0)}
                for name, place in indices_read(found).items()
            }
        for name, known in series.items():
            if absent := set(entry.years) - known:
                ended = known and max(known) < entry.years[-1]
                yield (
                    f"It reads {name} for {spans(entry.years)}, and has no value for "
                    + spans(absent)
                    + (f": the series ended in {max(known)}." if ended else ".")
                    + " It uses what there is." * bool(np.isfinite(values).any())
                )
    if procedure.reference_period is not None:
        yield from _reference_gaps(found, *procedure.reference_period)


def _reference_gaps(found: Advised, first: int, last: int) -> Iterator[str]:
    series = {}
    if found.read("index"):
        indices = np.asarray(index_series(found.at_baseline)[1])
        series = {f"the index {name}": indices[:, at] for name, at in indices_read(found).items()}
    if found.read(REFERENCE) and found.procedure.advice == "tac":
        catch = np.asarray(catch_in_tonnes(found.at_baseline))
        series["the catch"] = catch[:, found.plan.managed].sum(axis=1)
    for name, values in series.items():
        if absent := set(range(first, last + 1)) - set(reference_values(found, values)):
            yield (
                f"Its reference period is {first}-{last}, and {name} has no value for "
                f"{spans(absent)}. The reference is the mean of the other years."
            )


def _units(found: Advised) -> Iterator[str]:
    catch = found.baseline.fleet_catch[found.plan.managed].sum()
    last = found.request.last if found.procedure.advice == "tac" else None
    if last and catch > 0 and not 1 / UNLIKE_THE_CATCH < last / catch < UNLIKE_THE_CATCH:
        yield (
            f"The TAC in force is {last:,.6g} t and the recent catch {catch:,.6g} t. Check that "
            "both are in tonnes."
        )


def _catch_years(found: Advised) -> set[int]:
    catch = np.asarray(catch_in_tonnes(found.seen))[:, found.plan.managed].sum(axis=1)
    return {found.seen.years[row] for row in np.flatnonzero(np.isfinite(catch))}
