"""A report's own figures, the basis of each, and why ours may differ."""

import dataclasses

import numpy as np

from mse.truths.imported.assessment import Basis, Reported
from mse.truths.stock_synthesis import recruitment
from mse.truths.stock_synthesis.fisheries import BYCATCH
from mse.truths.stock_synthesis.published import unfished_ssb
from mse.truths.stock_synthesis.run import Run
from mse.truths.stock_synthesis.schedules import steady, yearly
from mse.truths.stock_synthesis.spawning import LATE
from operating_models.age_structured.equilibrium import Recruitment
from operating_models.age_structured.schedules import Schedules


def reported(run: Run, schedules: Schedules, f: np.ndarray) -> dict[str, Reported]:
    """By quantity of imported.csv. `f` is by calendar year, season and fleet."""
    published, steps = run.published, run.timeline.steps_per_year
    if run.benchmark_f is not None:
        mix = np.tile(run.benchmark_f, (steps, 1))
    else:
        mix = f[-1] if f[-1].any() else f.mean(0)

    def basis(one_year: Schedules, curve: Recruitment) -> Basis:
        weighted = dataclasses.replace(one_year, f_weights=schedules.f_weights)
        return Basis(weighted, mix, yearly(run, curve))

    first = basis(steady(run, run.biology, run.gears, run.virgin_young, 0), run.curve)
    reason = _reason_for_ssb(run) or (
        "Likely because the report's unfished stock has other biology than its first year"
    )
    figures = {"ssb0": Reported(run.ssb0, first, reason=reason)}

    # Stock Synthesis moves its curve to the benchmark years' unfished SSB, unless told not to.
    ssb0 = published.get("SSB_for_SRR_bench", "SSB_unfished") or run.ssb0
    curve = dataclasses.replace(run.curve, r0=run.curve.r0 * published.benchmark_r0(), ssb0=ssb0)
    young = recruitment.distribution(run.structure, run.virgin_young, "RECRUITMENT_DIST_Bmark")
    benchmark = basis(steady(run, run.benchmark_biology, run.benchmark_gears, young, -1), curve)
    unfished = published.get("SSB_unfished")
    if unfished and abs(unfished / run.ssb0 - 1) > 1e-3:
        figures["benchmark_ssb0"] = Reported(unfished, benchmark, equilibrium="ssb0")
    if ssb_msy := published.get("SSB_MSY"):
        figures["ssb_msy"] = Reported(ssb_msy, benchmark, reason=_reason_for_msy(run))
    if msy := published.get("Dead_Catch_MSY", "TotYield_MSY"):
        figures["msy"] = Reported(msy * steps, benchmark, reason=_reason_for_msy(run))

    last = float(run.timeline.by_year(run.ssb)[-1].mean())
    figures["last_ssb"] = Reported(last, reason=_reason_for_ssb(run))
    if (dynamic := unfished_ssb(run.structure)) is not None:
        depletion = last / float(run.timeline.by_year(dynamic)[-1].mean())
        figures["last_dynamic_depletion"] = Reported(depletion, reason=_reason_for_dynamic(run))
    return figures


def _reason_for_msy(run: Run) -> str:
    if proxy := run.published.proxy():
        return f"The report's MSY is {proxy}. Ours is the largest equilibrium catch"
    fishing = [one for one in run.fisheries if one.fishes]
    return _likely(
        {
            "the report does not print its benchmark fleet mix, so the last year's is used": (
                run.benchmark_f is None and len(fishing) * len(run.structure.seasons) > 1
            ),
            "the report can hold a bycatch fleet's F fixed and leave its catch out": any(
                one.fleet.kind == BYCATCH for one in fishing
            ),
            "the report can maximise landings, and our share of discards is the last year's": any(
                one.discards for one in fishing
            ),
            "the report uses Pope's harvest rates": any(one.uses_pope for one in fishing),
            "movement varies, and ours is the last year's": _movement_varies(run),
            "the report has its own approximation to this curve's equilibrium": (
                getattr(run.curve, "form", "") in ("survival", "hockey_stick")
            ),
            "our SSB is counted at another time than the report's": bool(_reason_for_ssb(run)),
        }
    )


def _reason_for_ssb(run: Run) -> str:
    if run.timeline.steps_per_year > 1 and any(run.spawning):
        return "Ours leaves out the fishing between the start of a step and spawning"
    return LATE if LATE in run.notes else ""


def _reason_for_dynamic(run: Run) -> str:
    values = recruitment.parameters(run.report)
    return _likely(
        {
            "the unfished stock's movement in earlier years is not known": _movement_varies(run),
            "our curve takes the mean SSB of a year's steps": run.timeline.steps_per_year > 1,
            "the report's curve changes between years": any(
                recruitment.TIME_VARYING.search(name) and "regime" not in name for name in values
            ),
            "the report does not print its unfished first year, which ours estimates": (
                len(run.structure.years) < len(run.structure.ages) * 2
            ),
        }
    )


def _movement_varies(run: Run) -> bool:
    return run.movement is not None and len(run.movement) > 1


def _likely(causes: dict[str, bool]) -> str:
    found = [cause for cause, holds in causes.items() if holds]
    return f"Likely because {'; or '.join(found)}" if found else ""
