"""What one check concludes about one fit."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd

from estimators.diagnostics.refitting import Refit
from estimators.inference.status import Status

Verdict = Literal["passed", "failed", "inconclusive", "not applicable", "not run"]


@dataclasses.dataclass(frozen=True)
class Finding:
    """A line of the checklist, with the numbers and tables behind it."""

    verdict: Verdict
    text: str
    remedy: str = ""  # shown unless the check is passed
    values: Mapping[str, Mapping[str, float]] = dataclasses.field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict)


def failures(refits: Sequence[Refit]) -> int:
    """How many ended neither converged nor at a bound."""
    return sum(int(refit.status) > Status.AT_BOUND for refit in refits)


def judged(is_sound: bool | None, refits: Sequence[Refit] = ()) -> Verdict:
    """A check cannot pass on failed refits. None says that there was nothing to judge."""
    if is_sound is not None and not is_sound:
        return "failed"
    return "inconclusive" if is_sound is None or failures(refits) else "passed"
