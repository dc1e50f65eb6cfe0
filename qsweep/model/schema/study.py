"""A whole study."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, PrivateAttr, model_validator

from qsweep.model.errors import StudyError
from qsweep.model.fields import (
    Number,
    Table,
)
from qsweep.model.schema.network_tables import (
    Dispatcher,
    Fork,
    Group,
    JobClass,
    Passage,
    Pool,
    Station,
    Submodel,
    Transfer,
)
from qsweep.model.schema.question_tables import (
    Optimize,
    Report,
    Solver,
    Sweep,
    Timeline,
)

STUDY_FORMAT = 1


class Study(Table):
    """A network, its parameters, and the points at which to solve it."""

    format: int = STUDY_FORMAT
    title: str = ""
    relative_times: bool = False
    parameters: dict[str, Number] = Field(default_factory=dict)
    stations: dict[str, Station]
    classes: dict[str, JobClass]
    dispatchers: dict[str, Dispatcher] = Field(default_factory=dict)
    transfers: dict[str, Transfer] = Field(default_factory=dict)
    forks: dict[str, Fork] = Field(default_factory=dict)
    groups: dict[str, Group] = Field(default_factory=dict)
    pools: dict[str, Pool] = Field(default_factory=dict)
    submodels: dict[str, Submodel] = Field(default_factory=dict)
    passages: dict[str, Passage] = Field(default_factory=dict)
    timeline: Timeline | None = None
    report: Report = Report()
    sweep: Sweep = Sweep()
    optimize: Optimize | None = None
    solver: Solver = Solver()

    # The file that the study came from, for messages.
    _file: str = PrivateAttr(default="")

    @model_validator(mode="before")
    @classmethod
    def _check_format(cls, fields: Any) -> Any:
        stated = fields.get("format") if isinstance(fields, Mapping) else None
        if stated not in (None, STUDY_FORMAT):
            raise StudyError(
                f"this version of qsweep reads format {STUDY_FORMAT}, not {stated!r}; upgrade it",
                "format",
            )
        return fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("stations", "classes"):
            if not getattr(self, key):
                raise StudyError("the table is empty; add at least one entry", key)
        return self


def allowing(study: Study, approximate: bool) -> Study:
    """With `solver.approximate` set, if `approximate` is."""
    if not approximate:
        return study
    return study.model_copy(
        update={"solver": study.solver.model_copy(update={"approximate": True})}
    )
