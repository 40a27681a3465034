"""What a report says, apart from how it is shown: in a browser, a terminal or a notebook."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass
class ShownTable:
    """A table to read. Its column names are its headings, and numbers are rounded for show."""

    title: str
    frame: pd.DataFrame
    caption: str = ""
    # For some of the columns, from 0 (plain) to 1 (darkest); negative marks a warning.
    shades: pd.DataFrame | None = None
    folded: bool = False  # closed until clicked, for what is only looked up


@dataclasses.dataclass
class Plot:
    """A figure, drawn only when it is asked for."""

    name: str  # of its files, and for `Result.plot`
    title: str
    caption: str
    draw: Callable[["Figure"], Any]


@dataclasses.dataclass
class Page:
    """One result's report. All text is plain."""

    title: str
    finding: list[str]  # a sentence or two each
    headline: ShownTable
    sections: list[Plot | ShownTable] = dataclasses.field(default_factory=list)
    assumptions: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)  # shown before all else
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def plots(self) -> dict[str, Plot]:
        """The figures, by name."""
        return {item.name: item for item in self.sections if isinstance(item, Plot)}
