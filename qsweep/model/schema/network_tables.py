"""The tables that describe the system: stations, classes, and what joins them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from qsweep.model.errors import StudyError
from qsweep.model.fields import (
    Number,
    NumberByClass,
    NumberOrList,
    Table,
    is_list,
    number_list,
    within,
)


def _rows_or_path(value: Any) -> Any:
    if isinstance(value, str | Path):
        return str(value)
    if is_list(value) and len(value) and all(map(is_list, value)):
        return [list(row) for row in value]
    raise StudyError('give the path of a CSV file, or rows such as [[0, 0, "fast"], ...]')


def _times_or_path(value: Any) -> Any:
    if isinstance(value, str | Path):
        return str(value)
    if is_list(value):
        return number_list(value)
    raise StudyError("give a list of measured times, or the path of a CSV or xlsx file")


def _matrix(value: Any) -> Any:
    rows = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(rows, list | tuple) and rows and all(map(is_list, rows)):
        return [number_list(row) for row in rows]
    raise StudyError("give a row of rates for each phase, such as [[-2, 1], [0.5, -1]]")


class Distribution(Table):
    """The shape of a random time. It is scaled to the mean that the study gives."""

    type: str = "fitted"
    scv: Number | None = None
    phases: NumberOrList | None = None
    probabilities: NumberOrList | None = None
    means: NumberOrList | None = None
    rates: NumberOrList | None = None
    generator: Annotated[list[list[Number]], BeforeValidator(_matrix)] | None = None
    times: Annotated[str | Path | list[Any], BeforeValidator(_times_or_path)] | None = None
    column: str | None = None
    restarts: Annotated[list[list[Number]], BeforeValidator(_matrix)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("means", "rates", required=False)
        return self


def _shapes(value: Any) -> Any:
    def shape(entry: Any) -> Distribution:
        if isinstance(entry, Mapping):
            return Distribution(**{str(key): each for key, each in entry.items()})
        if isinstance(entry, Distribution):
            return entry
        raise StudyError('give a table, such as { type = "deterministic" } or { scv = 2 }')

    entries = value.values() if isinstance(value, Mapping) else ()
    if any(isinstance(each, Mapping | Distribution) for each in entries):
        return {str(name): within(name, shape, each) for name, each in value.items()}
    return shape(value)


def _are_names(value: Any) -> bool:
    """Whether it is a list whose entries are each a name, or a list of names."""
    if not isinstance(value, list | tuple):
        return False
    groups = [each if isinstance(each, list | tuple) else [each] for each in value]
    return all(each and all(isinstance(name, str) for name in each) for each in groups)


def _levels(value: Any) -> Any:
    if _are_names(value):
        return value
    raise StudyError('list the classes, the highest first, as in ["gold", ["silver", "bronze"]]')


class Batch(Table):
    """How many waiting jobs a server takes together."""

    max: Number
    min: Number = 1
    linger: Number | None = None


class Station(Table):
    """A place where jobs are served."""

    discipline: str = "fcfs"
    service_time: NumberByClass | None = None
    service_rate: NumberByClass | None = None
    servers: Number = 1
    speed: NumberOrList | None = None
    class_speed: dict[str, Number] = Field(default_factory=dict)
    copies: Number = 1
    priorities: Annotated[list[str | list[str]], BeforeValidator(_levels)] | None = None
    distribution: (
        Annotated[Distribution | dict[str, Distribution], BeforeValidator(_shapes)] | None
    ) = None
    capacity: Number | None = None
    class_capacity: dict[str, Number] = Field(default_factory=dict)
    accept: Number | None = None
    class_accept: dict[str, Number] = Field(default_factory=dict)
    failure_rate: Number | None = None
    repair_rate: Number | None = None
    fails_idle: bool = False
    repairers: Number | None = None
    submodel: str | None = None
    patience: NumberByClass | None = None
    patience_distribution: Distribution | None = None
    when_full: str = "repeat"
    batch: Batch | None = None
    server_speeds: NumberOrList | None = None
    weights: dict[str, Number] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("service_time", "service_rate", required=False)
        if self.failure_rate is not None and self.repair_rate is None:
            raise StudyError("a server that fails has to be repaired; add this key", "repair_rate")
        repairs = self.repair_rate is not None or self.repairers is not None or self.fails_idle
        if repairs and self.failure_rate is None:
            raise StudyError("the keys for repairs need it; add this key", "failure_rate")
        if self.patience_distribution is not None and self.patience is None:
            raise StudyError("patience_distribution needs a mean; add this key", "patience")
        return self


class Pool(Table):
    """Threads, connections or slots. A job holds one while it is at any of the stations."""

    stations: list[str]
    size: Number
    when_full: str = "wait"
    classes: list[str] | None = None


def _switch(value: Any) -> Any:
    return int(value) if isinstance(value, bool) else value


class Dispatcher(Table):
    """Sends each job to one of its targets, in no time."""

    targets: list[str]
    policy: str
    weights: NumberOrList | None = None
    d: Number | None = None
    by_speed: Annotated[Number, BeforeValidator(_switch)] | None = None
    speed_bias: Number | None = None
    refresh: Number | None = None
    thresholds: NumberOrList | None = None
    score: NumberOrList | None = None
    slope: Number | None = None
    offsets: NumberOrList | None = None
    branches: list[list[str]] | None = None
    arrival_rate: Number | None = None
    costs: dict[str, NumberByClass] | None = None
    table: Annotated[str | Path | list[list[Any]], BeforeValidator(_rows_or_path)] | None = None
    random_ties: bool | None = None


class Transfer(Table):
    """A channel that moves waiting jobs from the longer of two queues to the shorter."""

    between: list[str]
    rate: Number
    gap: Number = 2


class Group(Table):
    """Stations whose speeds all depend on the jobs that they hold together."""

    stations: list[str]
    speed: Number


def _branches(value: Any) -> Any:
    if _are_names(value):
        return value
    raise StudyError('list a station for each branch, or its path, as in ["cache", ["app", "db"]]')


class Fork(Table):
    """Splits a job into one task a branch. The job goes on when all are done, or those `needed`."""

    branches: Annotated[list[str | list[str]], BeforeValidator(_branches)]
    needed: Number | None = None


def _move(value: Any, advice: str = 'give a move as ["from", "to"], where "*" is any') -> Any:
    if is_list(value) and len(value) == 2 and all(isinstance(end, str) for end in value):
        return tuple(value)
    raise StudyError(advice)


def _reference(value: Any) -> Any:
    if isinstance(value, str):
        return value
    return _move(value, 'give the name of a station, or a move as ["from", "to"]')


def _stops(value: Any) -> Any:
    if isinstance(value, str) or _are_names(value):
        return value
    raise StudyError('give a station, or those to visit in turn, as in ["cpu", ["ssd", "disk"]]')


class Passage(Table):
    """The time from one move of a job to another."""

    start: Annotated[tuple[str, str], BeforeValidator(_move)]
    end: Annotated[tuple[str, str], BeforeValidator(_move)]
    job_class: str | None = None
    via: Annotated[str | list[str | list[str]], BeforeValidator(_stops)] | None = None


class Bursts(Table):
    """Spells in which jobs arrive `peak` times as fast as they do on average."""

    peak: Number
    share: Number
    duration: Number


class JobClass(Table):
    """Jobs that behave alike: a fixed number of them (closed), or a stream (open)."""

    population: Number | None = None
    arrival_rate: Number | None = None
    limit: Number | None = None
    routing: dict[str, dict[str, Number]] | None = None
    visits: dict[str, Number] | None = None
    demands: dict[str, Number] | None = None
    reference: Annotated[str | tuple[str, str], BeforeValidator(_reference)] | None = None
    arrival_distribution: Distribution | None = None
    arrival_batch: Number = 1
    bursts: Bursts | None = None
    timeout: Number | None = None
    retries: Number = 0
    backoff: Number = 0
    cancel: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("population", "arrival_rate")
        self._one_of("routing", "visits", "demands")
        if self.limit is not None and self.population is not None:
            raise StudyError("only an open class turns arrivals away; remove it", "limit")
        for key in ("arrival_distribution", "arrival_batch", "bursts"):
            if self.population is not None and getattr(self, key) not in (None, 1):
                raise StudyError("a closed class has no arrivals; remove it", key)
        if self.cancel and self.timeout is None:
            raise StudyError("cancel acts when an attempt times out; add this key", "timeout")
        if self.backoff != 0 and self.retries == 0:
            raise StudyError("backoff is the pause before a retry; add this key", "retries")
        for key in ("routing", "visits", "demands"):
            if getattr(self, key) == {}:
                raise StudyError("the table is empty; name at least one station", key)
        return self


class Flow(Table):
    """Where a class goes during one stay in a submodel."""

    routing: dict[str, dict[str, Number]] | None = None
    visits: dict[str, Number] | None = None
    demands: dict[str, Number] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("routing", "visits", "demands")
        return self


class Submodel(Table):
    """A network that a station stands for, by its throughput at each number of jobs."""

    stations: dict[str, Station]
    classes: dict[str, Flow]
    dispatchers: dict[str, Dispatcher] = Field(default_factory=dict)
    transfers: dict[str, Transfer] = Field(default_factory=dict)
    forks: dict[str, Fork] = Field(default_factory=dict)
    groups: dict[str, Group] = Field(default_factory=dict)
    parameters: dict[str, Number] = Field(default_factory=dict)
    population: str | None = None
    limit: Number | None = None
    overhead: Number | None = None
