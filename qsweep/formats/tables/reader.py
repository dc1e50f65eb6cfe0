"""Find the table in a file: its separator or sheet, its header, and its columns."""

import difflib
import itertools
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qsweep.formats.tables.formulas import unguarded
from qsweep.formats.tables.numbers import Numbers, is_number
from qsweep.formats.tables.sheets import Row, sheets_of
from qsweep.formats.text import folded
from qsweep.model.errors import StudyError, unknown

_ROWS_SEARCHED = 50
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)")
_IN_PERCENT = re.compile(r"\s*[(\[]?%[)\]]?$")


class Table:
    def __init__(
        self, header: Sequence[Any], rows: list[Row], known: Collection[str], separator: str = ""
    ) -> None:
        """A header that is one of `known` but for spaces or letter case takes that name."""
        self.rows = [number for number, _ in rows]
        self.columns: dict[str, Sequence[Any]] = {}
        self._in_percent = set()
        cells = list(itertools.zip_longest(header, *(row for _, row in rows), fillvalue=""))
        for position, (title, *column) in enumerate(cells, 1):
            if name := _name_of(title, known):
                if name in self.columns:
                    raise StudyError(f"there are two columns {name!r}; remove one")
                self.columns[name] = column
                self._in_percent |= {name} if _IN_PERCENT.search(str(title)) else set()
            for row in (
                row for row, cell in zip(self.rows, column, strict=True) if not name and cell != ""
            ):
                advice = ", or if it is the end of a decimal, separate columns with semicolons"
                raise StudyError(
                    f"row {row}, column {position}: this cell has no header; add one"
                    + advice * (separator == ",")
                )
        if not rows:
            raise StudyError("the table has no rows; add some below the header")
        texts = {
            each for column in self.columns.values() for each in column if isinstance(each, str)
        }
        self._numbers = Numbers(texts, "," if separator == ";" else ".")

    def texts(self, name: str) -> list[str]:
        return [unguarded(_as_text(each)) for each in self.columns[name]]

    def numbers(self, name: str) -> np.ndarray:
        """NaN where a cell is empty."""
        found, is_percent = np.empty(len(self.rows)), name in self._in_percent
        for index, cell in enumerate(self.columns[name]):
            try:
                is_plain = isinstance(cell, int | float) and not is_percent
                found[index] = cell if is_plain else self._numbers(_as_text(cell), is_percent)
            except ValueError as error:
                raise self.error(index, name, str(error)) from None
        return found

    def seconds(self, name: str) -> np.ndarray:
        """As `numbers`, or from lengths of time such as 2:05 and 0:02:05."""
        clocks = [_CLOCK.fullmatch(each) for each in self.texts(name)]
        if not any(clocks):
            return self.numbers(name)
        for index, (clock, text) in enumerate(zip(clocks, self.texts(name), strict=True)):
            if text and not clock:
                raise self.error(index, name, f"write {text!r} like the others, as in 0:02:05")
        return np.array(
            [
                3600 * int(each[1] or 0) + 60 * int(each[2]) + float(each[3].replace(",", "."))
                if each
                else np.nan
                for each in clocks
            ]
        )

    def without_remarks(self, known: Collection[str], kind: str = "parameter") -> list[str]:
        """The columns that are `known`. Another is skipped, unless it may be a misspelt one."""
        unused = [each for each in known if each not in self.columns]
        for name in (each for each in self.columns if each not in known):
            is_misspelt = difflib.get_close_matches(name, unused) or len(unused) == len(known)
            if is_misspelt or not self.is_remarks(name):
                raise unknown(f"{kind} in the header:", name, known, "")
            self.skip(name)
        return [each for each in self.columns if each in known]

    def is_remarks(self, name: str) -> bool:
        """Whether the column has words, or nothing at all."""
        cells = [each for each in self.columns[name] if _as_text(each)]
        return 2 * sum(map(_is_text, cells)) >= len(cells)

    def skip(self, name: str) -> None:
        warnings.warn(f"the column {name!r} is taken for remarks, and skipped", stacklevel=2)

    def error(self, index: int, name: str, problem: str) -> StudyError:
        return StudyError(f"row {self.rows[index]}, column {name!r}: {problem}")


def read_table(path: Path, known: Collection[str], given: Sequence[str] | None = None) -> Table:
    """`known` are the headers that it may have. A header is `given` for a file that has none."""
    for sheet in sheets_of(path, known) if given else ():
        rows = list(sheet.rows)
        if given and rows and all(len(row) <= len(given) for _, row in rows):
            return Table(given, rows, known, sheet.separator)
    names = set(map(folded, known))
    readings = []
    for sheet in sheets_of(path, known):
        if top := list(itertools.islice(sheet.rows, _ROWS_SEARCHED)):
            fitness, at = max((_fitness(top, at, names), -at) for at in range(len(top)))
            readings.append((fitness, sheet, top[-at:]))
    if not readings:
        raise StudyError("the table is empty; add a header and rows")
    readings.sort(key=lambda each: each[0], reverse=True)
    (fitness, sheet, ((_, header), *top)), *others = readings
    if sheet.name and others and others[0][0] == fitness:
        raise StudyError(f"the sheets {sheet.name!r} and {others[0][1].name!r} both fit; keep one")
    if sum(map(_is_text, header)) == 1 and sheet.separator and others:
        # A comma below a single header is part of a number.
        whole = (each for each in readings if each[0] == fitness and each[1].separator == "\x1f")
        _, sheet, ((_, header), *top) = next(whole, readings[0])
    # Files that were joined repeat their header.
    rows = [row for row in itertools.chain(top, sheet.rows) if row[1] != header]
    return Table(header, rows, known, sheet.separator)


def _fitness(rows: list[Row], at: int, names: set[str]) -> tuple[int, bool, int]:
    """Of a row as the header: its known names, whether numbers start below it, and its width."""
    cells = [each for each in rows[at][1] if each != ""]
    has_numbers = [
        not all(_is_text(each) or each == "" for each in row) for _, row in rows[: at + 2]
    ]
    known = sum(folded(_IN_PERCENT.sub("", str(each))) in names for each in cells)
    return known, has_numbers[at:] == [False, True], sum(map(_is_text, cells))


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str) and cell != "" and not is_number(cell)


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        # A further digit, so that 1.234 cannot pass for thousands.
        return "" if cell != cell else str(int(cell)) if cell % 1 == 0 else f"{cell:.17e}"
    return "" if cell is None else str(cell).strip()


def _name_of(title: Any, known: Collection[str]) -> str:
    typed = unguarded(_IN_PERCENT.sub("", _as_text(title)))
    if typed in known:
        return typed
    first, *others = [each for each in known if folded(each) == folded(typed)] or [typed]
    if others:
        raise StudyError(
            f"the column {typed!r} may be {first!r} or {others[0]!r}; write one of them"
        )
    return first
