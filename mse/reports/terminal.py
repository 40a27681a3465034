"""The short form of a report, printed at the end of a task."""

import itertools
import textwrap
import unicodedata
from typing import TYPE_CHECKING

from mse.reports import wording
from mse.reports.page import ShownTable
from mse.reports.pages import page_of

if TYPE_CHECKING:
    from mse.result import Result

WIDTH = 100
LONGEST_CELL = 42
MOST_ROWS = 30
MOST_NOTES = 8


def terminal_text(result: "Result") -> str:
    """The title, warnings, finding, headline table and notes, as plain text."""
    page = page_of(result)
    notes = [_paragraph(f"Note: {note}") for note in page.notes[:MOST_NOTES]]
    if len(page.notes) > MOST_NOTES:
        notes.append(f"The report has {len(page.notes) - MOST_NOTES} more notes.")
    blocks = [
        [page.title],
        [_paragraph(f"WARNING: {warning}") for warning in page.warnings],
        [_paragraph(sentence) for sentence in page.finding],
        _table_lines(page.headline),
        notes,
    ]
    text = "\n\n".join("\n".join(block) for block in blocks if block)
    # A name from a user's file must not be able to steer the terminal.
    return "".join(c for c in text if c == "\n" or unicodedata.category(c) != "Cc")


def _paragraph(text: str) -> str:
    return textwrap.fill(
        text, WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


def _table_lines(table: ShownTable) -> list[str]:
    """The table, in several blocks that repeat the first column if it is too wide for one."""
    rows = wording.cells(table.frame.head(MOST_ROWS))
    if not rows:
        return []
    numeric = wording.numeric_columns(rows)
    broken = [
        line
        for row in rows
        for line in itertools.zip_longest(
            *(textwrap.wrap(text, LONGEST_CELL, break_on_hyphens=False) or [""] for text in row),
            fillvalue="",
        )
    ]
    columns = []
    for heading, texts, right in zip(
        table.frame.columns, zip(*broken, strict=True), numeric, strict=True
    ):
        width = max(map(len, [str(heading), *texts]))
        lines = [str(heading), "-" * width, *texts]
        columns.append([line.rjust(width) if right else line.ljust(width) for line in lines])
    blocks = [columns[:1]]
    for column in columns[1:]:
        used = sum(len(other[0]) + 2 for other in blocks[-1])
        if len(blocks[-1]) > 1 and used + len(column[0]) > WIDTH + 20:
            blocks.append(columns[:1])
        blocks[-1].append(column)
    lines = []
    for block in blocks:
        lines += ["", *("  ".join(parts).rstrip() for parts in zip(*block, strict=True))]
    if len(table.frame) > MOST_ROWS:
        lines.append(f"... and {len(table.frame) - MOST_ROWS} more rows in the report.")
    return lines[1:]
