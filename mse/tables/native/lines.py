"""The free-format text that Fortran assessment programs read."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import numpy as np

from mse.tables.grids import decode, read_bytes
from operating_models.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([de][+-]?\d{1,2})?", re.I | re.ASCII)


class Lines:
    """A file's lines, less blank ones and comments, taken in turn."""

    def __init__(self, path: Path, notes: list[str], *, titled: bool = False) -> None:
        self.path = path
        self.number = 0  # of the line last taken
        self.text = ""
        numbered = list(enumerate(decode(path, read_bytes(path), notes).split("\n"), 1))
        self._left = [
            (number, line.strip())
            for number, line in reversed(numbered[titled:])
            if line.strip(" \t,") and not line.lstrip().startswith("#")
        ]

    def __bool__(self) -> bool:
        return bool(self._left)

    def peek(self, ahead: int = 0) -> list[float]:
        """The numbers that a coming line begins with."""
        return leading_numbers(self._left[-1 - ahead][1]) if ahead < len(self._left) else []

    def take(self, what: str) -> str:
        """The next line."""
        if not self._left:
            self.fail(f"the file ends here, before {what}.")
        self.number, self.text = self._left.pop()
        return self.text

    def numbers(self, count: int, what: str, *, exact: bool = False) -> np.ndarray:
        """The first numbers of the next line. With `exact`, there may be no more."""
        found = leading_numbers(self.take(what))
        if len(found) < count or (exact and len(found) > count):
            self.fail(f"expected {count} number(s), {what}, and found {len(found)}.")
        return np.array(found[:count])

    def span(self, what: str) -> range:
        """A line that gives a first and a last value."""
        first, last = self.numbers(2, f"the first and last {what}")
        if first % 1 or last % 1 or not -1 <= first <= last < 3000:
            self.fail(f"{first:g} and {last:g} are not a first and a last {what}.")
        return range(int(first), int(last) + 1)

    def section(self, count: int, what: str, *, exact: bool = False) -> Iterator[np.ndarray]:
        """The rows of numbers up to a line that begins with -1."""
        while self.peek()[:1] != [-1]:
            yield self.numbers(count, what, exact=exact)
        self.take(what)

    def fail(self, problem: str) -> NoReturn:
        """Refuse the line last taken."""
        raise InputError(f"{self.path}, row {self.number}: {problem}")


def leading_numbers(line: str) -> list[float]:
    """The numbers before a line's first word. Fortran writes exponents with D as well as E."""
    numbers = []
    # With spaces between the numbers, a comma inside one is a decimal comma, and so a fault.
    for word in re.split(r",?\s+,?|,$" if re.search(r"\d\s+[\d.-]", line) else r"[\s,]+", line):
        if not _NUMBER.fullmatch(word):
            break
        numbers.append(float(word.lower().replace("d", "e")))
    return numbers
