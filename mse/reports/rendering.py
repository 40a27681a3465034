"""Drawing a plot with matplotlib, without touching its global state or opening a window."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl
from matplotlib import rcsetup, ticker
from matplotlib.axis import Axis, YAxis
from matplotlib.figure import Figure

from mse.reports import drawing, fonts
from mse.reports.page import Plot

STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": drawing.GREY,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.prop_cycle": rcsetup.cycler(color=drawing.COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "figure.figsize": (drawing.WIDTH, 3.8),
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "font.size": 9.5,
    "grid.color": "#EAEAEA",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "savefig.bbox": "standard",
    "svg.fonttype": "none",  # text stays text, in any script that the reader's browser has
    "svg.hashsalt": "tuna-mse",
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
    "text.usetex": False,
}
UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


class NotebookFigure(Figure):
    """A figure that a notebook shows even though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        with _styled():
            return _saved(self, "png")


def figure_of(plot: Plot) -> Figure:
    """The plot as a matplotlib figure, for the user to change or save."""
    with _styled():
        figure = _drawn(plot)
        figure.draw_without_rendering()  # tick labels take their style when first drawn
    return figure


def files_of(plot: Plot, formats: Sequence[str]) -> dict[str, bytes]:
    """The plot in some file formats."""
    with _styled(), mpl.rc_context({"font.family": fonts.families()}):
        figure = _drawn(plot)
        # Laid out once, where savefig would do it again for each format, with a trial drawing.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        return {ending: _saved(figure, ending) for ending in formats}


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    unlaid: dict[Any, Any] = {"figure.constrained_layout.use": False, "figure.autolayout": False}
    with mpl.rc_context(STYLE | unlaid), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def _drawn(plot: Plot) -> Figure:
    figure = NotebookFigure(layout="constrained")
    plot.draw(figure)
    for axes in figure.axes:
        _plain_ticks(axes.xaxis)
        _plain_ticks(axes.yaxis)
    return figure


def _saved(figure: Figure, ending: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=ending, dpi=130, metadata=UNDATED.get(ending))
    return buffer.getvalue()


def _plain_ticks(axis: Axis) -> None:
    """Replace matplotlib's powers of ten, and its fractions of a year, where a plot left them."""
    formatter = axis.get_major_formatter()
    if not isinstance(formatter, ticker.ScalarFormatter | ticker.LogFormatter):
        return
    low, high = sorted(axis.get_view_interval())
    if isinstance(axis.get_major_locator(), ticker.AutoLocator):
        years = 1800 < low < high < 2500 or axis.get_label_text() in ("Year", "Age", "Step")
        room = axis.get_tick_space() if isinstance(axis, YAxis) else axis.get_tick_space() - 1
        bins = min(max(room, 4), 9)
        axis.set_major_locator(ticker.MaxNLocator(bins, steps=[1, 2, 5, 10], integer=years))
    if axis.get_scale() == "log":
        if isinstance(axis.get_major_locator(), ticker.LogLocator) and high < 200 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 15 * low else (1, 3)))
        axis.set_minor_locator(ticker.NullLocator())
    elif max(-low, high) < 10_000:
        noise = 1e-12 * (high - low)  # the tick at zero is often not quite zero
        axis.set_major_formatter(lambda value, _: f"{value if abs(value) > noise else 0:g}")
        return
    if low >= 1 or axis.get_scale() != "log":
        axis.set_major_formatter(ticker.EngFormatter(sep=""))
    else:  # a small ratio is not written in thousandths
        axis.set_major_formatter("{x:g}")
