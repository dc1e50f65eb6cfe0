"""A study that came over the network: it may be nothing but data."""

from typing import Any

from qsweep.model.errors import StudyError
from qsweep.model.schema import Study
from qsweep.model.study_files import files_of, parse_study, read_study


def submitted(body: bytes) -> Study:
    """From JSON or TOML."""
    try:
        text = body.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise StudyError("the study is not UTF-8 text; save it as UTF-8") from None
    tables: dict[str, Any] = parse_study(text, is_json=text.lstrip().startswith("{"))
    study = read_study(tables)
    for key in files_of(study):
        raise StudyError("a submitted study cannot name a file; put the values in the study", key)
    return study
