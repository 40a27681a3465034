"""Every statistic: how one replicate's value is made, and the words that describe it."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, Float

from estimators.inference.status import succeeded
from mse.loop.trajectory import Series
from mse.statistics import events
from mse.statistics.settings import Period, Statistics


@dataclasses.dataclass(frozen=True)
class Definition:
    """The mean over replicates of `yearly`, aggregated over the years of `period`."""

    label: str
    text: str
    yearly: Callable[[Series, Statistics], Array]
    unit: str
    better: Literal["higher", "lower", ""] = ""
    aggregation: str = "mean over years"
    period: Period = "years"
    uses_reference_points: bool = True


def _column(name: str) -> Callable[[Series, Statistics], Array]:
    return lambda series, settings: series[name]


def _size(name: str) -> Callable[[Series, Statistics], Array]:
    return lambda series, settings: jnp.abs(series[name])


def _quadrant(name: str) -> Callable[[Series, Statistics], Array]:
    return lambda series, settings: events.quadrants(series)[name]


def _catch_changes(series: Series, settings: Statistics) -> Array:
    return events.changes(series["catch"], events.CLOSED * series["msy"])


def _advice_changes(series: Series, settings: Statistics) -> Array:
    changes = events.changes(series["relative_advice"], events.CLOSED)
    return jnp.where(series["new_advice"][1:], changes, jnp.nan)


def _failures(series: Series, settings: Statistics) -> Array:
    return jnp.where(series["assessed"], ~succeeded(series["status"]), jnp.nan)


def _without_points(*args: object, **fields: object) -> Definition:
    return Definition(*args, **fields, uses_reference_points=False)  # type: ignore[arg-type]


def _yield(label: str, period: Period) -> Definition:
    return _without_points(label, "Catch", _column("catch"), "t", "higher", period=period)


LAST, ANY, WORST = "last year", "any year", "worst year"
LOWEST, LARGEST = "percentile of replicates' minima", "largest over years"
BY_CYCLE, BY_ASSESSMENT = "mean over changes of advice", "mean over assessments"
_P, _LOG = "probability", "log ratio"
_GREEN, _BELOW = "SSB >= SSBMSY and F <= FMSY", "SSB below {limit}"
_STATUS = "ln(estimated B/BMSY over true SSB/SSBMSY)"
_BIOMASS = "ln(estimated over true biomass)"

# fmt: off
DEFINITIONS = {
    "pgk": Definition("PGK", _GREEN, _quadrant("green"), _P, "higher"),
    "pgk_last": Definition("PGK, last year", _GREEN, _quadrant("green"), _P, "higher", LAST),
    "p_yellow": Definition("Overfished only", "SSB < SSBMSY and F <= FMSY", _quadrant("yellow"), _P, "lower"),
    "p_orange": Definition("Overfishing only", "SSB >= SSBMSY and F > FMSY", _quadrant("orange"), _P, "lower"),
    "p_red": Definition("Red quadrant", "SSB < SSBMSY and F > FMSY", _quadrant("red"), _P, "lower"),
    "risk": Definition("Limit risk", _BELOW, events.below_limit, _P, "lower"),
    "risk_any": Definition("Limit risk, any year", _BELOW, events.limit_margin, _P, "lower", ANY),
    "risk_worst": Definition("Limit risk, worst year", _BELOW, events.below_limit, _P, "lower", WORST),
    "lowest_depletion": Definition("Lowest depletion", "SSB/SSB0, percentile {percentile}", _column("depletion"), "ratio", "higher", LOWEST),
    "ssb_ssbmsy": Definition("SSB/SSBMSY", "SSB/SSBMSY", _column("ssb_ssbmsy"), "ratio", "higher"),
    "ssb_ssbmsy_last": Definition("SSB/SSBMSY, last year", "SSB/SSBMSY", _column("ssb_ssbmsy"), "ratio", "higher", LAST),
    "f_fmsy": Definition("F/FMSY", "F/FMSY", _column("f_fmsy"), "ratio", "lower"),
    "f_fmsy_last": Definition("F/FMSY, last year", "F/FMSY", _column("f_fmsy"), "ratio", "lower", LAST),
    "catch": _yield("Catch", "years"),
    "catch_short": _yield("Catch, short term", "short"),
    "catch_medium": _yield("Catch, medium term", "medium"),
    "catch_long": _yield("Catch, long term", "long"),
    "catch_change": _without_points("Change in catch", "Absolute relative change in catch between years", _catch_changes, "ratio", "lower"),
    "tac_change": _without_points("Change in advice", "Absolute relative change in the TAC or effort between cycles", _advice_changes, "ratio", "lower", BY_CYCLE),
    "largest_change": _without_points("Largest change", "Absolute relative change in the TAC or effort between cycles", _advice_changes, "ratio", "lower", LARGEST),
    "closed": _without_points("Years closed", "Advice below 1% of the recent catch or effort", lambda series, _: series["relative_advice"] < events.CLOSED, _P, "lower"),
    "shortfall": _without_points("TAC not taken", "Catch more than 1% short of the implemented TAC", _column("shortfall"), _P, "lower"),
    "status_bias": _without_points("Bias in B/BMSY", _STATUS, _column("status_error"), _LOG, "", BY_ASSESSMENT),
    "status_error": _without_points("Error in B/BMSY", "Absolute " + _STATUS, _size("status_error"), _LOG, "lower", BY_ASSESSMENT),
    "biomass_bias": _without_points("Bias in biomass", _BIOMASS, _column("biomass_error"), _LOG, "", BY_ASSESSMENT),
    "biomass_error": _without_points("Error in biomass", "Absolute " + _BIOMASS, _size("biomass_error"), _LOG, "lower", BY_ASSESSMENT),
    "failed": _without_points("Failed assessments", "The fallback was used", _failures, _P, "lower", BY_ASSESSMENT),
}
# fmt: on
NAMES = tuple(DEFINITIONS)
HEADLINE = (
    "pgk",
    "risk",
    "ssb_ssbmsy",
    "catch",
    "tac_change",
    "status_bias",
    "status_error",
    "failed",
)


def replicate_values(series: Series, settings: Statistics) -> Float[Array, " statistic"]:
    """One replicate's value of each statistic, in the order of `NAMES`.

    The worst year and the percentile depend on the other replicates. Until those are known, the
    first has the share of years and the second the replicate's minimum.
    """
    values = []
    for definition in DEFINITIONS.values():
        period = settings.period(definition.period, series["ssb"].size)
        within = {name: column[period] for name, column in series.items()}
        yearly = jnp.asarray(definition.yearly(within, settings), float)
        values.append(_aggregate(yearly, definition.aggregation))
    return jnp.stack(values)


def _aggregate(yearly: Array, aggregation: str) -> Array:
    if not yearly.size:
        return jnp.full((), jnp.nan)
    if aggregation == LAST:
        return yearly[-1]
    if aggregation == ANY:
        return 1 - events.passes(yearly.min())
    if aggregation == LOWEST:
        return yearly.min()
    if aggregation == LARGEST:
        return jnp.nanmax(yearly)
    return jnp.nanmean(yearly) if aggregation in (BY_CYCLE, BY_ASSESSMENT) else yearly.mean()


def described(name: str, settings: Statistics, years: range) -> dict[str, str]:
    """The columns of the summary that say which definition a value follows."""
    definition = DEFINITIONS[name]
    within = years[settings.period(definition.period, len(years))]
    if definition.aggregation == LAST:
        within = within[-1:]
    limit = f"{settings.limit_share:g} {'SSBMSY' if settings.limit_of == 'ssb_msy' else 'SSB0'}"
    return {
        "label": definition.label,
        "unit": definition.unit,
        "better": definition.better,
        "years": f"{within[0]}-{within[-1]}" if len(within) > 1 else str(within[0]),
        "aggregation": definition.aggregation,
        "reference_points": settings.reference_points if definition.uses_reference_points else "",
        "definition": definition.text.format(
            limit=limit, percentile=f"{100 * settings.percentile:g}"
        ),
    }
