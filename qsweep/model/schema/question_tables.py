"""The tables that say what is asked: at which points and times, what to report, and how."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from qsweep.model.errors import StudyError
from qsweep.model.fields import (
    Number,
    NumberByClass,
    Table,
    is_list,
    number_list,
    within,
)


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
    """The values from which a parameter is sampled or chosen."""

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


Spaced = Annotated[list[Number] | Range, BeforeValidator(_axis)]


class Sweep(Table):
    """The points to solve: a grid, times the points of a sample or of a table."""

    grid: dict[str, Spaced] = Field(default_factory=dict)
    sample: Sample | None = None
    table: str | Path | None = None

    @field_validator("table", mode="before")
    @classmethod
    def _check_table(cls, value: Any) -> str:
        if not isinstance(value, str | Path):
            raise StudyError("give the path of a CSV, xlsx or Parquet file")
        return str(value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("sample", "table", required=False)
        return self


class Shares(Table):
    """Parameters that lie from 0 to 1, and sum to 1."""

    shares: list[str] = Field(min_length=2)


class ByPeriod(Interval):
    """A whole number that is chosen anew for each period of the timeline."""

    by_period: Literal[True]


def _decision(value: Any) -> Any:
    if isinstance(value, Interval | Shares):
        return value
    if isinstance(value, Mapping):
        fields = {str(key): entry for key, entry in value.items()}
        kind = Shares if "shares" in fields else ByPeriod if "by_period" in fields else Interval
        return kind(**fields)
    if is_list(value):
        return number_list(value)
    raise StudyError("give a table with min and max, a list of choices, or a table with shares")


def _texts(value: Any) -> Any:
    if isinstance(value, str) or (is_list(value) and all(isinstance(each, str) for each in value)):
        return value
    raise StudyError("give an expression in quotes, or a list of them")


Texts = Annotated[str | list[str], BeforeValidator(_texts)]


class Optimize(Table):
    """What to choose, and what for."""

    over: dict[
        str, Annotated[ByPeriod | Interval | Shares | list[Number], BeforeValidator(_decision)]
    ]
    minimize: Texts | None = None
    maximize: Texts | None = None
    subject_to: Texts | None = None
    starts: Number = 3
    front: Number = 16

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.over:
            raise StudyError("the table is empty; name a parameter to choose", "over")
        return self


def _changes(value: Any) -> Any:
    if isinstance(value, str | Path):
        return str(value)
    if isinstance(value, Mapping):
        return {str(name): within(name, number_list, each) for name, each in value.items()}
    raise StudyError("give a list `at` and one for each parameter, or the path of a table file")


class Timeline(Table):
    """Follow the system from a start, or through a cycle, in place of its steady state."""

    clock: Spaced
    initial: dict[str, NumberByClass] = Field(default_factory=dict)
    changes: Annotated[str | Path | dict[str, list[Any]], BeforeValidator(_changes)] = Field(
        default_factory=dict
    )
    repeat: Number | None = None
    unit: Literal["seconds", "minutes", "hours", "days"] = "seconds"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.repeat is not None and self.initial:
            raise StudyError("a cycle that repeats has forgotten its start; remove it", "initial")
        return self


class Report(Table):
    """Which variables to compute, and where to evaluate distributions."""

    metrics: list[str] | None = None
    times: Spaced | None = None
    quantiles: Spaced | None = None
    moments: Spaced | None = None
    laplace: Spaced | None = None
    waits: Spaced | None = None
    jobs: Number | None = None
    sensitivities: list[str] | None = None


DEFAULT_EVENTS = 30_000_000
STARTS = ("both", "empty", "overloaded")


class Solver(Table):
    """How to solve. The defaults are right unless you compare methods."""

    method: str = "auto"
    tolerance: Number = 1e-8
    step: Number | None = None
    approximate: bool = False
    # Of a simulation.
    precision: Number = 0.02
    confidence: Number = 0.95
    events: Number = DEFAULT_EVENTS
    replications: Number = 16
    seed: int = Field(default=0, ge=0, lt=2**63)
    start: str = "both"
