"""Read studies from TOML, JSON or dictionaries."""

import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qsweep.model.errors import StudyError, byte_size
from qsweep.model.schema import Dispatcher, Study, Submodel, Sweep

MOST_BYTES = 16_000_000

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

    def anchored(table: Sweep | Dispatcher) -> Sweep | Dispatcher:
        if not isinstance(table.table, str):
            return table
        return table.model_copy(update={"table": str(path.absolute().parent / table.table)})

    def dispatchers(part: Study | Submodel) -> dict[str, Any]:
        return {"dispatchers": {name: anchored(each) for name, each in part.dispatchers.items()}}

    submodels = {
        name: each.model_copy(update=dispatchers(each)) for name, each in study.submodels.items()
    }
    changes = {"sweep": anchored(study.sweep), "submodels": submodels} | dispatchers(study)
    study = study.model_copy(update=changes)
    study._file = str(path)
    return study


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
    suffix = path.suffix.lower()
    if suffix not in (".toml", ".json"):
        raise StudyError("a study file ends in .toml or .json")
    try:
        if (size := path.stat().st_size) > MOST_BYTES:
            raise StudyError(
                f"the file has {byte_size(size)} and the limit is {byte_size(MOST_BYTES)}; "
                "move long lists of points into sweep.table"
            )
        text = path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise StudyError(f"cannot read the file ({error.strerror}); check the path") from None
    except UnicodeDecodeError:
        raise StudyError("the file is not UTF-8 text; save it as UTF-8") from None
    return parse_study(text, is_json=suffix == ".json")


def parse_study(text: str, is_json: bool) -> dict[str, Any]:
    try:
        if not is_json:
            return tomllib.loads(text)
        tables = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise StudyError(f"this is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(tables, dict):
        raise StudyError("a study is a JSON object with stations and classes; wrap it in { }")
    return tables


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice; remove one")
        table[key] = value
    return table
