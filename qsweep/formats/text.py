"""From a file's bytes to its text, whatever encoding and line ends it was saved with."""

import codecs
import contextlib
import os
import re
import unicodedata
import warnings
from collections.abc import Collection
from pathlib import Path

from qsweep.model.errors import StudyError, byte_size

ENCODING_VARIABLE = "QSWEEP_ENCODING"
# The longer marks first: UTF-32's begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{each}" for each in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_FOREIGN_WORD = re.compile(r"[^\s,;\"']*[^\x00-\x7f][^\s,;\"']*")
_FOREIGN_BYTES = re.compile(rb"[^\s,;\"']{0,40}[\x80-\xff][^\s,;\"']*")
_NAMES = {"cp1252": "Windows-1252", "gb18030": "GBK", "cp932": "Shift JIS", "big5": "Big5"}
# A few words give the detector little to go on, so its scores are low even when it is right.
# Text that reads well as Western European needs the higher one.
_LEAST_SCORE, _CLEAR_SCORE = 0.015, 0.05
# Other scripts, read as Western European, give runs of accents or these signs.
_GARBLED = re.compile(
    r"[\xc0-\xff]{3}|[\x80-\x9f\xa4-\xa6\xa8\xac\xaf\xb4\xb6\xb8\xb9\u0192\u02c6]"
)


class GuessedEncoding(UserWarning):
    """A file that does not say its encoding was read in the likeliest one."""


def read_bytes(path: Path, most: int, advice: str) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(most + 1)
    except OSError as error:
        raise StudyError(f"cannot read the file ({error.strerror}); check the path") from None
    if len(content) > most:
        raise StudyError(f"the file is over the limit of {byte_size(most)}; {advice}")
    return content


def decoded(content: bytes, names: Collection[str] = ()) -> str:
    """`names` are words that it may hold, which can tell its code page."""
    encoding = next((each for mark, each in _MARKS.items() if content.startswith(mark)), None)
    start = content[:200]
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None and (declared := _DECLARED.match(content)):
        # Programs often keep the declaration of UTF-16 when they save as something else.
        encoding = declared[1].decode() if b"utf" not in declared[1].lower() else None
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError):
        if encoding:
            raise StudyError(f"it is not {encoding} text, as it says; save it as UTF-8") from None
        text = _by_code_page(content, names)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x00\x1a"))


def folded(name: str) -> str:
    """Without what people vary when they type a header."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold().strip())


def _by_code_page(content: bytes, names: Collection[str]) -> str:
    if chosen := os.environ.get(ENCODING_VARIABLE):
        try:
            return content.decode(chosen)
        except (UnicodeError, LookupError) as error:
            raise StudyError(f"{error}; name the file's code page", ENCODING_VARIABLE) from None
    known = set(map(folded, names))
    for page in _CODE_PAGES if known else ():
        with contextlib.suppress(UnicodeError):
            text = content.decode(page)
            if all(folded(word[0]) in known for word in _FOREIGN_WORD.finditer(text)):
                return text
    text = content.decode("cp1252", "replace").replace("\ufffd", "\x80")
    advice = f"save it as UTF-8, or name its code page, as in {ENCODING_VARIABLE}=cp1251"
    garbled = _GARBLED.search(text)
    is_foreign = garbled or re.search(rb"[\x80-\xff]{4}", content)
    page = _detected(content, _LEAST_SCORE if is_foreign else _CLEAR_SCORE)
    if garbled and page == "cp1252":
        before = text[: garbled.start()].split("\n")
        place = f"line {len(before)}, column {len(before[-1]) + 1}"
        raise StudyError(f"{place}: the text is in a code page that it does not name; {advice}")
    warnings.warn(
        f"a file was read as {_NAMES.get(page, page)}; if names look wrong, {advice}",
        GuessedEncoding,
        2,
    )
    return content.decode(page)


def _detected(content: bytes, least_score: float) -> str:
    """Windows-1252, unless another is clearly likelier. Plain words would only dilute the test."""
    import chardet

    words = b" ".join(list(dict.fromkeys(_FOREIGN_BYTES.findall(content[:1_000_000])))[:2000])
    guesses = chardet.detect_all(words, ignore_threshold=True, include_encodings=_CODE_PAGES)
    scores = {codecs.lookup(e["encoding"] or "ascii").name: e["confidence"] for e in guesses}
    for page, score in scores.items():
        with contextlib.suppress(UnicodeError):
            if score > max(least_score, 2 * scores.get("cp1252", 0)) and content.decode(page):
                return page
    return "cp1252"
