"""What the catches and indices themselves say against a fit of a model with one biomass."""

from collections.abc import Iterator, Mapping

import numpy as np

from estimators.indices import RECENT_YEARS, Indices, is_number, total_catch
from estimators.inference.uncertainty import Estimate
from operating_models.observations import Observations

FIRST_YEARS = 3
LARGE_FIRST_CATCH = 0.3  # of the largest catch
NEARLY_UNFISHED = 0.95
LEAST_HARVEST_RATE = 0.01  # a stock never fished harder than this shows nothing of its size


def data_cautions(
    observations: Observations,
    indices: Indices,
    estimates: Mapping[str, Estimate],
    initial_depletion: object,
    resume_indices: bool,
) -> list[str]:
    """`initial_depletion` and `resume_indices` are the estimator's settings."""
    catch = np.asarray(total_catch(observations))[np.asarray(observations.in_record)]
    return [
        *_large_first_catches(observations, catch, estimates, initial_depletion),
        *_ended_indices(observations, indices, resume_indices),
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


def _ended_indices(observations: Observations, indices: Indices, resumed: bool) -> Iterator[str]:
    seen, last = np.asarray(indices.seen), observations.years[int(observations.last)]
    ends = [observations.first_year + max(np.flatnonzero(years), default=0) for years in seen.T]
    ended = np.asarray(indices.have_ended(total_catch(observations)))
    if not ended.any():
        if max(ends) <= last - RECENT_YEARS:
            yield (
                f"There is no index after {max(ends)}, while the fishery was closed. Biomass "
                f"from then to {last} is projected by the model, and not seen in the data."
            )
        return
    future = (
        "An operating model conditioned on this fit resumes {}, as estimator.resume_indices asks."
        if resumed
        else "An operating model conditioned on this fit does not resume {}, unless "
        "estimator.resume_indices=true."
    ).format("it" if ended.sum() == 1 else "them")
    listed = ", ".join(
        f"{name} ended in {end}"
        for name, end, has_ended in zip(indices.names, ends, ended, strict=True)
        if has_ended
    )
    if not ended.all():
        yield f"Of the indices, {listed}. {future}"
        return
    subject = (
        f"The index ended in {ends[0]}" if indices.is_single else f"No index goes on: {listed}"
    )
    yield (
        f"{subject}, and the catches run to {last}. Biomass after {max(ends)} is projected from "
        f"the catches alone. {future}"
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
