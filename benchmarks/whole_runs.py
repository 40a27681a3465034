"""Whole runs of the command, side by side with the first release, in processor time on one core."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.installation import ROOT, Installation, both_versions

HEADINGS = ("Work", "First release, s", "Now, s", "Times sooner", "Aim")
CASES = ROOT.parent / "shared" / "cases"
# Public Stock Synthesis runs, with the replicates of each model.
REAL_SIZES = {
    "South Atlantic albacore, a grid of nine models": ("south_atlantic_albacore_grid", 1000),
    "IOTC skipjack": ("stock_synthesis_field/iotc_skipjack", 5000),
}


class Timed(NamedTuple):
    """One piece of work, in one round."""

    work: str
    seconds: Sequence[float]  # of the first release, and now
    aim: str


def rows(scale: float, rounds: int) -> Iterator[Sequence[str]]:
    """The medians of some rounds, each of which starts with empty caches."""
    earlier = [list(_round(scale)) for _ in range(rounds - 1)]
    for each in zip(*earlier, _round(scale), strict=True):
        then, now = np.array([timed.seconds for timed in each]).T
        ratios = then / now
        spread = f" ({ratios.min():.1f} to {ratios.max():.1f})" if rounds > 1 else ""
        cells = (f"{np.median(values):.1f}" for values in (then, now))
        yield each[0].work, *cells, f"{np.median(ratios):.1f}{spread}", each[0].aim


def _round(scale: float) -> Iterator[Timed]:
    """Each piece of work is done by one version and then the other, so both meet the same noise."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        versions = both_versions(folder)
        stock, other = _two_stocks(Installation(ROOT, folder))

        both = [Installation(code, folder) for code in versions]
        fit = ("task=fit", "estimator=delay_difference", "estimator.steepness=0.8")
        for work, data, aim in (
            ("First delay-difference fit, empty cache", stock, "3 times"),
            ("Then another stock, with 3 years fewer", other, "6 times"),
        ):
            yield Timed(work, [one.run(*fit, f"data={data}").seconds for one in both], aim)

        both = [Installation(code, folder) for code in versions]
        yield Timed(
            "The default study, empty cache", [one.run().seconds for one in both], "2 times"
        )
        again = [one.run("om.steepness=0.7", "seed=1") for one in both]
        yield Timed("The same with other values", [usage.seconds for usage in again], "")
        yield Timed("Of that, to its first batch", [usage.first_batch for usage in again], "2 s")

        count, rule = max(1000, round(100_000 * scale)), "procedures=[index_target]"
        for _ in range(2):  # the second counts, as a check after the last batch must compile too
            many = [one.run(rule, f"replicates={count}") for one in both]
        work = f"{count:,} replicates of index_target, from the first batch to the report"
        yield Timed(work, [usage.seconds - usage.first_batch for usage in many], "3 times")
        # The release has no such key, so its time is that of the row above.
        many[1] = both[1].run(rule, f"replicates={count}", "trajectories=1000")
        work = "The same, now with trajectories=1000"
        yield Timed(work, [usage.seconds - usage.first_batch for usage in many], "3 times")

        for stock_name, (data, replicates) in REAL_SIZES.items():
            count = max(10, round(replicates * scale))
            work = f"{stock_name}: {count:,} replicates of index_target, empty cache"
            words = "om=stock_synthesis", f"data={CASES / data}", rule, f"replicates={count}"
            if (CASES / data).is_dir():
                both = [Installation(code, folder) for code in versions]
                yield Timed(work, [one.run(*words).seconds for one in both], "")
            else:
                yield Timed(f"{stock_name}: not run, as {CASES / data} is absent", [np.nan] * 2, "")


def _two_stocks(installation: Installation) -> tuple[Path, Path]:
    tables = []
    for seed in 0, 1:
        installation.run("task=example", f"seed={seed}", f"out=stock_{seed}")
        tables.append(installation.folder / f"stock_{seed}" / "catch_effort.csv")
    tables[1].write_text("\n".join(tables[1].read_text().splitlines()[:-3]))
    return tables[0], tables[1]
