"""The control file of a VPA-2BOX run, which names its files, and M from its parameter file."""

import re
from pathlib import Path

import numpy as np

from mse.tables.native.lines import Lines, leading_numbers

HIGHEST_M = 5.0


def named_files(lines: Lines) -> list[str]:
    """The data file and parameter file that a control file names; none if it is not one."""
    quoted = [re.match(r"""['"]\s*(.*?)\s*['"]""", lines.coming(ahead)) for ahead in range(6)]
    if not all(quoted) or any(re.match(r'"[^"]*"\s*[,;"\d]', lines.coming(n)) for n in range(6)):
        return []  # the second form is a row of a table
    return [match[1].replace("\\", "/").rpartition("/")[2] for match in quoted[1:3] if match]


def is_parameter_file(lines: Lines) -> bool:
    """Whether a file opens with a lower bound, a best estimate, an upper bound and a method."""
    rows = [_specification(lines.coming(ahead))[1] for ahead in range(3)]
    is_marked = any("PARAMETER" in text.upper() for text in lines.comments.values()) or any(
        lines.coming(ahead).startswith("$") for ahead in range(len(lines))
    )
    return is_marked and all(len(row) > 3 and row[0] <= row[2] for row in rows)


def natural_mortality(path: Path, years: range, ages: range, notes: list[str]) -> np.ndarray:
    """M follows a terminal F for each age but the last, and an F ratio for each year."""
    lines = Lines(path, notes)
    before = len(ages) - 1 + len(years)
    expected = f"{len(ages) - 1} terminal F's and {len(years)} F ratios"
    mismatch = f"the rows before M are not the {expected} that the data file calls for."
    headings = [
        number
        for number, text in lines.comments.items()
        if re.match(r"\W*NATURAL MORTALITY", text, re.I)
    ]
    values: list[float] = []
    methods: list[float] = []
    while len(values) < before + len(ages):
        count = len(values)
        lines.section_name = "the natural mortality" if count >= before else "the F parameters"
        repeats, numbers = _specification(lines.take("the natural mortality at each age"))
        if len(numbers) < 4 or not 0 < repeats <= before + len(ages):
            lines.fail("expected a lower bound, a best estimate, an upper bound and a method.")
        is_under_heading = bool(headings) and lines.number > headings[-1]
        if count < before < count + repeats or (headings and is_under_heading != (count >= before)):
            lines.fail(mismatch)
        value = _linked(numbers[3], values, methods) if numbers[3] < 0 else numbers[1]
        if count >= before and not 0 < value <= HIGHEST_M:
            lines.fail(f"{value:g} is no natural mortality. Perhaps {mismatch}")
        values += [value] * repeats
        methods += [numbers[3]] * repeats
    m = np.array(values[before : before + len(ages)])
    notes.append(f"{path} gave M at age, held fixed: {', '.join(f'{value:g}' for value in m)}.")
    if max(methods[before : before + len(ages)]) > 0:
        notes.append(f"{path}: the VPA estimates M, so those are only its starting values.")
    return m


def _specification(text: str) -> tuple[int, list[float]]:
    """`$ n` before a row repeats it."""
    numbers = leading_numbers(text.lstrip("$ \t"))
    is_repeated = text.startswith("$") and numbers and np.isfinite(numbers[0])
    return (int(numbers[0]), numbers[1:]) if is_repeated else (1, numbers)


def _linked(method: float, values: list[float], methods: list[float]) -> float:
    """A method of -n copies parameter n, and -0.1 the last one that is estimated."""
    estimated = [place for place, one in enumerate(methods) if one > 0]
    place = int(-method) - 1 if method <= -1 else max(estimated, default=len(values))
    return values[place] if place < len(values) else np.nan
