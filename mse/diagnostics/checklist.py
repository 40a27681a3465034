"""Run every check on every fit, and gather what they find."""

import collections
from collections.abc import Callable, Iterator

import pandas as pd

from estimators.inference.status import SUCCEEDED
from mse.diagnostics import bootstrap, hindcast, jitter, profiles, residuals, retrospective
from mse.diagnostics.diagnosed_fit import DiagnosedFit
from mse.diagnostics.finding import Finding, judged
from mse.diagnostics.settings import Check, Diagnostics
from mse.reports.wording import listed, number
from operating_models.errors import InputError

CHECKS: dict[Check, Callable[[DiagnosedFit, Diagnostics], Finding]] = {
    "jitter": jitter.jitter,
    "runs_test": residuals.runs,
    "one_step_ahead": residuals.one_step_ahead,
    "retrospective": retrospective.retrospective,
    "hindcast": hindcast.hindcast,
    "profile": profiles.profiles,
    "bootstrap": bootstrap.bootstrap,
}
REFIT_REMEDY = "refits.csv names the fits that failed. Fix a parameter, or give it a prior."


def examine(all_diagnosed: list[DiagnosedFit], settings: Diagnostics) -> dict[str, pd.DataFrame]:
    """`checklist`, `diagnostics`, `refits`, and the table of each check that ran."""
    known = {name for diagnosed in all_diagnosed for name in diagnosed.elements}
    if unknown := [name for name in settings.profiles or () if name not in known]:
        choices = dict.fromkeys(
            name if name in diagnosed.scalars else f"{name}[1 to {at.stop - at.start}]"
            for diagnosed in all_diagnosed
            for name, at in diagnosed.outcome.positions.items()
        )
        raise InputError(
            f"diagnostics.profiles names {listed(unknown)}, which the data do not estimate. "
            f"The free parameters are: {', '.join(choices)}."
        )
    pieces: dict[str, list[pd.DataFrame]] = collections.defaultdict(list)
    for diagnosed in all_diagnosed:
        for name, rows in _tables(diagnosed, settings).items():
            pieces[name].append(rows.assign(**diagnosed.names)[[*diagnosed.names, *rows.columns]])
    return {name: pd.concat(frames, ignore_index=True) for name, frames in pieces.items()}


def _tables(diagnosed: DiagnosedFit, settings: Diagnostics) -> dict[str, pd.DataFrame]:
    lines, values = [], []
    tables: dict[str, pd.DataFrame] = {}
    for check, finding in _findings(diagnosed, settings):
        statuses = [refit["status"] for refit in diagnosed.refits if refit["check"] == check]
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
        "refits": pd.DataFrame(diagnosed.refits, columns=["check", "case", "status", "nll"]),
        **tables,
    }


def _findings(diagnosed: DiagnosedFit, settings: Diagnostics) -> Iterator[tuple[str, Finding]]:
    yield "convergence", _convergence(diagnosed)
    for name, check in CHECKS.items():
        if name in settings.skip:
            yield name, Finding("not run", "It is in diagnostics.skip.")
        elif not diagnosed.is_meaningful:
            yield name, Finding("not run", "There is no meaningful fit to check.")
        elif name == "bootstrap" and not diagnosed.likelihood.simulates:
            yield name, Finding("not run", "The estimator has no `simulate`.")
        else:
            yield name, check(diagnosed, settings)


def _convergence(diagnosed: DiagnosedFit) -> Finding:
    (fit,) = diagnosed.tables["fits"].itertuples()
    is_sound = fit.status in SUCCEEDED
    text = f"The status is {fit.status}, with a largest gradient of {number(fit.max_gradient, 2)}."
    return Finding(
        judged(is_sound),
        f"{text} {fit.diagnosis}".strip() if is_sound else text,
        fit.diagnosis,
        {"max_gradient": {"nll": fit.max_gradient}},
    )
