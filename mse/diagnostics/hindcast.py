"""Predict data that the fit has not seen: does the model beat repeating the last value?"""

import numpy as np
import pandas as pd

from estimators.diagnostics.refitting import Refit
from estimators.diagnostics.scores import mase
from estimators.estimator import Estimator
from estimators.parameters import LINKS, Link
from mse.diagnostics.diagnosed_fit import DiagnosedFit, yearly, years_with
from mse.diagnostics.finding import Finding, judged
from mse.diagnostics.retrospective import FEWEST_YEARS, TOO_SHORT, peel
from mse.diagnostics.settings import Diagnostics
from mse.fits.labels import axis_labels, element_names
from mse.reports.wording import listed

COLUMNS = ["series", "year", "season", "observed", "predicted", "naive"]
REMEDY = (
    "A few years make a noisy score, so first raise diagnostics.peels. If it stays above 1, the "
    "model does not foresee this series, and its projections deserve little weight."
)


def hindcast(diagnosed: DiagnosedFit, settings: Diagnostics) -> Finding:
    """The MASE of each series. The verdict is that of all together."""
    source, predictions = diagnosed.likelihood.hindcast_source, diagnosed.outcome.predictions
    withholds = type(diagnosed.likelihood).withhold is not Estimator.withhold
    link: Link = "log"
    if source is None and withholds and diagnosed.biomass is not None:
        source, (pieces, refits) = (
            diagnosed.biomass,
            _of_biomass(diagnosed, diagnosed.biomass, settings),
        )
    elif source is None:
        return Finding("not applicable", "The estimator names no source of data to withhold.")
    elif source not in predictions or not np.isfinite(predictions[source].observed).any():
        return Finding("not applicable", f"The data hold no {source} to predict.")
    else:
        link, (pieces, refits) = predictions[source].link, _of_source(diagnosed, source, settings)
    if not refits:
        return TOO_SHORT
    rows = pd.concat(pieces).reindex(columns=COLUMNS).dropna(subset="observed")
    rows = rows.astype({"season": "Int64"}).sort_values(COLUMNS[:3])
    values = np.asarray(LINKS[link].working(rows[COLUMNS[3:]].to_numpy(float)))
    scores = {name: mase(*values[rows["series"] == name].T) for name in rows["series"].unique()}
    pooled, scored = mase(*values.T), int(np.isfinite(values).all(axis=1).sum())
    text = f"The MASE of {source} is {pooled:.2f} over {scored} predictions; below 1 is skill."
    if not np.isfinite(pooled):
        text = f"No value of {source} could be set against both a prediction and an earlier value."
    elif scored < len(rows):
        text += f" Another {len(rows) - scored} had no prediction or no earlier value."
    if len(scores) > 1 and (unskilled := [name for name, score in scores.items() if score >= 1]):
        text += f" It is 1 or more for {listed(unskilled)}."
    return Finding(
        judged(pooled < 1 if np.isfinite(pooled) else None, refits),
        text,
        REMEDY,
        {"mase": scores | {source: pooled}},
        {"hindcast": rows},
    )


def _of_source(
    diagnosed: DiagnosedFit, source: str, settings: Diagnostics
) -> tuple[list[pd.DataFrame], list[Refit]]:
    """The record ends in the year to predict, and lacks this source for the last `horizon`."""
    record, fitted = diagnosed.observations, diagnosed.outcome.predictions[source]
    observed, seen = np.asarray(fitted.observed), years_with(fitted.observed)
    targets = seen[np.searchsorted(seen, seen - settings.horizon, "right") >= FEWEST_YEARS]
    targets = targets[-settings.peels :]
    cases = {
        str(record.years[year]): diagnosed.request(
            record.until(year + 1, {source: settings.horizon})
        )
        for year in targets
    }
    refits = diagnosed.refit("hindcast", cases)
    labels = axis_labels(fitted.axes[1:], observed.shape[1:], record)
    season = labels.pop("season", None)
    names = element_names(source, labels, observed[0].size) if labels else source
    latest = pd.DataFrame(observed.reshape(len(observed), -1)).ffill().to_numpy()
    pieces = [
        pd.DataFrame({"observed": observed[year].ravel()}).assign(
            series=names,
            year=record.years[year],
            season=season,
            predicted=np.ravel(refit.predictions[source].predicted[year]),
            naive=latest[year - settings.horizon],
        )
        for year, refit in zip(targets, refits, strict=True)
    ]
    return pieces, refits


def _of_biomass(
    diagnosed: DiagnosedFit, name: str, settings: Diagnostics
) -> tuple[list[pd.DataFrame], list[Refit]]:
    """An estimator that withholds the biomass it estimates is scored on that, a year at a time."""
    ends, refits = peel(diagnosed, "hindcast", settings.peels)
    known = diagnosed.series[name]
    estimates = [
        yearly(refit.quantities[name])[end] for end, refit in zip(ends, refits, strict=True)
    ]
    rows = pd.DataFrame({"year": diagnosed.observations.first_year + ends, "observed": known[ends]})
    naive = pd.Series(known).ffill().to_numpy()[ends - 1]
    return [rows.assign(series=name, predicted=estimates, naive=naive)], refits
