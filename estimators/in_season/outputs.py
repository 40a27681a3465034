"""What follows from an in-season fit: the year's biomass and TAC, and the fitted values."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from estimators.estimator import Params, States
from estimators.in_season.dynamics import responses
from estimators.in_season.record import Record
from estimators.parameters import Link
from estimators.quantities import Prediction, Quantity

PARAMETERS: dict[str, tuple[Link, str]] = {
    "mu_q": ("log", "per unit of effort"),
    "sigma_q": ("log", "per unit of effort"),
    "rho_q": ("correlation", ""),
    "sigma_cpue": ("log", "t per unit of effort"),
    "delta": ("identity", ""),
    "mu_b": ("log", "t"),
    "sigma_b": ("log", "t"),
    "rho_b": ("correlation", ""),
    "growth": ("identity", "per week"),
    "survival": ("identity", "per week"),
    "recruitment": ("identity", "t per week"),
}


def quantities(
    params: Params, states: States, record: Record, harvest_rate: ArrayLike | None
) -> dict[str, Quantity]:
    """`biomass` and `tac` are NaN when every year is assessed."""
    biomass = jnp.where(jnp.any(record.is_estimated), params["biomass"], jnp.nan)
    rate = record.mean_harvest_rate() if harvest_rate is None else jnp.asarray(harvest_rate, float)

    def series(values: Array, link: Link, unit: str) -> Quantity:
        return Quantity(jnp.where(record.has_biomass, values, jnp.nan), link, ("year",), unit)

    return {
        "biomass": Quantity(biomass, unit="t"),
        "tac": Quantity(rate * biomass, unit="t"),
        "harvest_rate": Quantity(rate, "identity", unit="per year"),
        **{
            name: Quantity(params[name], link, unit=unit)
            for name, (link, unit) in PARAMETERS.items()
            if name in params
        },
        "start_biomass": series(record.biomass(params["biomass"]), "log", "t"),
        "catchability": series(catchability(params, states), "identity", "per unit of effort"),
    }


def catchability(params: Params, states: States) -> Array:
    """q by year."""
    return params["mu_q"] + params["sigma_q"] * states[:, 0]


def predictions(params: Params, states: States, record: Record) -> dict[str, Prediction]:
    """Catch rates given the year's catchability, and biomass given the year before."""
    biomass = responses(params["growth"], params["survival"], record.catch).biomass(
        record.biomass(params["biomass"]), params["recruitment"], params["delta"]
    )
    cpue = catchability(params, states)[:, None] * biomass
    centre, share = record.expected_biomass(params["biomass"], params["mu_b"], params["rho_b"])
    return {
        "cpue": Prediction(
            jnp.where(record.has_cpue, record.cpue, jnp.nan),
            jnp.where(record.has_biomass[:, None], cpue, jnp.nan),
            jnp.broadcast_to(params["sigma_cpue"], cpue.shape),
            ("year", "season"),
            "identity",
            "t per unit of effort",
        ),
        "biomass": Prediction(
            jnp.where(record.is_assessed, record.assessed, jnp.nan),
            centre,
            params["sigma_b"] * share,
            link="identity",
            unit="t",
        ),
    }


def current_biomass(params: Params, record: Record) -> Array:
    """The estimate, if it is of the record's last year; otherwise the next year's forecast."""
    latest = jnp.max(jnp.where(record.has_biomass, jnp.arange(len(record.assessed)), 0))
    years_on = jnp.where(record.is_estimated[record.last], 0, record.last + 1 - latest)
    excess = record.biomass(params["biomass"])[latest] - params["mu_b"]
    return params["mu_b"] + params["rho_b"] ** years_on * excess
