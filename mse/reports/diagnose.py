"""The report of task=diagnose: a checklist, and the figures behind it."""

from typing import TYPE_CHECKING

import pandas as pd

from mse.reports import diagnostic_figures, wording
from mse.reports.page import Page, ShownTable

if TYPE_CHECKING:
    from mse.result import Result

TITLES = {
    "convergence": "Convergence",
    "jitter": "Restarts",
    "runs_test": "Runs test",
    "one_step_ahead": "One-step-ahead residuals",
    "retrospective": "Retrospective",
    "hindcast": "Hindcast",
    "profile": "Profiles",
    "bootstrap": "Bootstrap",
}
SHADES = {"failed": -1.0, "inconclusive": -0.4, "passed": 0.4, "not applicable": 0, "not run": 0}
BOOTSTRAP = {
    "quantity": "Quantity",
    "estimate": "Estimate",
    "se": "SE from the Hessian",
    "bootstrap_se": "SE from the bootstrap",
    "lower": "Lower 95%",
    "upper": "Upper 95%",
    "bias_in_sds": "Median error in SDs",
    "unit": "Unit",
}
CAUTION = (
    "A pass does not show that the model is right, and a sound model fails a check now and then "
    "by chance."
)


def page(result: "Result") -> Page:
    """The checklist first. With several fits, each line sums up all of them."""
    tables = {name: _with_fit_names(rows, result.checklist) for name, rows in result.tables.items()}
    checklist = tables["checklist"]
    lines = pd.DataFrame([_line(rows) for _, rows in checklist.groupby("check", sort=False)])
    report = Page(
        title=f"Checks of the {result.about.get('estimator', '').replace('_', '-')} fit",
        finding=_finding(lines),
        headline=_checklist("Checklist", lines, CAUTION),
        sections=list(diagnostic_figures.plots(tables)),
        assumptions=dict(result.about.get("assumptions", {})),
        warnings=list(result.about.get("cautions", ())),
    )
    if checklist["fit"].nunique() > 1:
        report.sections.append(_checklist("Every fit", checklist, folded=True))
    if "bootstrap" in tables:
        shown = wording.informative(tables["bootstrap"][["fit", *BOOTSTRAP]])
        caption = (
            "A series is shown in its last year. Failed refits count, where they have a value."
        )
        headings = BOOTSTRAP | {"fit": "Fit"}
        report.sections.append(
            ShownTable("Bootstrap", shown.rename(columns=headings), caption, folded=True)
        )
    values = wording.informative(tables["diagnostics"].drop(columns=["group", "model"]))
    report.sections.append(ShownTable("All diagnostics", values, folded=True))
    return report


def _with_fit_names(rows: pd.DataFrame, checklist: pd.DataFrame) -> pd.DataFrame:
    """Adds `fit`: what tells each fit from the others, and is empty where there is one."""
    keys = [key for key in ("group", "model") if checklist[key].nunique() > 1]
    names = [", ".join(map(str, row)) for row in rows[keys].to_numpy()]
    return rows.assign(fit=pd.Series(names, rows.index, object))


def _line(rows: pd.DataFrame) -> pd.Series:
    """One check over all fits, with the worst verdict."""
    verdict = next(verdict for verdict in SHADES if (rows["verdict"] == verdict).any())
    worst = rows[rows["verdict"] == verdict]
    line = worst.iloc[0].drop("fit")
    if len(rows) > 1 and rows["finding"].nunique() == 1:
        line["finding"] = f"All {len(rows)} fits: {line['finding']}"
    elif len(rows) > 1:
        counts = [f"{count} {name}" for name, count in rows["verdict"].value_counts().items()]
        line["finding"] = f"Of {len(rows)} fits: {wording.listed(counts)}."
        if SHADES[verdict] < 0:
            names = [name.replace(", ", " with ") for name in worst["fit"]]
            line["finding"] += f" {verdict.capitalize()}: {wording.listed(names, 5)}."
        elif not SHADES[verdict]:
            line["finding"] = f"For {worst['fit'].iloc[0]}: {worst['finding'].iloc[0]}"
    return line


def _finding(lines: pd.DataFrame) -> list[str]:
    def titles(verdict: str) -> list[str]:
        return [TITLES[check].lower() for check in lines["check"][lines["verdict"] == verdict]]

    passed, failed, unclear = map(titles, ("passed", "failed", "inconclusive"))
    sentences = [f"Passed {len(passed)} of {len(passed + failed + unclear)} checks."]
    sentences += [
        f"{word}: {wording.listed(names)}."
        for word, names in (("Failed", failed), ("Inconclusive", unclear))
        if names
    ]
    wanting = lines[lines["verdict"].isin(["failed", "inconclusive"])].to_dict("records")
    remedies = [
        f"{TITLES[line['check']]}, what to try: {line['remedy']}"
        for line in wanting
        if isinstance(line["remedy"], str) and line["remedy"]
    ]
    return [" ".join(sentences), *remedies]


def _checklist(
    title: str, lines: pd.DataFrame, caption: str = "", folded: bool = False
) -> ShownTable:
    frame = pd.DataFrame(
        ({"Fit": lines["fit"]} if "fit" in lines else {})
        | {
            "Check": lines["check"].map(TITLES),
            "Verdict": lines["verdict"],
            "Finding": lines["finding"],
        }
    ).reset_index(drop=True)
    return ShownTable(title, frame, caption, frame[["Verdict"]].map(SHADES.get), folded)
