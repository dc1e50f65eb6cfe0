"""Numbers as spreadsheets write them: with either decimal mark, thousands and percent signs."""

import re
import unicodedata
from collections.abc import Iterable

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf")
# One mark before three digits: thousands, or three decimals.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?\d{{1,3}}(\{other}\d{{2,3}})*\{other}\d{{3}}(\{mark}\d+)?")
    for mark, other in (".,", ",.")
}


class Numbers:
    """The numbers of one table. Those that are clear show how to read those that are not."""

    def __init__(self, cells: Iterable[str], usual_mark: str) -> None:
        self._shown = {_decimal_mark(_bare(each)) for each in cells} - {""}
        self._usual_mark = usual_mark

    def __call__(self, cell: str, is_percent: bool = False) -> float:
        """NaN for an empty cell. Raises a ValueError that says what is wrong."""
        text = _bare(cell)
        if text in _MISSING:
            return float("nan")
        mark = _decimal_mark(text)
        if not mark and (either := _EITHER.fullmatch(text)):
            if len(self._shown) > 1 or not (self._shown or either[1] == self._usual_mark):
                whole, part = text.split(either[1])
                raise ValueError(
                    f"{cell!r} may be {whole}{part} or {whole} and a fraction; "
                    f"write {whole}{part} or {text}0"
                )
            mark = next(iter(self._shown), self._usual_mark)
        mark = mark or "."
        if _GROUPED[mark].fullmatch(text):
            text = text.replace("," if mark == "." else ".", "")
        if not _PLAIN.fullmatch(text := text.replace(mark, ".")):
            raise ValueError(f"{cell!r} is not a number; write it like 1.5")
        # Moving the exponent gives 12.3% the same bits as 0.123.
        digits, _, exponent = text.partition("e")
        is_hundredths = (is_percent or "%" in cell) and "inf" not in text
        return float(f"{digits}e{int(exponent[:9] or 0) - 2}" if is_hundredths else text)


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(re.sub("[.,]", "", _bare(cell))))


def _bare(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).lower().replace("\u2212", "-").strip()
    text = text.removeprefix("'").removesuffix("%").strip()
    return re.sub("[ '\u2019]", "", text) if _SPACED.fullmatch(text) else text


def _decimal_mark(text: str) -> str:
    """The one that a number shows beyond doubt, if any."""
    if not _EITHER.fullmatch(text):
        for mark, grouped in _GROUPED.items():
            is_decimal = mark in text and _PLAIN.fullmatch(text.replace(mark, "."))
            if is_decimal or (grouped.fullmatch(text) and sum(map(text.count, ".,")) > 1):
                return mark
    return ""
