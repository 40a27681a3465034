"""Catches and indices in tables of their own: ours, which are long, or JABBA's wide ones."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from mse.system.limits import require_within
from mse.tables import cells
from mse.tables.axes import HIGHEST_CV, Fields, calendar, offsets, record, require_years, spans
from mse.tables.headers import Columns
from mse.tables.sources import Source
from mse.tables.yearly_series import Series, is_long, long_series, wide_series
from operating_models.equations.ended_indices import have_ended
from operating_models.errors import InputError

HIGHEST_LOG_SE = 3.0  # above it, a column is in the index's own units
NOT_CATCH = {"cpue", "effort", "index", "cv", "tac"}
IN_NUMBERS = ("numbers", "number", "n")
# The heading of a column of errors that stands beside its index: `cv`, `JPN_cv` or `se.JPN`.
_ERROR_HEADING = re.compile(r"(?:(.+)[ _.-])?(cv|se)|(cv|se)[ _.-](.+)", re.I)


class _IndexColumns(Columns):
    def name_of(self, heading: Any) -> str | None:
        return "value" if cells.key(heading) == "cpue" else super().name_of(heading)


class Errors(NamedTuple):
    """An index's stated errors."""

    series: Series
    is_cv: bool  # otherwise the standard error of the log


def read_tables(source: Source) -> Fields:
    """A fleet for each series of catch or index. A name that is in both is one fleet."""
    axis, catches = _catches(source)
    series, errors, are_cpue = _indices(source)
    indices = _index_values(series, axis)
    cvs = _cvs(source, errors, indices, axis)
    _check_units(source, catches, indices)
    _note_ended(source, np.sum(list(catches.values()), axis=0), indices, axis)
    spelling = {cells.key(name): name for name in indices}
    if len({cells.key(name) for name in catches}) == len(catches):
        catches = {spelling.get(cells.key(name), name): row for name, row in catches.items()}
    names = list(indices | catches)
    require_within("fleets", len(names), "The data")
    if not are_cpue and (surveys := [name for name in indices if name not in catches]):
        source.notes.append(
            f"Indices with no catch of their own count as surveys, which an operating model goes "
            f"on with while the fishery is closed: {', '.join(surveys)}."
        )

    def by_fleet(columns: dict[str, np.ndarray], fill: float) -> np.ndarray:
        return np.column_stack([columns.get(name, np.full(len(axis), fill)) for name in names])

    return record(
        axis,
        catch=by_fleet(catches, 0.0)[:, None, :],
        index=by_fleet(indices, np.nan),
        index_cv=by_fleet(cvs, np.nan) if cvs else None,
        fleets=tuple(
            {
                "name": name,
                "catch_unit": "tonnes" if are_cpue or name in catches else None,
                "index_unit": "tonnes" if name in indices else None,
            }
            for name in names
        ),
    )


def _catches(source: Source) -> tuple[range, dict[str, np.ndarray]]:
    if "catch" in source.found and not is_long(source, "catch"):
        series = catch_columns(wide_series(source, "catch"))
        summed = "its columns are added as fleets"
    else:
        table = source.table("catch", Columns(("year", "fleet", "catch")))
        series, summed = long_series(table, "catch"), ""
    table = next(iter(series.values())).table
    series = _chosen(series, source.options.get("catch"))
    has_catch = [one.years[np.isfinite(one.values())] for one in series.values()]
    years = np.unique(np.concatenate(has_catch))
    require_years(table, len(years), "catch")
    whole = calendar(table, table.years())
    axis = range(years[0], years[-1] + 1)
    if unknown := sorted(set(axis) - set(years)):
        problem = "the catch is missing. Fill it in, with 0 for no fishing."
        for one in series.values():
            one.refuse(np.array(unknown), problem)
    if axis != whole:
        table.note(f"{spans(set(whole) - set(axis))} had no catch given, and were left out.")
    catches = {name: one.on(axis) for name, one in series.items()}
    if gaps := [
        name
        for name, one in series.items()
        if np.isnan(one.values()[np.isin(one.years, axis)]).any()
    ]:
        table.note(f"empty cells were taken as no catch, in: {', '.join(gaps)}.")
    catches = {name: np.nan_to_num(catch) for name, catch in catches.items()}
    if total := total_among(catches):
        table.note(f"{total} is the sum of the other series, and was not added to them.")
        del catches[total]
    if summed and len(catches) > 1 and not source.options.get("catch"):
        table.note(
            f"{summed}: {', '.join(catches)}. If they are alternative accounts of the same "
            "catch, choose one with estimator.catch=NAME."
        )
    if not any(catch.any() for catch in catches.values()):
        raise InputError(f"{table.name} has no catch above 0.")
    return axis, catches


def catch_columns(columns: dict[str, Series]) -> dict[str, Series]:
    """A wide table's columns, less any that are plainly not catch."""
    table = next(iter(columns.values())).table
    others = [name for name in columns if NOT_CATCH & set(re.split(r"[\W_]", name.lower()))]
    if others and len(others) < len(columns):
        table.note(f"columns not used, since they are not catch: {', '.join(others)}.")
        return {name: one for name, one in columns.items() if name not in others}
    return columns


def _chosen(series: dict[str, Series], choice: str | tuple[str, ...] | None) -> dict[str, Series]:
    names = [choice] if isinstance(choice, str) else list(choice or series)
    for name in names:
        if name not in series:
            raise InputError(
                f"estimator.catch is {name!r}, but the catch series are: {', '.join(series)}."
            )
    return {name: series[name] for name in names}


def total_among(catches: dict[str, np.ndarray]) -> str | None:
    """The series that is the sum of the others, but for rounding."""
    everything = np.sum(list(catches.values()), axis=0)
    for name, catch in catches.items():
        could_be = len(catches) > 2 or (len(catches) == 2 and "total" in cells.key(name))
        if could_be and np.allclose(catch, everything - catch, 0.01, 1e-3 * catch.max()):
            return name
    return None


def _indices(source: Source) -> tuple[dict[str, Series], dict[str, Errors], bool]:
    """The series, their errors, and whether they are all CPUE."""
    present = [name for name in ("index", "cpue") if name in source.found]
    if len(present) > 1:
        first, second = (source.found[name][0].name for name in present)
        raise InputError(f"{first} and {second} both hold the indices. Keep one.")
    if not present or is_long(source, present[0]):
        name = present[0] if present else "index"
        table = source.table(name, _IndexColumns(("year", "fleet", "value"), ("cv", "se")))
        series = long_series(table, "value")
        errors = {
            fleet: Errors(Series(table, kind, one.rows), kind == "cv")
            for kind in ("se", "cv")
            for fleet, one in series.items()
            if kind in table and table.has_numbers(kind)
        }
    else:
        series, errors = errors_beside(wide_series(source, present[0]))
    for kind in ("se", "cv"):
        if kind in source.found:
            if errors:
                raise InputError(
                    f"{source.found[kind][0].name} gives errors for indices that already have "
                    "them in another table or column. Keep one."
                )
            matched = _matched(list(series), wide_series(source, kind))
            errors = {name: Errors(one, kind == "cv") for name, one in matched.items()}
    return series, errors, present == ["cpue"]


def errors_beside(columns: dict[str, Series]) -> tuple[dict[str, Series], dict[str, Errors]]:
    """Tell a wide table's indices from any columns of their errors."""
    series: dict[str, Series] = {}
    errors: dict[str, Errors] = {}
    for heading, column in columns.items():
        match = _ERROR_HEADING.fullmatch(heading)
        # A bare `cv` belongs to the index before it.
        owner = match and (match[1] or match[4] or next(reversed(series), None))
        if match and owner in columns:
            errors[str(owner)] = Errors(column, (match[2] or match[3]).lower() == "cv")
        else:
            series[heading] = column
    return series, errors


def _matched(names: list[str], errors: dict[str, Series]) -> dict[str, Series]:
    """Each index's column of errors: by name, and for the rest by position."""
    table = next(iter(errors.values())).table
    headings = {cells.key(heading): heading for heading in errors}
    pairs = {name: name if name in errors else headings.get(cells.key(name)) for name in names}
    matched = {name: heading for name, heading in pairs.items() if heading}
    lacking = [name for name in names if name not in matched]
    spare = [heading for heading in errors if heading not in matched.values()]
    if lacking and len(lacking) == len(spare):
        by_position = dict(zip(lacking, spare, strict=True))
        listed = ", ".join(f"{heading} with {name}" for name, heading in by_position.items())
        table.note(f"its names are not the indices', so they were matched by position: {listed}.")
        matched |= by_position
    elif lacking and spare:
        raise InputError(
            f"{table.name} has {', '.join(spare)}, where the indices are {', '.join(lacking)}. "
            "They differ in name and in number. Give each column the name of its index."
        )
    elif spare:
        table.note(f"columns with no index, and not used: {', '.join(spare)}.")
    return {name: errors[heading] for name, heading in matched.items()}


def _index_values(series: dict[str, Series], axis: range) -> dict[str, np.ndarray]:
    table = next(iter(series.values())).table
    years = np.concatenate([one.years[one.values() > 0] for one in series.values()])
    require_years(table, len(set(years)), "an index")
    offsets(table, years, axis)
    indices = {}
    for name, one in series.items():
        values = one.on(axis)
        if (zeros := np.flatnonzero(values == 0)).size:
            table.note(f"{name} is 0 in {spans(axis.start + zeros)}, which counts as missing.")
        if (count := np.sum(values > 0)) > 1:
            indices[name] = np.where(values > 0, values, np.nan)
        else:
            table.note(f"{name} has {'one value' if count else 'no values'}, and was not used.")
    require_years(table, np.isfinite(list(indices.values())).any(axis=0).sum(), "an index")
    for (first, values), (second, others) in itertools.combinations(indices.items(), 2):
        shared = np.isfinite(values * others)
        if shared.sum() > 2 and np.ptp(np.log(values[shared] / others[shared])) < 1e-6:
            table.note(
                f"{first} and {second} are the same series where they overlap, so it counts "
                "twice. Choose the indices with estimator.index=[NAME,NAME]."
            )
    return indices


def _cvs(
    source: Source, errors: dict[str, Errors], indices: dict[str, np.ndarray], axis: range
) -> dict[str, np.ndarray]:
    cvs = {}
    for name, values in indices.items():
        if name not in errors:
            continue
        series, is_cv = errors[name]
        stated = np.where(np.isfinite(values), series.on(axis), np.nan)
        problem = (
            "{} is too large for a CV. Write 0.3 for 30%."
            if is_cv
            else "{} is too large for the standard error of a log index. If it is in the "
            "index's own units, divide it by the index."
        )
        highest = HIGHEST_CV if is_cv else HIGHEST_LOG_SE
        series.refuse(axis.start + np.flatnonzero(stated > highest), problem)
        if np.isnan(stated).all():
            continue
        if (gaps := np.flatnonzero(np.isfinite(values) & np.isnan(stated))).size:
            series.table.note(
                f"{name} has no error in {spans(axis.start + gaps)}, and takes its mean there."
            )
        cvs[name] = stated if is_cv else np.sqrt(np.expm1(stated**2))
    if errors and (lacking := [name for name in indices if name not in cvs]):
        source.notes.append(
            f"No CV is given for {', '.join(lacking)}, so sigma_obs is the whole error there."
        )
    return cvs


def _note_ended(
    source: Source, catch: np.ndarray, indices: dict[str, np.ndarray], axis: range
) -> None:
    seen = np.isfinite(list(indices.values()))
    ends = [
        f"{name} ended in {axis[np.flatnonzero(years)[-1]]}"
        for name, years, has_ended in zip(indices, seen, have_ended(seen.T, catch), strict=True)
        if has_ended
    ]
    if ends and len(indices) > 1:
        source.notes.append(
            f"Of the indices, {', '.join(ends)}. An operating model resumes an index that has "
            "ended only with estimator.resume_indices=true."
        )


def _check_units(
    source: Source, catches: dict[str, np.ndarray], indices: dict[str, np.ndarray]
) -> None:
    """A catch-at-age folder has the same two tables, and may count fish."""
    table = source.optional("fleets", Columns(("fleet",), ("catch_unit", "index_unit")))
    if table is None:
        return
    names = table.names("fleet")

    def counted(column: str, used: list[str]) -> np.ndarray:
        units = [unit.casefold() for unit in table.texts(column)]
        return np.isin(units, IN_NUMBERS) & np.isin(names, used)

    fishing = [name for name, catch in catches.items() if catch.any()]
    problem = "this model needs every fleet's catch in tonnes, and not in {}."
    table.refuse(counted("catch_unit", fishing), "catch_unit", problem)
    if (in_numbers := np.array(names)[counted("index_unit", list(indices))]).size:
        table.note(f"indices in numbers are taken to follow biomass: {', '.join(in_numbers)}.")
