"""Which selectivities are parameters: all that is known of the model's shape before any data.

Each fleet has one or more blocks of years. In each, the fleet's oldest age (or all ages from
`flat_from`) has selectivity 1, and every younger age in its range has a parameter.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sized
from typing import NamedTuple

import numpy as np

from operating_models.errors import InputError
from operating_models.observations import Fleet


class Cells(NamedTuple):
    """Where each selectivity parameter applies, as positions on each axis."""

    block: np.ndarray
    fleet: np.ndarray
    age: np.ndarray


@dataclasses.dataclass(frozen=True)
class SelectivityLayout:
    """The fleets, with the blocks of all of them laid end to end on one `block` axis."""

    fleets: tuple[Fleet, ...]
    ages: range
    n_blocks: tuple[int, ...]
    flat_from: tuple[int, ...]  # the age from which a fleet has no parameters

    @functools.cached_property
    def covers(self) -> np.ndarray:
        """Whether each fleet can take each age."""
        ranges = [age_range(fleet, self.ages) for fleet in self.fleets]
        return np.array([[age in taken for age in self.ages] for taken in ranges])

    @functools.cached_property
    def fishing(self) -> np.ndarray:
        """Positions of the fleets that are not surveys."""
        return np.flatnonzero([fleet.catch_unit is not None for fleet in self.fleets])

    @functools.cached_property
    def fleet_of_block(self) -> np.ndarray:
        """The position of each block's fleet."""
        return np.repeat(np.arange(len(self.fleets)), self.n_blocks)

    @functools.cached_property
    def first_block(self) -> np.ndarray:
        """The position of each fleet's first block."""
        return np.cumsum((0, *self.n_blocks[:-1]))

    @functools.cached_property
    def cells(self) -> Cells:
        """The selectivity parameters, block by block and from young to old."""
        is_younger = np.array(self.ages)[None, :] < np.array(self.flat_from)[:, None]
        block, age = np.nonzero((self.covers & is_younger)[self.fleet_of_block])
        return Cells(block, self.fleet_of_block[block], age)

    @functools.cached_property
    def parameter_at(self) -> np.ndarray:
        """The parameter of each block and age. One past the last stands for none."""
        count = len(self.cells.age)
        positions = np.full((len(self.fleet_of_block), len(self.ages)), count)
        positions[self.cells.block, self.cells.age] = np.arange(count)
        return positions


def age_range(fleet: Fleet, ages: range) -> range:
    """The ages that a fleet can take."""
    youngest = ages[0] if fleet.min_age is None else max(fleet.min_age, ages[0])
    oldest = ages[-1] if fleet.max_age is None else min(fleet.max_age, ages[-1])
    return range(youngest, oldest + 1)


def lay_out(
    fleets: tuple[Fleet, ...],
    ages: range,
    blocks: Mapping[str, Sized],
    flat_from: Mapping[str, int],
    assumed: Mapping[str, Sized],
) -> SelectivityLayout:
    """The fleets' own layout, changed by the estimator's settings for the fleets that they name."""
    names = [fleet.name for fleet in fleets]
    for key, setting in ("blocks", blocks), ("flat_from", flat_from), ("selectivity", assumed):
        for name in setting:
            if name not in names:
                raise InputError(
                    f"estimator.{key} names the fleet {name!r}. The fleets are: {', '.join(names)}."
                )
    counts, flats = [], []
    for fleet in fleets:
        name, taken = fleet.name, age_range(fleet, ages)
        span = f"that fleet's ages run from {taken.start} to {taken.stop - 1}"
        if name in flat_from and flat_from[name] not in taken:
            raise InputError(f"estimator.flat_from.{name} is {flat_from[name]}, but {span}.")
        if name in assumed and len(assumed[name]) != len(taken):
            raise InputError(
                f"estimator.selectivity.{name} has {len(assumed[name])} values, but {span}. "
                "Give one for each age."
            )
        flat = flat_from.get(name, taken[-1] if fleet.flat_from is None else fleet.flat_from)
        flats.append(taken[0] if name in assumed else min(flat, taken[-1]))
        counts.append(1 + len(blocks.get(name, fleet.blocks)))
    return SelectivityLayout(fleets, ages, tuple(counts), tuple(flats))
