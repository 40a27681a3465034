"""What the reader of a comparison must not miss."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from estimators.inference.status import SUCCEEDED
from mse.loop.trial import WARNING_PREFIX
from mse.procedures.procedure import Procedure
from mse.statistics.trials import POOLED, Trials
from mse.truths.conventions import convention_notes
from mse.truths.resolving import WeightedModel


def notes_on(
    models: Sequence[WeightedModel],
    procedures: Mapping[str, Procedure],
    trials: Trials,
    statuses: pd.DataFrame,
) -> list[str]:
    """The truths' own notes, failed assessments, flagged replicates and mixed conventions."""
    notes = [note for _, _, model in models for note in model.notes()]
    notes += [*_failures(statuses, procedures), *_warnings(trials)]
    return list(dict.fromkeys([*notes, *mixed_conventions(models, procedures)]))


def mixed_conventions(
    models: Sequence[WeightedModel], procedures: Mapping[str, Procedure]
) -> Iterator[str]:
    """Where one recruitment curve gives the mean and the other the median."""
    for name, procedure in procedures.items():
        yield from convention_notes(models, procedure.estimator, f"procedures.{name}.estimator")


def _failures(statuses: pd.DataFrame, procedures: Mapping[str, Procedure]) -> Iterator[str]:
    for name, procedure in procedures.items():
        rows = statuses[(statuses["procedure"] == name) & (statuses["om"] != POOLED)]
        counts = rows.groupby("status", sort=False)["assessments"].sum()
        failed = counts.drop(list(SUCCEEDED), errors="ignore")
        if failed.any():
            kinds = ", ".join(f"{count:,} {status}" for status, count in failed.items())
            fallback = "" if procedure.fallback == 1 else f", times {procedure.fallback:g}"
            yield (
                f"{name}: {failed.sum():,} of {counts.sum():,} assessments failed ({kinds}). Each "
                f"time the last advice was kept{fallback}. No replicate is left out."
            )


def _warnings(trials: Trials) -> Iterator[str]:
    for om in trials.weights:
        counts = pd.Series(dtype=int)
        for name in trials.procedures:
            blocks = trials.parts[om, name].stream("performance")
            flagged = sum(block.filter(regex=f"^{WARNING_PREFIX}").sum() for block in blocks)
            counts = counts.combine(flagged, max, fill_value=0)
        for column, count in counts[counts > 0].items():
            yield f"{om}: {int(count):,} replicates {str(column).removeprefix(WARNING_PREFIX)}."
