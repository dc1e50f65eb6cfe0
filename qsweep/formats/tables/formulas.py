"""Keep a spreadsheet from running a name as a formula, by an apostrophe that reading removes."""

import re

# A spreadsheet with another separator starts a cell after any of these too.
_STARTS = r"(^|[;\t\r\n])"
_FORMULA = r"(?='* *[=+\-@\uff1d\uff0b\uff0d\uff20])"


def guarded(text: str) -> str:
    return re.sub(_STARTS + _FORMULA, r"\1'", text)


def unguarded(text: str) -> str:
    return re.sub(_STARTS + "'" + _FORMULA, r"\1", text)
