"""The report of the study of the delay-difference model's objective."""

import functools
from typing import TYPE_CHECKING

import pandas as pd

from mse.reports.drawing import guide, legend, panels
from mse.reports.page import Page, Plot, ShownTable
from mse.reports.studies.common import error_bars, rows_of, side_by_side, stated
from mse.reports.wording import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mse.result import Result

AGED, OWN = "age-structured", "own model"
FACTORS = ["truth", "objective", "recruit_index"]
NAMES = {
    "depletion": "Depletion",
    "biomass": "Biomass",
    "exploitable_biomass": "Exploitable biomass",
    "recruits": "Recruits",
    "msy": "MSY",
}
HEADLINE = {
    "succeeded": "Converged or at a bound",
    "depletion_bias": "Depletion: bias",
    "depletion_error": "Depletion: error",
    "depletion_coverage": "Depletion: coverage",
    "msy_error": "MSY: error",
}
MEASURES = (
    "Bias is the median relative error, and error the median absolute one, in the last year and "
    "over all fits, failed ones too. Recruits are taken over their mean. Coverage is that of 95% "
    "delta-method intervals, which the printed objective does not give. ± is a Monte Carlo error."
)


def page(result: "Result") -> Page:
    """The three objectives side by side, then the worth of the index."""
    summary = result.summary
    scored = set(summary["statistic"])
    names = {name: label for name, label in NAMES.items() if f"{name}_bias" in scored}
    everything = {
        f"{name}_{measure}": f"{label}: {measure}"
        for name, label in names.items()
        for measure in ("bias", "error")
    }
    nearer = {f"{name}_nearer": label for name, label in names.items()}

    def table(frame: pd.DataFrame, headings: dict[str, str]) -> pd.DataFrame:
        return side_by_side(frame, FACTORS, headings, headings)

    return Page(
        title="The delay-difference model's objective",
        finding=_finding(summary),
        headline=ShownTable(
            "With no recruitment index",
            side_by_side(rows_of(summary, recruit_index="none"), FACTORS[:2], HEADLINE, HEADLINE),
            f"{summary['replicates'].max():,} replicates. {MEASURES}",
        ),
        sections=[
            Plot(
                "errors",
                "Error by objective and recruitment index",
                "Median absolute relative error in the last year, with two Monte Carlo errors. "
                "Recruits are taken over their mean. "
                "A ratio is the assumed process variance over the observation variance.",
                functools.partial(_draw_errors, summary),
            ),
            ShownTable("Every cell", table(summary, HEADLINE | everything), MEASURES, folded=True),
            ShownTable(
                "Replicates nearer the truth than Laplace is",
                table(result.against_laplace, nearer),
                "On the same data. 50% is no difference.",
                folded=True,
            ),
            ShownTable(
                "Replicates nearer the truth with the index than without",
                table(result.against_no_index, nearer),
                "On the same catches and catch rates. 50% is no difference.",
                folded=True,
            ),
        ],
        assumptions=result.about["assumptions"],
    )


def _finding(summary: pd.DataFrame) -> list[str]:
    def say(statistic: str, objective: str, index: str = "none", truth: str = AGED) -> str:
        levels = {"truth": truth, "objective": objective, "recruit_index": index}
        return stated(
            summary, share=True, signed=statistic.endswith("bias"), statistic=statistic, **levels
        )

    errors = [f"{say('depletion_error', name)} ({name})" for name in summary["objective"].unique()]
    best_index = min(summary["recruit_index"].unique()[1:], key=lambda cv: float(cv.split()[-1]))
    changes = [
        f"in {words} from {say(name, 'Laplace')} to {say(name, 'Laplace', best_index)}"
        for name, words in (
            ("recruits_error", "relative recruitment"),
            ("depletion_error", "depletion"),
        )
    ]
    exploitable = ""
    if "exploitable_biomass_bias" in set(summary["statistic"]):
        exploitable = f", {say('exploitable_biomass_bias', 'Laplace')} against the exploitable"
    return [
        f"On the age-structured stock the printed objective is degenerate in "
        f"{say('degenerate', 'printed')} of fits. Laplace ends converged or at a bound in "
        f"{say('succeeded', 'Laplace')}.",
        f"The error in the last year's depletion is {listed(errors, len(errors))}.",
        f"Laplace's bias in depletion is {say('depletion_bias', 'Laplace')}, against "
        f"{say('depletion_bias', 'Laplace', truth=OWN)} when its own model is true. Its intervals "
        f"cover the truth in {say('depletion_coverage', 'Laplace')} and "
        f"{say('depletion_coverage', 'Laplace', truth=OWN)} of replicates.",
        f"Its bias in biomass is {say('biomass_bias', 'Laplace')} against the total{exploitable}, "
        f"and {say('biomass_bias', 'Laplace', truth=OWN)} when its own model is true.",
        f"A recruitment index with {best_index} takes Laplace's error {listed(changes)}.",
    ]


def _draw_errors(summary: pd.DataFrame, figure: "Figure") -> None:
    shown = [(truth, name) for truth in (AGED, OWN) for name in ("depletion", "recruits", "msy")]
    titles = [f"{NAMES[name]}: {truth}" for truth, name in shown]
    labelled = summary.assign(
        recruit_index="Recruitment index: " + summary["recruit_index"].astype(str),
        objective=summary["objective"].astype(str).str.replace(" ", "\n"),
    )
    all_axes = panels(figure, titles, x="Objective", y="Median error (%)")
    for axes, (truth, name) in zip(all_axes, shown, strict=True):
        rows = rows_of(labelled, truth=truth, statistic=f"{name}_error")
        error_bars(axes, rows, "objective", "recruit_index", 100)
        guide(axes, y=0)
    legend(figure)
