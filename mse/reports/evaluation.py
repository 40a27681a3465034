"""The report of a management strategy evaluation."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mse.reports import comparisons, drawing, projections, wording
from mse.reports.page import Page, ShownTable
from mse.reports.performance import Performance, stated

if TYPE_CHECKING:
    from mse.result import Result

# What commissions usually ask of a procedure.
USUAL_PGK, USUAL_RISK = 0.6, 0.15
MANY_FAILURES, MOSTLY_FAILED = 0.05, 0.5
# Shares of years in which the operating model, and not the procedure, limits the catch.
OVERRULED = {"shortfall": "cannot take its TAC", "at_max_f": "is at the highest F allowed"}
SOMETIMES, OFTEN = 0.01, 0.05
MANY_OUT_OF_REACH = 0.25  # of replicates


def page(result: "Result", procedures: list[str] | None = None) -> Page:
    """The procedures side by side. With a grid of operating models, the pooled results."""
    om = wording.main_model(result.summary)
    tables = {name: _selected(table, om, procedures) for name, table in result.tables.items()}
    performance = Performance(tables["summary"])
    headline = result.about.get("headline", ("pgk", "risk", "catch"))
    n_models = result.summary["om"].nunique() - (om == "pooled")
    overruled = [name for name in OVERRULED if (performance.rows(name)["value"] > SOMETIMES).any()]
    models = f"{n_models} operating models" if om == "pooled" else om
    report = Page(
        title=f"Management procedures compared on {models}",
        finding=_finding(performance),
        headline=performance.table("Performance", [*headline, *overruled]),
        assumptions=dict(result.about.get("assumptions", {})),
        warnings=[*_out_of_reach(result, performance), *_warnings(performance)],
    )
    report.sections += comparisons.trade_offs(performance)
    report.sections += comparisons.kobe_plots(tables, performance.procedures)
    report.sections += projections.fans(tables, performance.procedures)
    report.sections += projections.rule_shapes(tables, performance.procedures)
    report.sections += performance.all_tables()
    if n_models > 1:
        report.notes.append("Results are pooled over the operating models, by their weights.")
        report.sections.append(_by_model(result.summary, performance.procedures))
    if len(tables.get("differences", ())):
        report.sections.append(_differences(tables["differences"], performance, headline))
    report.sections.append(performance.definitions())
    for name, title in ("statuses", "How the assessments ended"), ("tracking", "Medians by year"):
        if len(tables.get(name, ())):
            report.sections.append(ShownTable(title, tables[name].drop(columns="om"), folded=True))
    return report


def _selected(table: pd.DataFrame, om: str, procedures: list[str] | None) -> pd.DataFrame:
    """One operating model's rows: those of `om`, or the first where a table is never pooled."""
    if "om" in table and len(table):
        table = table[table["om"] == (om if (table["om"] == om).any() else table["om"].iloc[0])]
    if procedures is not None and "procedure" in table:
        table = table[table["procedure"].isin(procedures)]
    return table


def _out_of_reach(result: "Result", performance: Performance) -> list[str]:
    table = result.tables.get("highest_f", pd.DataFrame(columns=["above_limit"]))
    rows = table[table["above_limit"] >= MANY_OUT_OF_REACH]
    if rows.empty:
        return []
    return [
        f"Fishing cannot hold {wording.listed(rows['om'], 4)} at the limit, "
        f"{performance.rows('risk')['definition'].iloc[0]}. At the highest F allowed, SSB settles "
        f"above it in {rows['above_limit'].mean():.0%} of replicates; the median is "
        f"{wording.number(rows['ssb_over_limit'].median(), 2)} times the limit. So a low limit "
        "risk says little of a procedure. Check whether fish spawn before they can be caught "
        "(for a fitted biomass model, set estimator.spawning=after_catch), and the highest F."
    ]


def _warnings(performance: Performance) -> list[str]:
    warnings = [
        f"{stated(row)} of the assessments of {name} failed, and its fallback was used."
        for name, row in performance.rows("failed").iterrows()
        if row["value"] > MANY_FAILURES
    ]
    return warnings + [
        f"{name} {wording.listed(ways)}. Its catch and risk are then set by what the operating "
        "model allows, and not by the procedure."
        for name, ways in _overruled(performance).items()
    ]


def _overruled(performance: Performance) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for statistic, words in OVERRULED.items():
        for name, share in performance.rows(statistic)["value"].items():
            if share > OFTEN:
                found.setdefault(name, []).append(f"{words} in {wording.percent(share)} of years")
    return found


def _finding(performance: Performance) -> list[str]:
    catch, pgk, risk = (performance.rows(name) for name in ("catch", "pgk", "risk"))
    if catch.empty or pgk.empty or risk.empty:
        return []

    def outcome(name: str) -> str:
        tonnes = wording.number(catch.at[name, "value"])
        green, below = (wording.percent(rows.at[name, "value"]) for rows in (pgk, risk))
        return f"{tonnes} t a year, with a PGK of {green} and a limit risk of {below}"

    largest = catch["value"].idxmax()
    years, count = catch.loc[largest, ["years", "replicates"]]
    run = f"Over {years}, in {wording.replicates(count)}"
    takes = "takes the largest catch:" if len(catch) > 1 else "takes"
    sentences = [f"{run}, {largest} {takes} {outcome(largest)}."]
    sentences[0] += (
        " PGK is the probability of the green Kobe quadrant, and limit risk that of "
        f"{risk['definition'].iloc[0]}."
    )
    fishing = [name for name in catch.index if catch.at[name, "value"] > 0]
    if len(fishing) > 1 and (safest := pgk.loc[fishing, "value"].idxmax()) != largest:
        sentences.append(
            f"Of those that fish, {safest} has the best PGK. It takes {outcome(safest)}."
        )
    failed = performance.rows("failed")["value"]
    untested = {*_overruled(performance), *failed.index[failed > MOSTLY_FAILED]}
    scoring = [
        name
        for name in fishing
        if pgk.at[name, "value"] >= USUAL_PGK and risk.at[name, "value"] <= USUAL_RISK
    ]
    passing = [name for name in scoring if name not in untested]
    if fishing:
        sentences.append(
            f"A PGK of {USUAL_PGK:.0%} or more with a risk of {USUAL_RISK:.0%} or less, a common "
            f"pair of objectives, is met by {wording.listed(passing) or 'none that fishes'}."
        )
        if barred := [name for name in scoring if name in untested]:
            sentences[-1] += f" The warnings above rule out {wording.listed(barred)}."
    for name, row in performance.rows("status_bias").iterrows():
        if abs(row["value"]) > max(2 * row["mc_se"], 0.02) and len(sentences) < 6:
            change = np.expm1(row["value"])
            sentences.append(
                f"The estimator in {name} puts B/BMSY {abs(change):.0%} too "
                f"{'high' if change > 0 else 'low'}, as a geometric mean."
            )
    return sentences


def _by_model(summary: pd.DataFrame, procedures: list[str]) -> ShownTable:
    rows = summary[summary["statistic"].isin(["pgk", "risk", "catch"])]
    frame = pd.DataFrame(
        {"Operating model": om, "Procedure": name}
        | {row["label"]: stated(row) for _, row in part.iterrows()}
        for om, of_model in drawing.split(rows, "om").items()
        for name, part in drawing.split(of_model, "procedure").items()
        if name in procedures
    )
    return ShownTable(
        "By operating model", frame, "Catch is in tonnes a year.", folded=len(frame) > 30
    )


def _differences(table: pd.DataFrame, performance: Performance, headline: list[str]) -> ShownTable:
    rows = table[table["statistic"].isin(headline)].dropna(subset="value")
    rows = rows.merge(
        performance.described[["label", "unit"]], left_on="statistic", right_index=True
    )
    frame = pd.DataFrame(
        {"Procedure": name, "Less": baseline}
        | {row["label"]: stated(row, signed=True) for _, row in part.iterrows()}
        for (name, baseline), part in rows.groupby(
            ["procedure", "baseline"], sort=False, observed=True
        )
    )
    caption = (
        "Procedures meet the same random draws, so a difference is known better than the two "
        "values' own errors suggest."
    )
    return ShownTable("Paired differences", frame, caption, folded=True)
