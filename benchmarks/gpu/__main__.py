"""Model what a GPU would take over each case. No card is needed, and no figure is a measured time.

`benchmarks/gpu/run` builds the environment and passes its arguments on.
"""

import argparse
import collections
import itertools
import os
from collections.abc import Iterator, Sequence

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")

import jax

from benchmarks.gpu import measuring
from benchmarks.gpu.cards import CARDS, Card
from benchmarks.gpu.cases import CASES, work_of
from benchmarks.gpu.compiling import CARDS_AT_ONCE, TASKS, compile_all
from benchmarks.gpu.kernels import Launch, Program
from benchmarks.gpu.model import FAST, SLOW
from benchmarks.gpu.paths import followed
from benchmarks.gpu.turns import Counts, counted
from mse.running.batches import GPU_WIDTHS, gpu_tile
from mse.system.startup import prepare_backend

HEADINGS = (
    *("Case", "Card", "Replicates", "Counted", "Launches", "Waits", "Moved, GB", "Memory, GB"),
    *("Useful lanes", "Modelled, s", "One core, s", "Cores, slow end", "Slow end spent on"),
)


def main() -> None:
    """Model the cases named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", help=f"any of: {', '.join(CASES)}")
    add("--cards", nargs="+", choices=CARDS, default=list(CARDS))
    add("--replicates", nargs="+", type=int, default=[1000, GPU_WIDTHS[1]], help="in one batch")
    add("--sample", type=int, default=1000, help="replicates whose loops are counted")
    add("--tile", type=int, help="lanes that run at a time; by default, as in a run")
    add("--kernels", type=int, default=0, metavar="N", help="also list the N costliest kernels")
    add(
        "--compile",
        action="store_true",
        help=f"only compile, for {CARDS_AT_ONCE} cards at once; also takes: {', '.join(TASKS)}",
    )
    options = parser.parse_args()
    known = [*CASES, *TASKS] if options.compile else list(CASES)
    if unknown := set(options.cases) - set(known):
        parser.error(f"unknown case: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    prepare_backend(1)
    cards = [CARDS[name] for name in options.cards]
    try:
        cards[0].devices()
    except RuntimeError as error:
        parser.error(f"JAX cannot compile for CUDA here ({error}). Use benchmarks/gpu/run.")
    if options.compile:
        names = " and ".join(f"{CARDS_AT_ONCE} x {card.name}" for card in cards)
        for name in options.cases or known:
            count = compile_all(name, cards, options.replicates[0])
            print(f"{name}: {count} compiled for {names}", flush=True)
        return
    print(f"JAX {jax.__version__}. GPU times are modelled, not measured.")
    print(f"Fast end: {FAST}.\nSlow end: {SLOW}.\n")
    for cells in (HEADINGS, ["---"] * len(HEADINGS)):
        print(_row(cells))
    for name in options.cases or known:
        for line in lines(name, cards, options):
            print(line, flush=True)


def lines(name: str, cards: Sequence[Card], options: argparse.Namespace) -> Iterator[str]:
    """A case's row for each size and card."""
    work = work_of(name)
    lane = measuring.Lane.of(work)
    paths, each = followed(lane.bound, lane.arrays, options.sample), measuring.cpu_seconds(work)
    for replicates, card in itertools.product(options.replicates, cards):
        width = 1 << (replicates - 1).bit_length()
        tile = options.tile or gpu_tile(width)
        counts, one_core = counted(paths, replicates, width, tile), replicates * each
        text, memory = lane.compiled(card, width, tile)
        if len(paths.costs) > 1:
            _require_same_blocks(text, counts)
        launches = Program(text, counts).launches()
        spent = SLOW.seconds(launches, card)
        fast, slow = sum(FAST.seconds(launches, card).values()), sum(spent.values())
        yield _row(
            [
                *(name, card.name, f"{replicates:,}", f"{min(options.sample, replicates):,}"),
                f"{sum(launch.times for launch in launches if not launch.waits):,.0f}",
                f"{sum(launch.times for launch in launches if launch.waits):,.0f}",
                f"{sum(launch.bytes for launch in launches) / 1e9:,.1f}",
                f"{memory / 1e9:.2f}",
                f"{counts.useful:.0%}" if len(paths.costs) > 1 else "in step",
                *(f"{fast:.3g} to {slow:.3g}", f"{one_core:.4g}", f"{one_core / slow:.0f}"),
                ", ".join(f"{use} {part / slow:.0%}" for use, part in spent.items() if part),
            ]
        )
        yield from _costliest(launches, card, options.kernels)


def _require_same_blocks(text: str, counts: Counts) -> None:
    if any(f"blocks_{first}_to_{last}/" not in text for first, last in counts.rounds):
        raise RuntimeError("The program was cut into other blocks than those that were counted.")


def _costliest(launches: Sequence[Launch], card: Card, count: int) -> Iterator[str]:
    seconds = collections.Counter({x: sum(SLOW.seconds([x], card).values()) for x in launches})
    for launch, taken in seconds.most_common(count):
        yield f"    {taken:.3g} s, {launch.times:,.0f} times: {launch.name}"


def _row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    main()
