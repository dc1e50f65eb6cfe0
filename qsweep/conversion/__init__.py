"""Write a study as TOML, as JSON, or where it fits as a JMVA model."""

from pathlib import Path

from qsweep.conversion.jmva import as_jmva
from qsweep.model.errors import StudyError
from qsweep.model.schema import Study
from qsweep.model.study_files import SUFFIXES, as_toml


def as_text(study: Study, path: Path) -> str:
    """In the format that the path's ending names."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise StudyError(f"a study file ends in {', '.join(SUFFIXES)}", file=str(path))
    if suffix == ".json":
        return study.model_dump_json(exclude_defaults=True, indent=2) + "\n"
    return as_toml(study) if suffix == ".toml" else as_jmva(study)
