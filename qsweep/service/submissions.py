"""A study that came over the network: it may be nothing but data."""

from qsweep.formats.studies import files_of, parse_study, read_study
from qsweep.model.errors import StudyError
from qsweep.model.schema import Study


def submitted(body: bytes) -> Study:
    """From TOML, JSON or JMVA."""
    study = read_study(parse_study(body))
    for key in files_of(study):
        raise StudyError("a submitted study cannot name a file; put the values in the study", key)
    return study
