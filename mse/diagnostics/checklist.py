"""Run every check on every fit, and gather what they find."""

import collections
from collections.abc import Callable, Iterator

import pandas as pd

from estimators.inference.status import SUCCEEDED
from mse.diagnostics import bootstrap, hindcast, jitter, profiles, residuals, retrospective
from mse.diagnostics.finding import Finding, judged
from mse.diagnostics.settings import Check, Diagnostics
from mse.diagnostics.subject import Subject
from mse.reports.wording import listed, number
from operating_models.errors import InputError

CHECKS: dict[Check, Callable[[Subject, Diagnostics], Finding]] = {
    "jitter": jitter.jitter,
    "runs_test": residuals.runs,
    "one_step_ahead": residuals.one_step_ahead,
    "retrospective": retrospective.retrospective,
    "hindcast": hindcast.hindcast,
    "profile": profiles.profiles,
    "bootstrap": bootstrap.bootstrap,
}
REFIT_REMEDY = "refits.csv names the fits that failed. Fix a parameter, or give it a prior."


def examine(subjects: list[Subject], settings: Diagnostics) -> dict[str, pd.DataFrame]:
    """`checklist`, `diagnostics`, `refits`, and the table of each check that ran."""
    known = {name for subject in subjects for name in subject.elements}
    if unknown := [name for name in settings.profiles or () if name not in known]:
        choices = dict.fromkeys(
            name if name in subject.scalars else f"{name}[1 to {at.stop - at.start}]"
            for subject in subjects
            for name, at in subject.outcome.positions.items()
        )
        raise InputError(
            f"diagnostics.profiles names {listed(unknown)}, which the data do not estimate. "
            f"The free parameters are: {', '.join(choices)}."
        )
    pieces: dict[str, list[pd.DataFrame]] = collections.defaultdict(list)
    for subject in subjects:
        for name, rows in _tables(subject, settings).items():
            pieces[name].append(rows.assign(**subject.names)[[*subject.names, *rows.columns]])
    return {name: pd.concat(frames, ignore_index=True) for name, frames in pieces.items()}


def _tables(subject: Subject, settings: Diagnostics) -> dict[str, pd.DataFrame]:
    lines, values = [], []
    tables: dict[str, pd.DataFrame] = {}
    for check, finding in _findings(subject, settings):
        statuses = [refit["status"] for refit in subject.refits if refit["check"] == check]
        failed = collections.Counter(status for status in statuses if status not in SUCCEEDED)
        text, remedy = finding.text, "" if finding.verdict == "passed" else finding.remedy
        if failed:
            ends = listed(f"{count} {status}" for status, count in failed.items())
            text += f" Of {len(statuses)} refits, {failed.total()} failed ({ends})."
            remedy = REFIT_REMEDY if finding.verdict == "inconclusive" else remedy
        lines.append((check, finding.verdict, text, remedy))
        counts = {"refits": {check: len(statuses)}, "failed_refits": {check: failed.total()}}
        for diagnostic, by_quantity in {**finding.values, **(counts if statuses else {})}.items():
            values += [(diagnostic, name, float(value)) for name, value in by_quantity.items()]
        tables |= finding.tables
    return {
        "checklist": pd.DataFrame(lines, columns=["check", "verdict", "finding", "remedy"]),
        "diagnostics": pd.DataFrame(values, columns=["diagnostic", "quantity", "value"]),
        "refits": pd.DataFrame(subject.refits, columns=["check", "case", "status", "nll"]),
        **tables,
    }


def _findings(subject: Subject, settings: Diagnostics) -> Iterator[tuple[str, Finding]]:
    yield "convergence", _convergence(subject)
    for name, check in CHECKS.items():
        if name in settings.skip:
            yield name, Finding("not run", "It is in diagnostics.skip.")
        elif not subject.is_meaningful:
            yield name, Finding("not run", "There is no meaningful fit to check.")
        elif name == "bootstrap" and not subject.likelihood.simulates:
            yield name, Finding("not run", "The estimator has no `simulate`.")
        else:
            yield name, check(subject, settings)


def _convergence(subject: Subject) -> Finding:
    (fit,) = subject.tables["fits"].itertuples()
    is_sound = fit.status in SUCCEEDED
    text = f"The status is {fit.status}, with a largest gradient of {number(fit.max_gradient, 2)}."
    return Finding(
        judged(is_sound),
        f"{text} {fit.diagnosis}".strip() if is_sound else text,
        fit.diagnosis,
        {"max_gradient": {"nll": fit.max_gradient}},
    )
