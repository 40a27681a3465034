"""Text files, workbooks and DataFrames as rows of raw cells, before any header is known."""

import codecs
import csv
import dataclasses
import gzip
import io
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

from mse.tables.r_files import is_r_binary, r_binary_message
from operating_models.errors import InputError

Row = tuple[int, list[Any]]  # the row's number as its owner sees it, and its cells

DELIMITERS = (",", ";", "\t", "|", " ")
ZIP_MAGIC, OLD_EXCEL_MAGIC, GZIP_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What other scripts, and UTF-8 mixed with a code page, look like when read as Windows-1252.
_NOT_WESTERN = re.compile(r"\ufffd|[^\x00-\x7f\xa0]{3}|\xc3[\xa1-\xbf]")
UNCALCULATED = "a formula with no saved value"


@dataclasses.dataclass
class Grid:
    """One way to see a source as cells: a sheet, a DataFrame, or a text split at one delimiter."""

    name: str
    rows: list[Row]
    delimiter: str | None = None
    decimal: str | None = None  # the decimal mark, where the source declares it
    sheet: str | None = None
    fault: str | None = None  # why it cannot be used, should it prove to be the right view
    notes: list[str] = dataclasses.field(default_factory=list)


def load(path: Path, notes: list[str]) -> list[Grid]:
    """Every view of a file. Its content decides how it is read, whatever its name ends in."""
    if is_r_binary(path):
        raise InputError(r_binary_message(path))
    content = read_bytes(path)
    if content.startswith((ZIP_MAGIC, OLD_EXCEL_MAGIC)):
        return _sheets(path, content)
    text = decode(path, content, notes)
    declared = re.search(r"^\W*decimal ?= ?([.,])", text[:2000], re.I | re.M)
    return [_split(str(path), text, mark, declared[1] if declared else None) for mark in DELIMITERS]


def from_frame(name: str, frame: Any) -> Grid:
    """A DataFrame's cells. Rows are counted from 0, as `iloc` counts them."""
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Grid(f"DataFrame {name!r}", [(-1, list(frame.columns)), *enumerate(cells)])


def visible_files(folder: Path) -> list[Path]:
    """A folder's files, less hidden ones and the lock files of an open spreadsheet."""
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from error
    return [path for path in paths if path.is_file() and not path.name.startswith((".", "~$"))]


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    try:
        content = path.read_bytes()
        return gzip.decompress(content) if content.startswith(GZIP_MAGIC) else content
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}.") from error


def decode(path: Path, content: bytes, notes: list[str]) -> str:
    """A file's text, with plain line ends. A code page that has to be assumed gets a note."""
    encoding = _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"{path} declares the unknown encoding {encoding!r}.") from error
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{path} is not valid {encoding}. Save it as CSV UTF-8.") from error
        text = _decode_code_page(path, content, notes)
    if "\0" in text:
        raise InputError(f"{path} is neither text nor an Excel workbook. Save it as CSV UTF-8.")
    return re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero byte beside each digit.
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if content[offset::2].count(0) > len(content) / 4:
            return encoding
    declared = re.search(rb"^\W*encoding ?= ?([\w-]+)", content[:2000], re.I | re.M)
    return declared[1].decode() if declared else None


def _decode_code_page(path: Path, content: bytes, notes: list[str]) -> str:
    remedy = "save it as CSV UTF-8, or name its code page in a first line such as encoding=cp1250"
    text = content.decode("cp1252", "replace")
    if foreign := _NOT_WESTERN.search(text):
        row = text.count("\n", 0, foreign.start()) + 1
        raise InputError(
            f"{path}, row {row}: the text is neither UTF-8 nor Windows-1252; {remedy}."
        )
    words = (word for word in re.split(r'[\s,;"]+', text) if not word.isascii())
    if examples := ", ".join(map(repr, list(dict.fromkeys(words))[:3])):
        notes.append(
            f"{path} was read as Windows-1252, giving {examples}. If that is wrong, {remedy}."
        )
    return text


def _split(name: str, text: str, delimiter: str, decimal: str | None) -> Grid:
    grid = Grid(name, [], delimiter, decimal)
    if delimiter == " ":
        text = re.sub(r"^ +| +$", "", text.replace("\t", " "), flags=re.M)
    # An unclosed quote swallows the blank line added here, which is how it is found.
    reader = csv.reader(io.StringIO(text + "\n\n"), delimiter=delimiter, skipinitialspace=True)
    first = 1
    try:
        for cells in reader:
            grid.rows.append((first, list(cells)))
            if any(delimiter in cell.partition("\n")[2] for cell in cells):
                grid.notes.append(
                    f"{name}: rows {first} to {reader.line_num} were read as one, since a "
                    "quotation mark opens in the first and closes in the last."
                )
            first = reader.line_num + 1
    except csv.Error:
        grid.rows.append((first, [""]))
    if grid.rows[-1][1]:
        grid.fault = f"row {grid.rows[-1][0]}: a quotation mark is never closed. Remove it."
    return grid


def _sheets(path: Path, content: bytes) -> list[Grid]:
    try:
        sheets = _xlsx(content) if content.startswith(ZIP_MAGIC) else _xls(content)
    except Exception as error:  # the two libraries have no common error for a damaged file
        raise InputError(
            f"{path} cannot be opened as an Excel workbook. Save it as .xlsx with no password, "
            "or as CSV."
        ) from error
    return [
        Grid(f"{path}, sheet {name!r}", list(enumerate(rows, 1)), sheet=name)
        for name, rows in sheets.items()
    ]


def _xlsx(content: bytes) -> dict[str, list[list[Any]]]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        values = openpyxl.load_workbook(io.BytesIO(content), data_only=True, read_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
        sheets = {}
        for saved, typed in zip(values.worksheets, formulas.worksheets, strict=True):
            saved.reset_dimensions()  # some programs record too small a size
            typed.reset_dimensions()
            sheets[saved.title] = [
                [_saved_value(*cells) for cells in zip(*rows, strict=True)]
                for rows in zip(saved.iter_rows(), typed.iter_rows(), strict=True)
            ]
    return sheets


def _saved_value(saved: Any, typed: Any) -> Any:
    """A formula that was never calculated must not pass for an empty cell."""
    if saved.value is None and typed.data_type == "f" and saved.data_type == "n":
        return UNCALCULATED
    return saved.value


def _xls(content: bytes) -> dict[str, list[list[Any]]]:
    import xlrd

    def value(cell: Any) -> Any:
        # These three are stored as numbers, and must not pass for data.
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    return {
        sheet.name: [[value(cell) for cell in row] for row in sheet.get_rows()]
        for sheet in book.sheets()
    }
