"""A weighted grid of operating models, over any of their settings."""

import itertools
import math
from typing import Any

import equinox as eqx
import numpy as np

from estimators.estimator import Estimator
from estimators.parameters import Prior
from mse.config.building import build
from mse.config.patching import patched
from mse.truths.resolving import Truths, WeightedModel
from operating_models.errors import InputError, require_range
from operating_models.keypaths import dotted
from operating_models.stock import OperatingModel

MOST_MODELS = 10_000


class Grid(Truths):
    """Every combination of `levels`. Those that differ only in real numbers share a compilation.

    A model's weight is the product of its levels' weights, which are equal unless `weights` gives
    a list or a prior. A prior gives each level the probability of the values nearest to it.
    """

    base: OperatingModel | Truths
    levels: dict[str, Any] = eqx.field(default_factory=dict)
    weights: dict[str, Any] = eqx.field(default_factory=dict)

    def __check_init__(self) -> None:
        self.cells()

    def resolve(self, name: str, estimator: Estimator | None, data: Any) -> list[WeightedModel]:
        models = []
        for label, weight, om in self.cells():
            if isinstance(om, Truths):
                inner = om.resolve(label, estimator, data)
                models += [model._replace(weight=weight * model.weight) for model in inner]
            else:
                models.append(WeightedModel(label, weight, om))
        return models

    def cells(self) -> list[tuple[str, float, OperatingModel | Truths]]:
        """The name, weight and settings of each combination."""
        levels = self._levels()
        weights = dotted(self.weights, whole="distribution")
        for key in weights.keys() - levels.keys():
            raise InputError(f"om.weights.{key} has no levels. Set om.levels.{key}, or remove it.")
        axes = [
            list(zip(values, _shares(key, values, weights.get(key)), strict=True))
            for key, values in levels.items()
        ]
        cells = []
        for combination in itertools.product(*axes):
            changes = {key: level for key, (level, _) in zip(levels, combination, strict=True)}
            label = ", ".join(f"{key}={_shown(level)}" for key, level in changes.items())
            try:
                om = build(patched({}, changes), type(self.base), "om", self.base)
            except InputError as error:
                raise InputError(f"om.levels: at {label}, {error}") from error
            cells.append((label, math.prod(share for _, share in combination), om))
        return cells

    def _levels(self) -> dict[str, Any]:
        levels = dotted(self.levels)
        if not levels:
            raise InputError(
                "om.levels is empty. Give a list for each setting to cross, such as "
                '"om.levels.steepness=[0.7,0.8,0.9]".'
            )
        for key, values in levels.items():
            if not isinstance(values, list | tuple) or not values:
                raise InputError(f"om.levels.{key} is {values!r}; give a list, such as [0.7, 0.9].")
            if len({_shown(value) for value in values}) < len(values):
                raise InputError(f"om.levels.{key} repeats a level. Use om.weights to favour one.")
        count = math.prod(map(len, levels.values()))
        if count > MOST_MODELS:
            raise InputError(f"om.levels makes {count:,} models; the limit is {MOST_MODELS:,}.")
        return levels


def _shares(key: str, levels: Any, given: Any) -> list[float]:
    name = f"om.weights.{key}"
    weights = build(given, tuple[float, ...] | Prior | None, name)
    if weights is None:
        weights = (1.0,) * len(levels)
    elif isinstance(weights, Prior):
        weights = _nearest_mass(name, levels, weights)
    if len(weights) != len(levels):
        raise InputError(f"{name} has {len(weights)} weights; give one for each of {list(levels)}.")
    require_range(name, weights, 0)
    if not sum(weights) > 0:
        raise InputError(f"{name} is {list(weights)}; it needs at least one weight above 0.")
    return [weight / sum(weights) for weight in weights]


def _nearest_mass(name: str, levels: Any, prior: Prior) -> tuple[float, ...]:
    if not all(isinstance(level, int | float) for level in levels):
        raise InputError(f"{name} is a prior, which needs levels that are numbers. Give a list.")
    order = np.argsort(levels)
    rising = np.asarray(levels, float)[order]
    try:
        below = np.asarray(prior.numpyro().cdf((rising[1:] + rising[:-1]) / 2))
    except NotImplementedError as error:
        raise InputError(f"{name}: NumPyro has no CDF for {prior.distribution}.") from error
    if not np.isfinite(below).all():
        raise InputError(f"{name}: the levels lie outside the range of {prior.distribution}.")
    mass = np.diff(below, prepend=0.0, append=1.0)
    return tuple(mass[np.argsort(order)].tolist())


def _shown(level: Any) -> str:
    if isinstance(level, list | tuple):
        return f"[{' '.join(map(_shown, level))}]"
    if isinstance(level, float):
        return f"{level:.10g}"
    return "null" if level is None else str(level)
