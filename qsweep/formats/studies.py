"""Read studies from TOML, JSON, JMVA, JSIM or dictionaries."""

import json
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qsweep.formats.jmva import reader as jmva
from qsweep.formats.jsim import reader as jsim
from qsweep.formats.tables.instants import changes_in
from qsweep.formats.tables.policies import policy_rows
from qsweep.formats.tables.times import measured_times
from qsweep.formats.text import decoded, read_bytes
from qsweep.formats.xml_files import parsed
from qsweep.model.errors import StudyError
from qsweep.model.schema import Dispatcher, Distribution, JobClass, Station, Study, Submodel

MOST_BYTES = 16_000_000
SUFFIXES = (".toml", ".json", ".jmva", *jsim.SUFFIXES)
_WITH_SHAPES = {
    *("submodels", "stations", "classes"),
    *("distribution", "patience_distribution", "arrival_distribution"),
}
_SLIPS = {
    "[\u201c\u201d\u201e\u2018\u2019]": "use straight quotes",
    "[\xa0\u200b\u202f\u3000]": "the line has an unusual space, so type it again",
    r"[=:]\s*-?\d+,\d": "write decimals with a point",
    r"=\s*-?\.\d": "write a digit before the point",
    r"(^|[\[.{,])\s*[\w-]*[^\x00-\x7f]": "put quotes around a name with letters outside A to Z",
    r"=\s*([\d.]+\s*[-+*/]|[^\W\d])": "put quotes around a text or an expression",
}

StudySource = Study | Mapping[str, Any] | str | os.PathLike[str]


def read_study(source: StudySource) -> Study:
    """The study, with its keys and the types of their values checked."""
    if isinstance(source, Study):
        return source
    if isinstance(source, Mapping):
        return Study(**{str(key): value for key, value in source.items()})
    if not isinstance(source, str | os.PathLike):
        raise StudyError(f"give a Study, a path or a dict, not {type(source).__name__}")
    path = Path(source)
    with naming_file(str(path)):
        study = Study(**_parse(path))

    def anchored(table: Any, _: str = "") -> Any:
        if not isinstance(table.table, str):
            return table
        return table.model_copy(update={"table": str(path.absolute().parent / table.table)})

    def beside(shape: Distribution, _: str) -> Distribution:
        return shape.model_copy(update={"times": str(path.absolute().parent / str(shape.times))})

    study = _with_dispatchers(study, anchored).model_copy(update={"sweep": anchored(study.sweep)})
    study = _with_time_files(study, beside)
    if study.timeline and isinstance(study.timeline.changes, str):
        study = _with_changes(study, str(path.absolute().parent / study.timeline.changes))
    study._file = str(path)
    return study


def with_table_rows(study: Study) -> Study:
    """With the rows of the files that its model reads, which is how it is resolved or sent."""

    def filled(table: Dispatcher, key: str) -> Dispatcher:
        if not isinstance(table.table, str):
            return table
        return table.model_copy(
            update={"table": policy_rows(Path(table.table), table.targets, key)}
        )

    def measured(shape: Distribution, key: str) -> Distribution:
        times = measured_times(Path(str(shape.times)), shape.column, key)
        return shape.model_copy(update={"times": times, "column": None})

    if (timeline := study.timeline) and isinstance(timeline.changes, str):
        study = _with_changes(
            study, changes_in(Path(timeline.changes), list(study.parameters), timeline.unit)
        )
    return _with_time_files(_with_dispatchers(study, filled), measured)


def _with_changes(study: Study, changes: object) -> Study:
    assert study.timeline is not None
    return study.model_copy(
        update={"timeline": study.timeline.model_copy(update={"changes": changes})}
    )


def _with_time_files(
    part: Any, changed: Callable[[Distribution, str], Distribution], key: str = ""
) -> Any:
    """Any part of a study, with each distribution changed that names a file."""
    if isinstance(part, Distribution):
        return changed(part, key.lstrip(".")) if isinstance(part.times, str) else part
    if not isinstance(part, dict | Study | Submodel | Station | JobClass):
        return part
    entries = part if isinstance(part, dict) else vars(part)
    names = entries if isinstance(part, dict) else entries.keys() & _WITH_SHAPES
    found = {name: _with_time_files(entries[name], changed, f"{key}.{name}") for name in names}
    if all(found[name] is entries[name] for name in found):
        return part
    return found if isinstance(part, dict) else part.model_copy(update=found)


def _with_dispatchers(study: Study, changed: Callable[[Dispatcher, str], Dispatcher]) -> Study:
    def dispatchers(part: Study | Submodel, within: str) -> dict[str, Any]:
        tables = part.dispatchers.items()
        return {
            "dispatchers": {
                name: changed(each, f"{within}dispatchers.{name}.table") for name, each in tables
            }
        }

    submodels = {
        name: each.model_copy(update=dispatchers(each, f"submodels.{name}."))
        for name, each in study.submodels.items()
    }
    return study.model_copy(update={"submodels": submodels} | dispatchers(study, ""))


def files_of(study: Study) -> dict[str, str]:
    """The files that it reads, by key."""
    parts: dict[str, Study | Submodel] = {"": study}
    parts |= {f"submodels.{name}.": each for name, each in study.submodels.items()}
    tables: dict[str, Any] = {"sweep.table": study.sweep.table}
    for within, part in parts.items():
        tables |= {
            f"{within}dispatchers.{name}.table": each.table
            for name, each in part.dispatchers.items()
        }

    def noted(shape: Distribution, key: str) -> Distribution:
        tables[f"{key}.times"] = shape.times
        return shape

    _with_time_files(study, noted)
    tables["timeline.changes"] = study.timeline and study.timeline.changes
    return {key: str(each) for key, each in tables.items() if isinstance(each, str | Path)}


def as_toml(study: Study) -> str:
    import tomli_w

    return tomli_w.dumps(study.model_dump(mode="json", exclude_defaults=True))


@contextmanager
def naming_file(file: str) -> Iterator[None]:
    """Add `file` to a `StudyError` that names none."""
    try:
        yield
    except StudyError as error:
        raise StudyError(error.problem, error.key, error.file or file) from None


def _parse(path: Path) -> dict[str, Any]:
    if path.suffix.lower() not in SUFFIXES:
        raise StudyError(f"a study file ends in {', '.join(SUFFIXES)}")
    content = read_bytes(path, MOST_BYTES, "move long lists of points into sweep.table")
    return parse_study(content, path.suffix.lower(), path.parent)


def parse_study(
    content: bytes, suffix: str | None = None, folder: Path | None = None
) -> dict[str, Any]:
    """Without a suffix, its first character tells the format. Without a folder it reads no file."""
    text = decoded(content)
    suffix = suffix or {"{": ".json", "<": ".jmva"}.get(text.lstrip()[:1], ".toml")
    if suffix in (".jmva", *jsim.SUFFIXES):
        root = parsed(text)
        return jsim.study_in(root, folder) if root.tag in jsim.ROOTS else jmva.study_in(root)
    try:
        if suffix == ".toml":
            return tomllib.loads(text)
        tables = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise StudyError(
            f"this is not valid {suffix[1:].upper()}: {error}{_hint(text, str(error))}"
        ) from None
    if not isinstance(tables, dict):
        raise StudyError("a study is a JSON object with stations and classes; wrap it in { }")
    tables.pop("$schema", None)
    return tables


def _hint(text: str, error: str) -> str:
    """What people do that the parser's own words do not name."""
    number = re.search(r"line (\d+)", error)
    line = "".join(text.split("\n")[int(number[1]) - 1 :][:1]) if number else ""
    return next(
        (f"; {advice}" for pattern, advice in _SLIPS.items() if re.search(pattern, line)), ""
    )


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice; remove one")
        table[key] = value
    return table
