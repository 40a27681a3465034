"""What the catches and indices themselves say against a fit of a model with one biomass."""

from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Array

from estimators.indices import Indices, is_number
from estimators.inference.uncertainty import Estimate
from operating_models.equations.ended_indices import RECENT_YEARS, have_ended
from operating_models.observations import Observations

FIRST_YEARS = 3
LARGE_FIRST_CATCH = 0.3  # of the largest catch
NEARLY_UNFISHED = 0.95
LEAST_HARVEST_RATE = 0.01  # a stock never fished harder than this shows nothing of its size


def data_cautions(
    observations: Observations,
    indices: Indices,
    totals: Array,
    estimates: Mapping[str, Estimate],
    initial_depletion: object,
    resume_indices: bool,
) -> list[str]:
    """`totals` is the `total_catch`, and the last two are the estimator's settings."""
    catch = np.asarray(totals)[np.asarray(observations.in_record)]
    return [
        *_large_first_catches(observations, catch, estimates, initial_depletion),
        *_ended_indices(observations, indices, np.asarray(totals), resume_indices),
        *_no_sign_of_fishing(catch, estimates),
    ]


def _large_first_catches(
    observations: Observations,
    catch: np.ndarray,
    estimates: Mapping[str, Estimate],
    setting: object,
) -> Iterator[str]:
    first, largest = catch[:FIRST_YEARS].mean(), catch.max()
    initial = estimates.get("initial_depletion")
    is_unfished = initial is None or initial.quantity.value >= NEARLY_UNFISHED
    if not (is_unfished and first > LARGE_FIRST_CATCH * largest):
        return
    is_fixed = is_number(setting) or isinstance(setting, str)
    remedy = (
        "Add the earlier catches, or set estimator.initial_depletion to a number or a prior."
        if is_fixed
        else "Catches and indices seldom tell the initial depletion: add the earlier catches, "
        "or compare fits with estimator.initial_depletion fixed at several values."
    )
    yield (
        f"The stock is {'taken' if is_fixed else 'estimated'} to be unfished in "
        f"{observations.first_year}, but the catches of the first {FIRST_YEARS} years are already "
        f"{first / largest:.0%} of the largest. If it was fished before, its status is likely to "
        f"be overstated. {remedy}"
    )


def _ended_indices(
    observations: Observations, indices: Indices, catch: np.ndarray, resumed: bool
) -> Iterator[str]:
    """Where some index goes on, those that ended are in the notes on the tables."""
    seen = np.asarray(indices.seen)
    # `observations.last` would be compiled again for each length of record.
    last = observations.years[max(np.flatnonzero(observations.in_record), default=0)]
    end = observations.first_year + max(np.flatnonzero(seen.any(axis=1)), default=0)
    if have_ended(seen, catch).all():
        future = "resumes it, as asked by" if resumed else "has no index in future years, unless"
        yield (
            f"The {'index' if indices.is_single else 'last index'} ended in {end}, and the catches "
            f"run to {last}. Later biomass is projected from the catches alone. An operating model "
            f"conditioned on this fit {future} estimator.resume_indices=true."
        )
    elif end <= last - RECENT_YEARS:
        yield (
            f"There is no index after {end}, while the fishery was closed. Biomass from then to "
            f"{last} is projected by the model, and not seen in the data."
        )


def _no_sign_of_fishing(catch: np.ndarray, estimates: Mapping[str, Estimate]) -> Iterator[str]:
    biomass = np.asarray(estimates["biomass"].quantity.value)[: len(catch)]
    if (heaviest := np.max(catch / biomass)) < LEAST_HARVEST_RATE:
        yield (
            f"The fitted stock is so large that no year's catch exceeds {heaviest:.1%} of it. The "
            "indices show no effect of fishing, so they cannot tell the stock's size, MSY or "
            "status. Give the unfished biomass a prior, or add an index that covers the years "
            "when catches rose."
        )
