"""The tables of a study as typed classes. docs/format.md describes every key."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, field_validator, model_validator

from qsweep.model.errors import StudyError
from qsweep.model.fields import Number, NumberByClass, NumberOrList, Table, is_list, number_list

STUDY_FORMAT = 1


class Station(Table):
    """A place where jobs are served."""

    reserved: ClassVar = (
        *("priorities", "distribution", "capacity", "class_capacity", "accept", "class_accept"),
        *("failure_rate", "repair_rate", "fails_idle", "repairers"),
    )

    discipline: str = "fcfs"
    service_time: NumberByClass | None = None
    service_rate: NumberByClass | None = None
    servers: Number = 1
    speed: NumberOrList | None = None
    copies: Number = 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("service_time", "service_rate", required=False)
        return self


def _reference(value: Any) -> Any:
    if isinstance(value, str):
        return value
    if is_list(value) and len(value) == 2 and all(isinstance(end, str) for end in value):
        return tuple(value)
    raise StudyError('give the name of a station, or a move as ["from", "to"]')


class JobClass(Table):
    """Jobs that behave alike: a fixed number of them (closed), or a stream (open)."""

    population: Number | None = None
    arrival_rate: Number | None = None
    limit: Number | None = None
    routing: dict[str, dict[str, Number]] | None = None
    visits: dict[str, Number] | None = None
    demands: dict[str, Number] | None = None
    reference: Annotated[str | tuple[str, str], BeforeValidator(_reference)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("population", "arrival_rate")
        self._one_of("routing", "visits", "demands")
        if self.limit is not None and self.population is not None:
            raise StudyError("only an open class turns arrivals away; remove it", "limit")
        for key in ("routing", "visits", "demands"):
            if getattr(self, key) == {}:
                raise StudyError("the table is empty; name at least one station", key)
        return self


class Range(Table):
    """Evenly spaced values of a grid axis, both ends included."""

    start: Number
    stop: Number
    num: Number | None = None
    step: Number | None = None
    log: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("num", "step", required=self.log)
        return self


class Interval(Table):
    """The values from which a parameter is sampled."""

    min: Number
    max: Number
    log: bool = False
    integer: bool = False


class Sample(Table):
    """Seeded points that fill a box."""

    points: Number
    over: dict[str, Interval]
    method: Literal["sobol", "latin-hypercube", "uniform"] = "sobol"
    seed: int = Field(default=0, ge=0)


def _axis(value: Any) -> Any:
    if isinstance(value, Range):
        return value
    if isinstance(value, Mapping):
        return Range(**{str(key): entry for key, entry in value.items()})
    if isinstance(value, range) and len(value):
        return Range(start=value.start, stop=value[-1], step=value.step)
    if is_list(value):
        return number_list(value)
    raise StudyError("give a list of values, or a table with start, stop and num or step")


class Sweep(Table):
    """The points to solve: a grid, times the points of a sample or of a table."""

    grid: dict[str, Annotated[list[Number] | Range, BeforeValidator(_axis)]] = Field(
        default_factory=dict
    )
    sample: Sample | None = None
    table: str | Path | None = None

    @field_validator("table", mode="before")
    @classmethod
    def _check_table(cls, value: Any) -> str:
        if not isinstance(value, str | Path):
            raise StudyError("give the path of a CSV or Parquet file")
        return str(value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("sample", "table", required=False)
        return self


class Report(Table):
    """Which variables to compute."""

    reserved: ClassVar = ("times", "quantiles")

    metrics: list[str] | None = None


class Solver(Table):
    """How to solve. The defaults are right unless you compare methods."""

    reserved: ClassVar = ("step",)

    method: str = "auto"
    tolerance: Number = 1e-8


class Study(Table):
    """A network, its parameters, and the points at which to solve it."""

    reserved: ClassVar = ("dispatchers", "transfers", "forks", "passages", "optimize")

    format: int = STUDY_FORMAT
    title: str = ""
    parameters: dict[str, Number] = Field(default_factory=dict)
    stations: dict[str, Station]
    classes: dict[str, JobClass]
    report: Report = Report()
    sweep: Sweep = Sweep()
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
