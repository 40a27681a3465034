"""The Lowestoft files that ICES assessments use: one for each quantity, and one of surveys."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mse.tables.axes import FEWEST_YEARS, spans
from mse.tables.native import units
from mse.tables.native.converted import Converted
from mse.tables.native.lowestoft_files import CATCH, DISCARDS, KINDS, LANDINGS, SURVEYS, fleet_of
from mse.tables.native.matrices import NEGLIGIBLE, Matrix, read_matrix, without_negligible_gaps
from mse.tables.native.surveys import add_survey, read_surveys
from operating_models.errors import InputError

Matrices = dict[str, list[Matrix]]
SPAWNING = {"f_before_spawning": "F before spawning", "m_before_spawning": "M before spawning"}


class MissingFile(InputError):
    """No file holds a quantity that the fit needs."""


def convert(
    folder: Path, files: dict[str, list[Path]], options: Mapping[str, Any], notes: list[str]
) -> Converted:
    """The five tables, with one fishing fleet and a survey for each tuning series."""
    found = _read(files, notes)
    parts = _catch_files(found, folder, notes)
    catch = _trimmed(parts[0] if len(parts) == 1 else _summed(parts, notes), notes)
    tables = Converted(catch.ages)
    biology, used = _biology(found, catch, folder, options, notes)
    unit, checks = _unit(found, catch, biology["weight_kg"], options, notes)
    for year, fish in zip(catch.years, unit.fish * catch.values, strict=True):
        tables.add_catch(catch.path, catch.line_of(year), year, "catch", fish)
    ages = tables.caught(catch.ages, catch.values)
    first = files.get(SURVEYS, [catch.path])[0]
    tables.add_fleet(first, 1, "catch", "numbers", None, None, ages, aged=True)
    tables.add_biology(folder, {year: used[0].line_of(year) for year in catch.years}, biology)

    spawning = None
    if tables.has_spawning_time:
        spawning = np.average(biology["f_before_spawning"], weights=biology["maturity"])
    elif any(matrix.holds in SPAWNING.values() for matrix in used):
        spawning = 0.0
    for path in files.get(SURVEYS, []):
        for survey in read_surveys(path, notes):
            add_survey(tables, survey, catch.years, spawning, notes)
    tables.finish(biology["weight_kg"].mean(axis=0))
    tables.files = [matrix.path for matrix in (*parts, *used, *checks)]
    tables.files += files.get(SURVEYS, []) + files["index"]
    roles = [f"{matrix.path.name} ({matrix.holds})" for matrix in (*parts, *used)]
    roles += [f"{path.name} (surveys)" for path in files.get(SURVEYS, [])]
    roles += [f"{matrix.path.name} ({matrix.holds}, to check units)" for matrix in checks]
    roles += [f"{path.name} (their list)" for path in files["index"]]
    tables.summary = [f"{folder} was read as Lowestoft files: {', '.join(roles)}.", unit.note]
    return tables


def _read(files: dict[str, list[Path]], notes: list[str]) -> Matrices:
    """FLR writes a file for every quantity, with NA throughout in those that it lacks."""
    found: Matrices = {}
    for kind, paths in files.items():
        for path in paths if kind in KINDS and kind != SURVEYS else ():
            matrix = read_matrix(path, kind, notes)
            if np.isfinite(matrix.values).any():
                found.setdefault(kind, []).append(matrix)
            else:
                notes.append(f"{path} has no values.")
    return found


def _lacking(kind: str, folder: Path, code: int) -> MissingFile:
    return MissingFile(
        f"The Lowestoft files in {folder} lack the {kind}: a file named {KINDS[kind].sam_name}.dat "
        f"or one whose second line is '1 {code}'."
        + (" Or set estimator.m." if kind == "natural mortality" else "")
    )


def _catch_files(found: Matrices, folder: Path, notes: list[str]) -> list[Matrix]:
    """The whole catch, or else landings and discards. Older sets give the catch landings' code."""
    if whole := [matrix for matrix in found.get(CATCH, []) if (matrix.values > 0).any()]:
        return whole
    if LANDINGS not in found:
        if CATCH in found:
            return found[CATCH]
        raise _lacking(CATCH, folder, 2)
    (landings,) = found[LANDINGS]
    if DISCARDS not in found:
        landings.holds = CATCH
    elif re.search("catch", landings.title, re.I) and not re.search("land", landings.title, re.I):
        notes.append(f"{landings.path}: its title says catch, so the discards were not added.")
    else:
        return [landings, *found[DISCARDS]]
    return [landings]


def _summed(parts: list[Matrix], notes: list[str]) -> Matrix:
    """Fleets, or landings and discards, as one catch.

    Where some fleets have no row, SAM's file `all` stands for every fleet and `sum` for those.
    """
    years, ages = (
        range(min(axis.start for axis in axes), max(axis.stop for axis in axes))
        for axes in ([part.years for part in parts], [part.ages for part in parts])
    )
    fleets = [part for part in parts if fleet_of(part.path) not in ("all", "sum")]
    values = np.full((len(years), len(ages)), np.nan)
    short = []
    for row, year in enumerate(years):
        present = [part for part in parts if year in part.years]
        taken = [part for part in fleets if year in part.years]
        if len(taken) < len(fleets) or not fleets:
            whole = [part for part in present if fleet_of(part.path) == "all"]
            short += [year] if len(present) == len(taken) else []
            taken = whole or present
        if taken:
            values[row] = sum(_padded(part, year, ages) for part in taken)
    names = ", ".join(part.path.name for part in parts)
    notes.append(
        f"{names} were added up as one catch."
        + (f" In {spans(short)} some have no row, and count as 0." if short else "")
    )
    first = parts[0]
    lines = [first.line_of(year) for year in years]
    return Matrix(first.path, CATCH, first.title, years, ages, values, lines)


def _padded(part: Matrix, year: int, ages: range) -> np.ndarray:
    fish = without_negligible_gaps(part.over(part.years, part.ages))[part.years.index(year)]
    if part.holds == DISCARDS:  # seldom known in the early years
        fish = np.nan_to_num(fish)
    return np.pad(fish, (part.ages.start - ages.start, ages.stop - part.ages.stop))


def _trimmed(catch: Matrix, notes: list[str]) -> Matrix:
    """From the first year with a known catch to the last. A year that lacks an age is unknown."""
    if catch.values.shape != (len(catch.years), len(catch.ages)):
        catch.fail(catch.years.start, "the format must be 1, with a row for each year.")
    years, values = np.array(catch.years), without_negligible_gaps(catch.values)
    if (filled := np.isnan(catch.values) & ~np.isnan(values)).any():
        notes.append(
            f"{catch.path} lacks ages in {spans(years[filled.any(axis=1)])} that usually hold "
            f"under {NEGLIGIBLE:.0%} of the catch. They count as 0."
        )
    totals = values.sum(axis=1)
    known = np.flatnonzero(totals > 0)
    if known.size < FEWEST_YEARS:
        raise InputError(
            f"{catch.path} has a whole catch at age in {known.size} year(s), where a fit needs at "
            f"least {FEWEST_YEARS}."
        )
    kept = slice(known[0], known[-1] + 1)
    if ends := set(years) - set(years[kept]):
        notes.append(f"{catch.path} is incomplete or 0 in {spans(ends)}, which the fit leaves out.")
    if (missing := years[kept][np.isnan(totals[kept])]).size:
        notes.append(f"{catch.path}: the catch of {spans(missing)} is missing, and is estimated.")
    if (closed := years[kept][totals[kept] == 0]).size:
        notes.append(
            f"{catch.path}: the catch of {spans(closed)} is 0, which was taken as no fishing. "
            "Write -1 if it is unknown."
        )
    span = catch.years[kept]
    return Matrix(catch.path, CATCH, catch.title, span, catch.ages, values[kept], catch.lines[kept])


def _biology(
    found: Matrices, catch: Matrix, folder: Path, options: Mapping[str, Any], notes: list[str]
) -> tuple[dict[str, np.ndarray], list[Matrix]]:
    """The biology table's columns by year and age, and the files that gave them."""
    kinds = {"weight_kg": "stock weights", "maturity": "maturity", "m": "natural mortality"}
    columns, used = {}, []
    for column, kind in kinds.items():
        if kind not in found:
            if column == "m" and options.get("has_m"):
                continue
            raise _lacking(kind, folder, KINDS[kind].codes[0])
        (matrix,) = found[kind]
        if not matrix.covers(catch.years, catch.ages):
            raise InputError(
                f"{matrix.path}: the {kind} are for years {spans(matrix.years)} and ages "
                f"{spans(matrix.ages)}. They must cover those of {catch.path.name}: "
                f"{spans(catch.years)} and {spans(catch.ages)}."
            )
        if matrix.values.shape[1] > len(catch.ages):
            notes.append(f"{matrix.path}: only the catch's ages, {spans(catch.ages)}, were used.")
        columns[column] = _filled(matrix, catch, notes, zero_is_gap=column != "maturity")
        used.append(matrix)
    weights, maturity = used[:2]
    columns["weight_kg"] = units.in_kg(
        weights.path, weights.title, columns["weight_kg"], options, notes
    )
    _require_proportions(maturity, columns["maturity"], catch)
    if not columns["maturity"].any():
        maturity.fail(catch.years.start, "no age is mature.")
    if "m" in columns and not columns["m"].all():
        used[2].fail(catch.years.start, "an age has 0 in every year. M must be above 0.")

    timing = {column: found[kind][0] for column, kind in SPAWNING.items() if kind in found}
    if len(timing) == 2 and all(one.covers(catch.years, catch.ages) for one in timing.values()):
        shares = {column: _filled(matrix, catch, notes) for column, matrix in timing.items()}
        for column, matrix in timing.items():
            _require_proportions(matrix, shares[column], catch)
        used += timing.values()
        if any(values.any() for values in shares.values()):
            columns |= shares
    return columns, used


def _require_proportions(matrix: Matrix, values: np.ndarray, catch: Matrix) -> None:
    if (above := np.flatnonzero((values > 1).any(axis=1))).size:
        problem = f"{values[above[0]].max():g} is above 1. Give a proportion."
        matrix.fail(catch.years[above[0]], problem)


def _filled(
    matrix: Matrix, catch: Matrix, notes: list[str], *, zero_is_gap: bool = False
) -> np.ndarray:
    """Values in the catch's years and ages. A gap takes the same age's nearest year."""
    values = matrix.over(catch.years, catch.ages)
    if zero_is_gap:  # such as the weight of an age in a year when none was caught
        values[(values == 0) & (values > 0).any(axis=0)] = np.nan
    gaps = np.isnan(values)
    for column in np.flatnonzero(gaps.any(axis=0)):
        known = np.flatnonzero(~gaps[:, column])
        if not known.size:
            matrix.fail(catch.years.start, f"age {catch.ages[column]} has no value in any year.")
        nearest = np.abs(np.arange(len(values))[:, None] - known).argmin(axis=1)
        values[:, column] = values[known[nearest], column]
    if gaps.any():
        notes.append(
            f"{matrix.path}: {gaps.sum()} value(s) at ages "
            f"{spans(np.array(catch.ages)[gaps.any(axis=0)])} are missing"
            f"{' or 0' * zero_is_gap}, and were taken from the nearest year."
        )
    return values


def _unit(
    found: Matrices, catch: Matrix, kg: np.ndarray, options: Mapping[str, Any], notes: list[str]
) -> tuple[units.Unit, list[Matrix]]:
    """The unit of the catch numbers, and the files that bore on it."""
    checks, totals = [], None
    for matrix in (found.get("catch weights") or found.get("landings weights", []))[:1]:
        given = matrix.over(catch.years, catch.ages)
        given = units.in_kg(matrix.path, matrix.title, given, options, notes)
        both = (given > 0) & (kg > 0)
        if both.any() and not 0.03 < (ratio := np.median(given[both] / kg[both])) < 30:
            raise InputError(
                f"{matrix.path}: the {matrix.holds} are {ratio:.3g} times the stock weights in "
                f"{found['stock weights'][0].path.name}. Give both in one unit."
            )
        kg = np.where(given > 0, given, kg)
        checks.append(matrix)
    products = (catch.values * kg).sum(axis=1)
    for matrix in found.get("total catch", []) + found.get("total landings", []):
        given = _yearly(matrix, catch.years)
        if (both := (given > 0) & (products > 0)).any() and np.nanmax(given) > 1:
            ratio = float(np.median(given[both] / products[both]))
            totals = units.Totals(matrix.path, matrix.title, ratio)
            checks.append(matrix)
            break
    unit = units.unit_of_numbers(
        catch.path, catch.values, kg, options, usual="thousands", title=catch.title, totals=totals
    )
    return unit, checks


def _yearly(matrix: Matrix, years: range) -> np.ndarray:
    """A file's totals in some years; NaN if it holds anything else."""
    values, count = matrix.values, len(matrix.years)
    # FLR fills a matrix of years by ages with the totals, over and over.
    repeats = values.reshape(-1, count) if len(values) == count else np.full((1, count), np.nan)
    if not np.array_equal(repeats, np.broadcast_to(repeats[0], repeats.shape), equal_nan=True):
        is_level = (values == values[:, :1]).all()
        repeats = values.T if is_level else np.full((1, count), np.nan)
    by_year = dict(zip(matrix.years, repeats[0], strict=True))
    return np.array([by_year.get(year, np.nan) for year in years])
