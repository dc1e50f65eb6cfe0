"""The rows of a text table or a workbook, in each way that they could be read."""

import csv
import io
import re
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from qsweep.formats.text import decoded, read_bytes
from qsweep.model.errors import StudyError, byte_size

MOST_BYTES = 64_000_000
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_SEPARATORS = ",;\t|"
_ADVICE = "save it as plain CSV or as Parquet"

# A cell of a workbook may be a number already.
Row = tuple[int, list[str | float]]


class Sheet(NamedTuple):
    rows: Iterator[Row]  # with their numbers, and without those that are empty
    separator: str  # or in a workbook, ""
    name: str = ""


def sheets_of(path: Path, names: Collection[str]) -> list[Sheet]:
    if path.suffix.lower() not in SUFFIXES:
        raise StudyError(f"{path.name} has to end in {', '.join(SUFFIXES)}")
    content = read_bytes(path, MOST_BYTES, _ADVICE)
    if content.startswith(b"PK\x03\x04") or path.suffix.lower() == ".xlsx":
        return _workbook(content)
    text = decoded(content, names)
    if stated := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        return [Sheet(_rows(text[stated.end() - 1 :], stated[1]), stated[1])]
    # A separator that it lacks reads it as one column.
    found = [each for each in _SEPARATORS if each in text[:100_000]]
    return [Sheet(_rows(text, each), each) for each in (*found, "\x1f")]


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    lines = text.split("\n")
    try:
        for row in reader:
            cells: list[Any] = [_trimmed(each) for each in row]
            # A lone "" is how a table of one column writes an empty cell.
            if (any(cells) and not lines[reader.line_num - 1].startswith("# ")) or lines[
                reader.line_num - 1
            ] == '""':
                yield reader.line_num, cells
    except csv.Error as error:
        raise StudyError(f"row {reader.line_num}: {error}; check its quotes") from None


def _trimmed(cell: str) -> str:
    cell = cell.strip().strip("\ufeff\u200b\0").strip()
    # How an export keeps a spreadsheet from reading a cell as a number.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _workbook(content: bytes) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if (size := sum(each.file_size for each in archive.infolist())) > 4 * MOST_BYTES:
                raise StudyError(f"the workbook unpacks to {byte_size(size)}; {_ADVICE}")
            if any(
                b"<!ENTITY" in archive.read(each).replace(b"\0", b"") for each in archive.namelist()
            ):
                raise StudyError(f"the workbook declares XML entities; {_ADVICE}")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        shown = [each for each in book.worksheets if each.sheet_state == "visible"]
        return [Sheet(iter(list(_cells(each))), "", each.title) for each in shown]
    except StudyError:
        raise
    except Exception as error:  # A damaged workbook raises errors of many kinds.
        raise StudyError(f"this is not an .xlsx workbook ({error!r}); {_ADVICE}") from None


def _cells(sheet: Any) -> Iterator[Row]:
    # The size that a sheet states is often wrong.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [
            each if type(each) in (int, float) else _trimmed("" if each is None else str(each))
            for each in row
        ]
        if any(each != "" for each in cells):
            yield number, cells
