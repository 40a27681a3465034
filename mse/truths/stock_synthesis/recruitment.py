"""A model's stock-recruit curve, and where and when its recruits settle."""

import re
from typing import Any

import numpy as np

from mse.truths.stock_synthesis.curves import Form, ShapedRecruitment
from mse.truths.stock_synthesis.report import RERUN, Report, SectionTable
from mse.truths.stock_synthesis.structure import THOUSANDS, Structure, ratio
from operating_models.age_structured.equilibrium import Recruitment
from operating_models.errors import InputError

# Stock Synthesis's number for each curve, by the start of the label of its second parameter.
FUNCTIONS = {
    **{"SR_BH_flat": 6, "SR_BH_steep_derived": 10, "SR_BH_steep": 3, "SR_Ricker": 2},
    **{"SR_SCAA": 4, "SR_hockey": 5, "SR_surv": 7, "SR_steepness": 8, "SR_RkrPower": 9},
}
THIRD_PARAMETER = (5, 7, 8, 9)
TIME_VARYING = re.compile(r"_(BLK|ENV|DEV|dev|Trend)")


def parameters(report: Report) -> dict[str, float]:
    """The values of the parameters of recruitment and of the sex ratio, in order."""
    table = report.table("PARAMETERS", "Label", "Value")
    labels = [label for label in table.text("Label") if label.startswith(("SR_", "FracFemale"))]
    rows = table.where("Label", *labels)
    return dict(zip(rows.text("Label"), rows.numbers("Value").tolist(), strict=True))


def series(report: Report) -> SectionTable:
    """SSB and recruits by year, after those of the unfished and the first equilibrium."""
    return report.table("SPAWN_RECRUIT", "pred_recr", "Yr")


def curve(report: Report, r0: float, ssb0: float, notes: list[str]) -> Recruitment:
    """The model's curve through `r0` and `ssb0`, for one of its years."""
    every = {name: x for name, x in parameters(report).items() if name.startswith("SR_")}
    values = {name: x for name, x in every.items() if not TIME_VARYING.search(name)}
    labels, place = list(values), f"{report.path}, PARAMETERS"
    if "SR_sigmaR" not in labels[2:]:
        raise InputError(f"{place} lacks SR_LN(R0), the steepness or SR_sigmaR. {RERUN}")
    shapes = list(values.values())[1 : labels.index("SR_sigmaR")]
    function = _function(report, labels[1])
    if function not in FUNCTIONS.values() or len(shapes) < 1 + (function in THIRD_PARAMETER):
        raise InputError(
            f"{place} has a stock-recruit curve with the parameter {labels[1]}, which is not one "
            "that can be imported."
        )
    varying = {TIME_VARYING.split(name)[0] for name in every.keys() - values.keys()}
    if others := sorted(varying - {"SR_regime", "SR_LN(R0)"}):
        notes.append(f"{', '.join(others)} varies in the past; the future has its base value")

    if abs((counted := r0 / THOUSANDS / np.exp(values[labels[0]])) - 1) > 0.01:
        notes.append(
            "Recruits are counted at the start of the season in which they first appear, when they "
            f"are {counted:.3g} times as many as the report's"
        )

    noise: dict[str, Any] = {"sigma": values["SR_sigmaR"], "rho": values.get("SR_autocorr", 0.0)}
    h, c = shapes[0], shapes[-1]
    if function in (3, 4):
        return Recruitment(r0, ssb0, h if function == 3 else 1.0, **noise)
    if function == 6:
        return ShapedRecruitment(r0, ssb0, h, **noise, form="flat_top")
    ssb_per_recruit = ssb0 / np.exp(values[labels[0]])  # in the report's units
    if function == 10:  # Beverton-Holt with ln(alpha), then ln(beta)
        return Recruitment(r0, ssb0, _steepness(1 + np.exp(c) * ssb0), **noise)
    if function == 2:
        return Recruitment(r0, ssb0, _steepness(np.exp(h)), **noise, curve="ricker")
    form: Form
    if function == 5:
        form, slope = "hockey_stick", 1 / h
    elif function == 7:
        form, slope = "survival", ssb_per_recruit**h
    elif function == 8:  # its steepness is stretched from (0.2, 1) to all that the shape allows
        h = 0.2 + (min(h, 1 - 1e-9) - 0.2) / 0.8 * (0.2 / 0.2**c - 0.2)
        form, slope = "shepherd", 5 * h * (1 - 0.2**c) / (1 - 5 * h * 0.2**c)
    else:
        form, slope = "ricker_power", (5 * h) ** (1 / 0.8**c)
    notes.append(
        f"The {form.replace('_', ' ')} curve's steepness is given as a / (a + 4), where a is its "
        "slope at the origin"
    )
    return ShapedRecruitment(r0, ssb0, _steepness(slope), **noise, form=form, shape=c)


def regime_notes(structure: Structure) -> list[str]:
    """Where the last years' expected recruits are off the curve, the future will not follow."""
    table = series(structure.report).where("Yr", *structure.years[-4:])
    if not (table.has("exp_recr") and table.has("with_regime")):
        return []
    level = ratio(table.numbers("with_regime"), table.numbers("exp_recr"))
    if np.allclose(level, 1, atol=0.005):
        return []
    return [
        f"A regime, covariate or cycle multiplies the last year's expected recruits by "
        f"{level[-1]:.3g}. Future recruits follow the base curve; om.trials.recruitment_regime "
        "can carry a regime on"
    ]


def curve_cautions(structure: Structure, future: Recruitment) -> list[str]:
    """Check the future's curve against the recruits that the report expected in its last year."""
    table = series(structure.report)
    rows = table.where("Yr", "Virg", structure.years[-1])
    # Under the survival curve, what the report calls expected can include the deviate.
    if len(rows) < 2 or not table.has("exp_recr") or getattr(future, "form", "") == "survival":
        return []
    (ssb0, r0), (ssb, expected) = rows.block(["SpawnBio", "exp_recr"])
    # In the report's units: a curve that has been moved has kept its SSB per recruit.
    ours = float(future.expected(ssb) / future.r0 * future.ssb0 / ssb0) * r0
    if abs(ours / expected - 1) <= 0.02:
        return []
    return [
        f"At the last year's SSB, the operating model's stock-recruit curve gives "
        f"{ours / expected:.3g} times the recruits that the report expected, whose curve changes "
        "between years or is not the one imported"
    ]


def cohorts(structure: Structure) -> np.ndarray:
    """Each year's young by area and morph, counted at the start of the season when they settle."""
    n_years = len(structure.years)
    young = np.full((n_years, len(structure.areas), len(structure.morphs)), np.nan)
    for morph, (age, season) in enumerate(structure.settlement):
        young[: n_years - age, :, morph] = structure.start[age:, season, :, morph, age]
    if np.isnan(young).any():  # the last years' young settle after the end
        table = series(structure.report)
        total = structure.array(table, {"Yr": structure.years}, ["pred_recr"]) * THOUSANDS
        for year, morph in np.argwhere(np.isnan(young[:, 0])):
            young[year, :, morph] = young[year - 1, :, morph] * total[year] / total[year - 1]
    return young


def at_settlement(structure: Structure, equilibrium: np.ndarray) -> np.ndarray:
    """An equilibrium's young, by area and morph."""
    age, season = structure.settlement.T
    return equilibrium[season, :, np.arange(len(age)), age].T


def distribution(structure: Structure, virgin: np.ndarray, section: str) -> np.ndarray:
    """The unfished stock's young, shared out as one of the tables of RECRUITMENT_DIST says."""
    report = structure.report
    if virgin.size == 1 or not (report.has("RECRUITMENT_DIST") and report.has(section)):
        return virgin
    first, wanted = (_fractions(structure, name) for name in ("RECRUITMENT_DIST", section))
    young = virgin * ratio(wanted, first, 0.0)
    return young * virgin.sum() / young.sum() if young.sum() > 0 else virgin


def _fractions(structure: Structure, section: str) -> np.ndarray:
    """By area and morph."""
    table = structure.report.table(section, "G_pattern", "Area")
    by_morph = [
        structure.array(
            table.where("G_pattern", pattern).where("settle_timing#", settlement),
            {"Area": structure.areas},
            ["recr_dist_F" if table.has("recr_dist_F") else "Frac/sex"],
            gaps=True,
            absent=0.0,
        )
        for pattern, settlement in structure.kinds("Bio_Pattern", "Settlement")
    ]
    return np.concatenate(by_morph, 1)


def _function(report: Report, label: str) -> int | None:
    opening = " ".join(report.opening("SPAWN_RECRUIT")[:2])
    if stated := re.search(r"Function: (\d+)|(\d+) # SR_Function", opening):
        return int(stated[1] or stated[2])
    return next((number for start, number in FUNCTIONS.items() if label.startswith(start)), None)


def _steepness(slope: float) -> float:
    return float(slope / (slope + 4))
