"""A what-if analysis of JSIM, as an axis of a study."""

import math
from collections.abc import Callable, Mapping
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from qsweep.formats.jsim.nodes import kind_of, number
from qsweep.formats.jsim.problems import Problems, UnsupportedError

Tables = dict[str, dict[str, Any]]
# The parameter, and its values: a list, or a range.
Axis = tuple[str, Any]
_MOST_STEPS = 100_000


class _Analysis:
    def __init__(self, element: Element, stations: Tables, classes: Tables) -> None:
        self._fields = {each.get("name", "").lower(): each.get("value", "") for each in element}
        self.stations, self.classes = stations, classes
        self.is_single = self._fields.get("is single class") == "true"
        self.steps = int(self.number("steps"))
        if not 0 < self.steps <= _MOST_STEPS:
            raise UnsupportedError("steps")
        self.closed = {name: e for name, e in classes.items() if "population" in e}
        self.population = sum(each["population"] for each in self.closed.values())

    def number(self, field: str) -> float:
        return number(self._fields.get(field), f"the what-if's {field!r}")

    def named(self, field: str, tables: Mapping[str, Any]) -> str:
        if (name := self._fields.get(field, "").strip()) not in tables:
            raise UnsupportedError(field)
        return name

    def up_to(self, start: float, stop: float) -> dict[str, float]:
        return {"start": start, "stop": stop, "num": self.steps}

    def some_of(self, values: range) -> list[int]:
        if not values:
            raise UnsupportedError("range")
        gaps = max(self.steps - 1, 1)
        return sorted({values[at * (len(values) - 1) // gaps] for at in range(self.steps)})

    def rounded(self, scale: float = 1) -> list[int]:
        spaced = np.linspace(self.number("from"), self.number("to"), self.steps)
        return list(dict.fromkeys(math.floor(each * scale + 0.5) for each in spaced))


def _arrival_rates(analysis: _Analysis) -> Axis:
    streams: Tables = {
        name: each for name, each in analysis.classes.items() if each.get("arrival_rate")
    }
    if analysis.is_single:
        table = streams[analysis.named("class", streams)]
        start, table["arrival_rate"] = float(table["arrival_rate"]), "arrival_rate"
        return "arrival_rate", analysis.up_to(start, analysis.number("to"))
    for table in streams.values():
        table["arrival_rate"] = f"{table['arrival_rate']} * arrival_rate_scale"
    return "arrival_rate_scale", analysis.up_to(1, analysis.number("to") / 100)


def _service_times(analysis: _Analysis) -> Axis:
    table = analysis.stations[analysis.named("station", analysis.stations)]
    given = table["service_time"]
    times: dict[str, Any] = (
        given if isinstance(given, dict) else dict.fromkeys(analysis.classes, given)
    )
    if analysis.is_single:
        own = analysis.named("class", times)
        table["service_time"] = times | {own: "service_time"}
        return "service_time", analysis.up_to(times[own], analysis.number("to"))
    table["service_time"] = {name: f"{each} * service_time_scale" for name, each in times.items()}
    return "service_time_scale", analysis.up_to(1, analysis.number("to") / 100)


def _customers(analysis: _Analysis) -> Axis:
    """JMT counts up from the jobs of all closed classes together."""
    total, last = int(analysis.population), int(analysis.number("to"))
    if analysis.is_single or len(analysis.closed) == 1:
        name = (
            analysis.named("class", analysis.closed) if analysis.is_single else min(analysis.closed)
        )
        own = int(analysis.closed[name]["population"])
        values = analysis.some_of(range(own, own + last - total + 1))
        analysis.closed[name]["population"] = "population"
        return "population", values
    # Only these totals keep the proportions.
    unit = total // (math.gcd(*(int(e["population"]) for e in analysis.closed.values())) or 1)
    values = analysis.some_of(range(total, last + 1, unit or 1))
    for table in analysis.closed.values():
        table["population"] = f"{table['population']} * population / {total}"
    return "population", values


def _mix(analysis: _Analysis) -> Axis:
    own, values = analysis.named("class", analysis.closed), analysis.rounded(analysis.population)
    if len(analysis.closed) != 2:
        raise UnsupportedError("classes")
    for name, table in analysis.closed.items():
        table["population"] = "population" if name == own else f"{analysis.population} - population"
    return "population", values


def _of_a_station(key: str) -> Callable[[_Analysis], Axis]:
    def axis(analysis: _Analysis) -> Axis:
        table = analysis.stations[analysis.named("station", analysis.stations)]
        values = analysis.rounded()
        # These expressions have the number of servers written into them.
        is_tied = key == "servers" and table.keys() & {"speed", "accept"}
        if is_tied or (key == "capacity" and key not in table):
            raise UnsupportedError(key)
        table[key] = key
        return key, values

    return axis


# By the start of the Java class's name.
_ANALYSES = {
    "ArrivalRate": _arrival_rates,
    "ServiceTime": _service_times,
    "NumberOfCustomer": _customers,
    "PopulationMix": _mix,
    "NumberOfServers": _of_a_station("servers"),
    "TotalStationCapacity": _of_a_station("capacity"),
}


def add_what_if(
    root: Element, stations: Tables, classes: Tables, problems: Problems
) -> dict[str, Any]:
    """It changes the tables, and returns the others. The parameter starts at the first step."""
    element = root.find(".//parametric[@enabled='true']")
    if element is None:
        return {}
    kind = kind_of(element).removesuffix("ParametricAnalysis")
    try:
        for read in (each for start, each in _ANALYSES.items() if kind.startswith(start)):
            name, values = read(_Analysis(element, stations, classes))
            first = values["start"] if isinstance(values, dict) else values[0]
            return {"parameters": {name: first}, "sweep": {"grid": {name: values}}}
    except UnsupportedError:
        pass
    problems.warn("it is left out; convert the model, and add a sweep", f"the what-if {kind}")
    return {}
