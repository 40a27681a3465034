"""From a model's settings to the arrays of a stock."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from operating_models.age_structured.equilibrium import Recruitment, unfished, with_f_weights
from operating_models.age_structured.gear import Gear
from operating_models.age_structured.sampling import SamplingScheme
from operating_models.age_structured.schedules import Schedules
from operating_models.age_structured.sources import Gap, Sources
from operating_models.age_structured.stock import AgeStructuredStock
from operating_models.observations import Fleet

if TYPE_CHECKING:
    from operating_models.age_structured.model import AgeStructured

NO_GAP = (np.inf, np.inf)


def fleets(model: "AgeStructured") -> list[tuple[Fleet, Gear]]:
    """Every fleet, area by area. A gear that works in several has the area's number added."""
    split = model.areas > 1
    return [
        (gear.fleet(f"{name}_{area}" if split and gear.area is None else name, area), gear)
        for area in range(model.areas)
        for name, gear in model.fleets.items()
        if gear.area in (None, area)
    ]


def pattern(model: "AgeStructured") -> Float[Array, "year season fleet"]:
    """Relative F through the history, before noise."""
    size = (model.history_years, model.seasons)
    return jnp.stack([gear.pattern(model.effort, *size) for _, gear in fleets(model)], -1)


def stock(model: "AgeStructured") -> AgeStructuredStock:
    """The dynamics, with a `recent` F of zero until a history has been run."""
    arrays = schedules(model)
    no_f = jnp.zeros((model.seasons, len(fleets(model))))
    spr0 = unfished(arrays.in_year(0), model.seasons).ssb
    recruitment = Recruitment(
        r0=model.ssb0 / spr0,
        ssb0=model.ssb0,
        steepness=model.steepness,
        sigma=model.sigma_r,
        rho=model.rho_r,
        curve=model.recruitment,
        unbiased=model.unbiased,
    )
    sampling = SamplingScheme(
        fleets=tuple(fleet for fleet, _ in fleets(model)),
        q=no_f[0],
        sources=_sources(model),
        catchability=model.catchability,
        spr0=spr0,
        first_year=model.years[0],
        stocks=("simulated",),
    )
    return AgeStructuredStock(
        arrays, recruitment, sampling, no_f, model.history_years, model.trials, model.max_f
    ).with_relative_indices()


def schedules(model: "AgeStructured") -> Schedules:
    """Fish grow within the year. Rates and catch weights are those of the middle of a season."""
    recruitments = len(model.recruitment_seasons)
    ages = np.arange(model.max_age * recruitments + 1.0) / recruitments
    since_recruitment = np.arange(model.seasons) % (model.seasons // recruitments) / model.seasons
    start = jnp.asarray(ages[None, :] + since_recruitment[:, None])
    middle = start + 0.5 / model.seasons
    weight = model.growth.weight(start)
    m = model.m_multiplier * model.mortality.at(middle, model.growth)
    by_fleet = [gear.selectivity(middle, model.years) for _, gear in fleets(model)]
    shares = _area_shares(model)
    arrays = Schedules(
        m=m[None, :, None],
        weight=weight[None, :, None],
        fecundity=(weight[0] * model.maturity.at(start[0]))[None, None],
        selectivity=jnp.stack(jnp.broadcast_arrays(*by_fleet), 2)[:, :, :, None],
        catch_weight=model.growth.weight(middle)[None, :, None, None],
        shares=jnp.outer(_relative(model.recruitment_seasons), shares)
        if recruitments > 1
        else shares,
        recruitments=recruitments,
    )
    if model.areas == 1:
        return arrays
    staying = jnp.exp(-model.mixing / model.seasons)
    movement = (staying * jnp.eye(model.areas) + (1 - staying) * shares[None, :])[None, :, :, None]
    for migration in model.migrations.values():
        movement = migration.after(movement, start)
    arrays = dataclasses.replace(
        arrays,
        movement=movement[:, :, :, None],
        fleet_regions=tuple(fleet.area for fleet, _ in fleets(model)),
    )
    return with_f_weights(arrays, model.seasons) if model.migrations else arrays


def _area_shares(model: "AgeStructured") -> Float[Array, " area"]:
    if model.areas == 1:
        return jnp.ones(1)
    if model.area_shares is not None:
        return _relative(model.area_shares)
    elsewhere = (1 - model.local_share) / (model.areas - 1)
    return jnp.where(np.arange(model.areas) == 0, model.local_share, elsewhere)


def _relative(values: tuple[float, ...]) -> Array:
    return jnp.array(values, float) / sum(values)


def _sources(model: "AgeStructured") -> Sources:
    """The model's errors, with the fleets' own values in place."""

    def by_fleet(field: str, default: Any) -> Array:
        values = (getattr(gear, field) for _, gear in fleets(model))
        return jnp.array([default if value is None else value for value in values], float).T

    def gaps(field: str, default: Gap) -> Any:
        return by_fleet(field, NO_GAP if default is None else default)

    index, ages = model.observe.index, model.observe.ages
    index_changes = {"cv": by_fleet("index_cv", index.cv), "gap": gaps("index_gap", index.gap)}
    ages_changes = {
        "sample_size": by_fleet("sample_size", ages.sample_size),
        "gap": gaps("ages_gap", ages.gap),
    }
    return dataclasses.replace(
        model.observe,
        index=dataclasses.replace(index, **index_changes),
        ages=dataclasses.replace(ages, **ages_changes),
    )
