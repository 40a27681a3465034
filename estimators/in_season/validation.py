"""Cross-validation: each assessed year in turn is treated as the year in progress."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

WEEKS_SHOWN = (13.0, 26.0, 52.0)
ENOUGH_YEARS = 8  # before the first step ahead; half the record, if that is less


class Fold(NamedTuple):
    """One year to estimate, and the years that may be used for it."""

    scheme: str
    year: int  # its position
    kept: Bool[np.ndarray, " year"]
    neighbours: list[int]  # the nearest kept year on each side that has one

    def naive(self, biomass: Float[np.ndarray | Array, " year"]) -> Float[np.ndarray | Array, ""]:
        """The forecast that needs no catch rates: the mean of the neighbouring years."""
        return biomass[np.array(self.neighbours)].mean()


def folds(assessed: Bool[np.ndarray, " year"], has_cpue: Bool[np.ndarray, " year"]) -> list[Fold]:
    """The folds of all three schemes.

    `two_sided` keeps all other years and `one_sided` the longer side, as in the paper.
    `one_step_ahead` keeps only the years before, as in use.
    """
    return sorted(_folds(assessed, has_cpue), key=lambda fold: fold.scheme, reverse=True)


def _folds(assessed: np.ndarray, has_cpue: np.ndarray) -> Iterator[Fold]:
    years, position = np.flatnonzero(assessed), np.arange(len(assessed))
    half = len(years) // 2
    for rank, year in enumerate(years.tolist()):
        if not has_cpue[year] or len(years) < 2:
            continue
        before, after = years[:rank][-1:].tolist(), years[rank + 1 :][:1].tolist()
        past = (assessed & (position <= year), before)
        future = (assessed & (position >= year), after)
        yield Fold("two_sided", year, assessed, before + after)
        yield Fold("one_sided", year, *(future if rank < half else past))
        if rank >= min(half, ENOUGH_YEARS):
            yield Fold("one_step_ahead", year, *past)
