"""A study as the text in the page's editor."""

import re
import warnings
from typing import Any

from qsweep.formats.studies import as_toml, files_of, parse_study, read_study, with_table_rows
from qsweep.formats.text import decoded
from qsweep.model.errors import StudyError
from qsweep.model.schema import Study

_HEADER = re.compile(r"\s*\[+([^\]]*)\]")
_KEY = re.compile(r"""\s*((?:[\w.\- ]|"[^"]*"|'[^']*')+)=""")
# The numbers of a JMT model that get sliders.
_SLIDING = {
    "classes": ("population", "arrival_rate"),
    "stations": ("service_time", "servers", "capacity"),
}
_MOST_SLIDERS = 24


def editable(content: bytes, study: Study | None = None) -> dict[str, Any]:
    """The file as TOML, and what reading it warned of. `study` is the file read from its folder.

    TOML stays as it was written, even with mistakes, unless it names other files.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        text = decoded(content)
        if (first := text.lstrip()[:1]) in ("<", "{") or (study and files_of(study)):
            study = _without_files(study) if study else read_study(parse_study(content))
            text = as_toml(_with_sliders(study) if first == "<" else study)
    return {"study": text, "notes": list(dict.fromkeys(str(each.message) for each in caught))}


def line_of(error: StudyError, text: str) -> int | None:
    """The line, from 1, that has as much as possible of the error's key."""
    if not error.key:
        found = re.search(r"line (\d+)", error.problem)
        return int(found[1]) if found else None
    table, best, longest = "", None, 0.0
    for number, line in enumerate(text.split("\n"), 1):
        if header := _HEADER.match(line):
            path = table = _plain(header[1])
        elif key := _KEY.match(line):
            path = f"{table}.{_plain(key[1])}".lstrip(".")
        else:
            continue
        # A table that has no line of its own is shown at its first entry.
        is_within, is_around = f"{error.key}.".startswith(f"{path}."), path.startswith(error.key)
        if (length := len(path) if is_within else (len(error.key) - 0.5) * is_around) > longest:
            best, longest = number, length
    return best


def _plain(key: str) -> str:
    return re.sub(r"""\s*\.\s*|["']""", lambda found: "." * ("." in found[0]), key.strip())


def _without_files(study: Study) -> Study:
    """A table of points is left out: the sliders take its place."""
    sweep = study.sweep.model_copy(update={"table": None})
    if study.sweep.table is not None:
        warnings.warn("sweep.table is left out here; qsweep run reads it", stacklevel=2)
    return with_table_rows(study).model_copy(update={"sweep": sweep})


def _with_sliders(study: Study) -> Study:
    fields = study.model_dump(exclude_defaults=True)
    parameters = fields.setdefault("parameters", {})

    def lifted(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {own: lifted(f"{name}_{own}", each) for own, each in value.items()}
        name = re.sub(r"\W+", "_", name.lower(), flags=re.ASCII).strip("_")
        if isinstance(value, str) or not value or len(parameters) >= _MOST_SLIDERS:
            return value
        name += f"_{len(parameters)}" * (name in parameters)
        parameters[name] = value
        return name

    for kind, keys in _SLIDING.items():
        for name, table in fields[kind].items():
            table |= {key: lifted(f"{key}_{name}", table[key]) for key in keys if key in table}
    return read_study(fields)
