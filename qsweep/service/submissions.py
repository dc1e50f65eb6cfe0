"""A study that came over the network: it may be nothing but data."""

import json

from qsweep.formats.studies import files_of, parse_study, read_study
from qsweep.model.errors import StudyError
from qsweep.model.schema import Study


def submitted(body: bytes) -> Study:
    """From TOML, JSON, JMVA or JSIM."""
    fields = parse_study(body)
    try:
        json.dumps(fields, ensure_ascii=False, default=str).encode()
    except UnicodeEncodeError:
        raise StudyError("a text holds half of a surrogate pair; send whole characters") from None
    study = read_study(fields)
    for key in files_of(study):
        raise StudyError("a submitted study cannot name a file; put the values in the study", key)
    return study
