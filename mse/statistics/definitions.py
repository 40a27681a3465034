"""Every statistic: how one replicate's value is made, and the words that describe it."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.inference.status import succeeded
from mse.statistics import events
from mse.statistics.series import Series
from mse.statistics.settings import Period, Statistics
from operating_models.equations.solving import largest

MEAN, LAST, ANY, WORST = "mean over years", "last year", "any year", "worst year"
LOWEST, LARGEST = "percentile of replicates' minima", "largest over years"
BY_CYCLE, BY_ASSESSMENT = "mean over cycles", "mean over assessments"


class Measure(NamedTuple):
    """A value for each year."""

    text: str
    unit: str
    better: Literal["higher", "lower", ""]
    yearly: Callable[[Series, Statistics], Array]
    uses_reference_points: bool = False
    is_change: bool = False  # from the year before, so a period's first year has none


class Definition(NamedTuple):
    """The mean over replicates of a measure, aggregated over a period's years."""

    label: str
    measure: Measure
    aggregation: str = MEAN
    period: Period = "years"


def _quadrant(name: str, text: str) -> Measure:
    better: Literal["higher", "lower"] = "higher" if name == "green" else "lower"
    return Measure(text, "probability", better, lambda x, _: events.quadrants(x)[name], True)


def _ratio(name: str, text: str, better: Literal["higher", "lower"]) -> Measure:
    return Measure(text, "ratio", better, lambda x, _: x[name], True)


def _share(text: str, event: Callable[[Series], Array]) -> Measure:
    return Measure(text, "probability", "lower", lambda x, _: event(x))


def _bias(name: str, text: str) -> Measure:
    return Measure(f"ln({text})", "log ratio", "", lambda x, _: x[name])


def _error(name: str, text: str) -> Measure:
    return Measure(f"|ln({text})|", "log ratio", "lower", lambda x, _: jnp.abs(x[name]))


def _change(of: str, yearly: Callable[[Series, Statistics], Array]) -> Measure:
    return Measure(f"Absolute relative change in {of}", "ratio", "lower", yearly, is_change=True)


def _catch_changes(series: Series, _: Statistics) -> Array:
    return events.changes(series["catch"], events.CLOSED * series["msy"])


def _advice_changes(series: Series, _: Statistics) -> Array:
    changes = events.changes(series["relative_advice"], events.CLOSED)
    return jnp.where(series["new_advice"], changes, jnp.nan)


_GREEN = _quadrant("green", "SSB >= SSBMSY and F <= FMSY")
_BELOW = Measure("SSB below {limit}", "probability", "lower", events.below_limit, True)
_DEPLETION = _ratio("depletion", "SSB/SSB0, percentile {percentile}", "higher")
_SSB, _F = _ratio("ssb_ssbmsy", "SSB/SSBMSY", "higher"), _ratio("f_fmsy", "F/FMSY", "lower")
_AT_TARGET = Measure("SSB at or above {target}", "probability", "higher", events.at_target, True)
_DYNAMIC = Measure("SSB over {ssb_f0}", "ratio", "higher", lambda x, _: x["dynamic_depletion"])
_CATCH = Measure("Catch", "t", "higher", lambda x, _: x["catch"])
_ADVICE_CHANGE = _change("the TAC or effort", _advice_changes)
_CLOSED = _share(
    "Advice below 1% of the recent catch or effort", lambda x: x["relative_advice"] < events.CLOSED
)
_SHORTFALL = _share("Catch over 1% short of the implemented TAC", lambda x: x["shortfall"])
_AT_MAX_F = _share("F at the highest that the operating model allows", lambda x: x["at_max_f"])
_FAILED = _share(
    "The fallback was used", lambda x: jnp.where(x["assessed"], ~succeeded(x["status"]), jnp.nan)
)
_STATUS = "status_error", "estimated B/BMSY over true SSB/SSBMSY"
_BIOMASS = "biomass_error", "the estimator's own measure of biomass over true total biomass"
_EXPLOITABLE = "exploitable_error", "the estimator's biomass over true exploitable biomass"

DEFINITIONS = {
    "pgk": Definition("PGK", _GREEN),
    "pgk_last": Definition("PGK, last year", _GREEN, LAST),
    "p_yellow": Definition("Overfished only", _quadrant("yellow", "SSB < SSBMSY and F <= FMSY")),
    "p_orange": Definition("Overfishing only", _quadrant("orange", "SSB >= SSBMSY and F > FMSY")),
    "p_red": Definition("Red quadrant", _quadrant("red", "SSB < SSBMSY and F > FMSY")),
    "risk": Definition("Limit risk", _BELOW),
    "risk_any": Definition(
        "Limit risk, any year", _BELOW._replace(yearly=events.limit_margin), ANY
    ),
    "risk_worst": Definition("Limit risk, worst year", _BELOW, WORST),
    "lowest_depletion": Definition("Lowest depletion", _DEPLETION, LOWEST),
    "ssb_ssbmsy": Definition("SSB/SSBMSY", _SSB),
    "ssb_ssbmsy_last": Definition("SSB/SSBMSY, last year", _SSB, LAST),
    "f_fmsy": Definition("F/FMSY", _F),
    "f_fmsy_last": Definition("F/FMSY, last year", _F, LAST),
    "catch": Definition("Catch", _CATCH),
    "catch_short": Definition("Catch, short term", _CATCH, period="short"),
    "catch_medium": Definition("Catch, medium term", _CATCH, period="medium"),
    "catch_long": Definition("Catch, long term", _CATCH, period="long"),
    "catch_change": Definition("Change in catch", _change("catch", _catch_changes)),
    "tac_change": Definition("Change in advice", _ADVICE_CHANGE, BY_CYCLE),
    "largest_change": Definition("Largest change", _ADVICE_CHANGE, LARGEST),
    "closed": Definition("Years closed", _CLOSED),
    "shortfall": Definition("TAC not taken", _SHORTFALL),
    "status_bias": Definition("Bias in B/BMSY", _bias(*_STATUS), BY_ASSESSMENT),
    "status_error": Definition("Error in B/BMSY", _error(*_STATUS), BY_ASSESSMENT),
    "biomass_bias": Definition("Bias in biomass", _bias(*_BIOMASS), BY_ASSESSMENT),
    "biomass_error": Definition("Error in biomass", _error(*_BIOMASS), BY_ASSESSMENT),
    "failed": Definition("Failed assessments", _FAILED, BY_ASSESSMENT),
    "at_max_f": Definition("At the highest F", _AT_MAX_F),
    "p_target": Definition("At or above the target", _AT_TARGET),
    "p_target_last": Definition("At or above the target, last year", _AT_TARGET, LAST),
    "dynamic_depletion": Definition("SSB/SSB(F=0)", _DYNAMIC),
    "dynamic_depletion_last": Definition("SSB/SSB(F=0), last year", _DYNAMIC, LAST),
    "exploitable_bias": Definition(
        "Bias against exploitable biomass", _bias(*_EXPLOITABLE), BY_ASSESSMENT
    ),
}
NAMES = tuple(DEFINITIONS)
HEADLINE = ("pgk", "risk", "catch", "tac_change", "status_bias", "status_error", "failed")


def headline(settings: Statistics) -> list[str]:
    """The statistics that a report opens with, which follow the reference points chosen."""
    has_target = settings.target is not None or settings.target_reference != "ssb_msy"
    uses_ssb_f0 = "ssb_f0" in (settings.limit_of, settings.target_of)
    return [*["dynamic_depletion"] * uses_ssb_f0, *["p_target"] * has_target, *HEADLINE]


def replicate_values(series: Series, settings: Statistics) -> Float[Array, " statistic"]:
    """One replicate's value of each statistic, in the order of `NAMES`.

    The worst year and the percentile depend on the other replicates. Until those are known, the
    first has the share of years and the second the replicate's minimum. Statistics of one kind are
    reduced as one matrix, which compiles in a fraction of the time.
    """

    def among(*aggregations: str) -> list[str]:
        return [name for name in NAMES if DEFINITIONS[name].aggregation in aggregations]

    def matrix(names: list[str]) -> tuple[Float[Array, "statistic year"], Any]:
        """Each year's value, and whether it counts."""
        horizon, chosen = series["ssb"].size, [DEFINITIONS[name] for name in names]
        yearly = jnp.stack([each.measure.yearly(series, settings) for each in chosen], dtype=float)
        within = np.array([np.isin(range(horizon), _years(d, settings, horizon)) for d in chosen])
        has_gaps = np.isin(names, among(BY_CYCLE, BY_ASSESSMENT, LARGEST))[:, None]
        return yearly, (within & ~(has_gaps & jnp.isnan(yearly)) if has_gaps.any() else within)

    def means(names: list[str]) -> Array:
        yearly, counted = matrix(names)
        return jnp.sum(jnp.where(counted, yearly, 0.0), axis=1) / counted.sum(axis=1)

    def extremes(names: list[str]) -> Array:
        (yearly, counted), sign = matrix(names), np.where(np.isin(names, among(LARGEST)), -1.0, 1.0)
        extreme = -largest(jnp.where(counted, -yearly * sign[:, None], -jnp.inf)) * sign
        extreme = jnp.where(np.isin(names, among(ANY)), 1 - events.passes(extreme), extreme)
        return jnp.where(counted.any(axis=1), extreme, jnp.nan)

    whole, with_gaps = among(MEAN, LAST, WORST), among(BY_CYCLE, BY_ASSESSMENT)
    extreme = among(ANY, LOWEST, LARGEST)
    values = jnp.concatenate([means(whole), means(with_gaps), extremes(extreme)])
    return values[np.array([[*whole, *with_gaps, *extreme].index(name) for name in NAMES])]


def described(name: str, settings: Statistics, years: range) -> dict[str, str]:
    """The columns of the summary that say which definition a value follows."""
    label, measure, aggregation, period = DEFINITIONS[name]
    within = years[settings.period(period, len(years))][-1 if aggregation == LAST else 0 :]
    return {
        "label": label,
        "unit": measure.unit,
        "better": measure.better,
        "years": f"{within[0]}-{within[-1]}" if len(within) > 1 else str(within[0]),
        "aggregation": aggregation,
        "reference_points": settings.reference_points if measure.uses_reference_points else "",
        "definition": measure.text.format(**settings.words()),
    }


def _years(definition: Definition, settings: Statistics, horizon: int) -> range:
    years = range(horizon)[settings.period(definition.period, horizon)]
    return years[-1:] if definition.aggregation == LAST else years[definition.measure.is_change :]
