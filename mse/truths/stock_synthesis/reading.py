"""A run as the assessment that the replay takes."""

import numpy as np

from mse.truths.imported.assessment import Assessment
from mse.truths.stock_synthesis.benchmarks import reported
from mse.truths.stock_synthesis.cautions import cautions
from mse.truths.stock_synthesis.indices import SSB
from mse.truths.stock_synthesis.recruitment import curve_cautions
from mse.truths.stock_synthesis.run import Run
from mse.truths.stock_synthesis.schedules import FutureBiology, past_and_future, yearly
from operating_models.observations import Fleet


def assessment(run: Run, future_biology: FutureBiology) -> Assessment:
    """On the calendar, with fleets in the report's order."""
    timeline, notes = run.timeline, list(run.notes)
    schedules, curve = past_and_future(run, future_biology, notes)
    if not run.published.has_benchmarks:
        notes.append("The report has no MSY, so ours could not be checked against it")

    def by_fleet(values: list[np.ndarray]) -> np.ndarray:
        return timeline.by_season(np.stack(values, -1))

    indices = [run.indices.get(fishery.fleet.number) for fishery in run.fisheries]
    pairs = list(zip(run.fisheries, indices, strict=True))
    fleets = tuple(
        Fleet(
            fishery.fleet.name,
            catch_unit="tonnes" if fishery.fishes else None,
            index_unit=index.unit if index else None,
            timing=index.timing if index else None,
            area=fishery.region,
        )
        for fishery, index in pairs
    )
    of_ssb = [bool(index) and fishery.fleet.survey_units == SSB for fishery, index in pairs]
    absent = np.full(len(timeline.years), np.nan)
    f = by_fleet([fishery.f for fishery in run.fisheries])
    return Assessment(
        program="Stock Synthesis",
        version=run.report.version,
        path=run.report.path,
        years=timeline.years,
        fleets=fleets,
        schedules=schedules,
        recruitment=yearly(run, curve),
        numbers=run.opening_numbers(),
        unfished_numbers=run.unfished_numbers(),
        recruits=timeline.by_year(run.cohorts.reshape(len(run.cohorts), -1)),
        f=f,
        ssb=timeline.by_year(run.ssb).mean(1),
        catch=by_fleet([fishery.catch for fishery in run.fisheries]),
        reported=reported(run, schedules, f),
        index=np.stack([index.values if index else absent for index in indices], 1),
        catchability=np.stack([index.catchability if index else absent for index in indices], 1),
        follows=tuple("ssb" if ssb else n for n, ssb in enumerate(of_ssb)) if any(of_ssb) else (),
        observed_catch=by_fleet([fishery.observed_catch() for fishery in run.fisheries]),
        simplifications=tuple(notes),
        cautions=(
            *timeline.cautions,
            *cautions(run.report),
            *curve_cautions(run.structure, curve),
        ),
    )
