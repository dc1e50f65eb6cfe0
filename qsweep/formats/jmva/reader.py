"""Read a model of JMVA, the analytical solver of Java Modelling Tools, as a study."""

import math
import warnings
from collections.abc import Iterable
from typing import Any
from xml.etree.ElementTree import Element

from qsweep.formats.jmva.what_ifs import add_what_if
from qsweep.model.errors import StudyError, unknown

_SECTIONS = ("description", "parameters", "algParams", "whatIf", "solutions", "pragma")
_STATIONS = ("listation", "ldstation", "delaystation")
_EXACT_ALGORITHMS = ("mva", "recal", "comom", "mom", "tree mva", "tree convolution", "convolution")


def study_in(model: Element) -> dict[str, Any]:
    if model.tag != "model":
        raise StudyError(f"<{model.tag}> is no JMVA model, and no JSIM one; save it from JMT")
    _children(model, _SECTIONS)
    parts = _children(
        _only(model, "parameters"), ("classes", "stations", "ReferenceStation", "pragma")
    )
    classes = _classes(_only(parts, "classes"))
    stations: dict[str, Any] = {}
    visits: dict[str, dict[str, float]] = {}
    for element in _children(_only(parts, "stations"), _STATIONS):
        name = _new_name(element, stations)
        _children(element, ("servicetimes", "visits"))
        visits[name] = {
            each: _number(cell, f"the visits of {each!r} to {name!r}")
            for each, cell in _by_class(element, "visits", classes).items()
        }
        stations[name] = _station(element, name, classes, visits[name])
    references = _references(parts, classes, stations)
    for name, table in classes.items():
        own = {station: each[name] for station, each in visits.items() if each[name]}
        # A job is complete with each visit to its reference.
        unit = own.get(references.get(name, ""))
        if unit and not math.isclose(unit, 1):
            warnings.warn(
                f"{name} visits its reference {references[name]!r} {unit:g} times. Each visit "
                f"completes a job here, so system_throughput is {unit:g} times what JMT shows, "
                "and response and residence times are divided by that",
                stacklevel=2,
            )
        table |= {"visits": {station: each / (unit or 1) for station, each in own.items()}}
        table |= {"reference": references[name]} if unit else {}

    title = " ".join(model.findtext("description", "").split())
    study = {"title": title, "parameters": {}, "stations": stations, "classes": classes}
    for element in model.iter("whatIf"):
        values = [_number(each, "the what-if's values") for each in _listed(element.get("values"))]
        add_what_if(study, element.attrib, values, visits)
    if any(
        each.get("name", "mva").lower() not in _EXACT_ALGORITHMS for each in model.iter("algType")
    ):
        study["solver"] = {"approximate": True}
    return study


def _children(parent: Element, allowed: Iterable[str]) -> Element:
    for child in (each for each in parent if each.tag not in allowed):
        raise StudyError(f"<{child.tag}> in <{parent.tag}> is not supported; remove it")
    return parent


def _only(parent: Element, tag: str) -> Element:
    if len(found := parent.findall(tag)) != 1:
        raise StudyError(f"<{parent.tag}> has {len(found)} of <{tag}>; give it one")
    return found[0]


def _new_name(element: Element, taken: dict[str, Any]) -> str:
    name = element.get("name", "").strip()
    if not name or name in taken:
        raise StudyError(f"a <{element.tag}> is named {name!r}; give each a name of its own")
    return name


def _number(text: str | None, what: str) -> float:
    try:
        if 0 <= (value := float(text or "")) < math.inf:
            return int(value) if value % 1 == 0 and value < 1e15 else value
    except ValueError:
        pass
    raise StudyError(f"{what}: {text!r} is not supported; give a number like 1.5, 0 or more")


def _listed(text: str | None) -> list[str]:
    return (text or "").strip().rstrip(";").split(";")


def _classes(parent: Element) -> dict[str, dict[str, Any]]:
    """Their priorities act only at priority stations, which are refused."""
    classes: dict[str, dict[str, Any]] = {}
    for element in _children(parent, ("closedclass", "openclass")):
        name, is_open = _new_name(element, classes), element.tag == "openclass"
        size = _number(element.get("rate" if is_open else "population"), f"the size of {name!r}")
        classes[name] = {"arrival_rate" if is_open else "population": size}
        if _number(element.get("thinktime", "0"), f"the thinktime of {name!r}"):
            raise StudyError(f"the thinktime of {name!r} is not supported; use a delay station")
    return classes


def _by_class(station: Element, tag: str, classes: dict[str, Any]) -> dict[str, str | None]:
    cells = [(each.get("customerclass", "").strip(), each.text) for each in _only(station, tag)]
    if sorted(name for name, _ in cells) != sorted(classes):
        raise StudyError(
            f"<{tag}> of {station.get('name')!r} needs one entry for each of {', '.join(classes)}"
        )
    return dict(cells)


def _station(
    element: Element, name: str, classes: dict[str, Any], visits: dict[str, float]
) -> dict[str, Any]:
    times = {
        each: [_number(one, f"the service time of {each!r} at {name!r}") for one in _listed(cell)]
        for each, cell in _by_class(element, "servicetimes", classes).items()
    }
    table: dict[str, Any] = {"service_time": {each: listed[0] for each, listed in times.items()}}
    used = [listed for each, listed in times.items() if visits[each] and any(listed)]
    length = max(map(len, used), default=1)
    if length > 1 and element.tag != "ldstation":
        raise StudyError(f"only an <ldstation> has a list of service times; change {name!r}")
    if element.tag == "delaystation":
        return {"discipline": "delay"} | table
    # Sharing has JMVA's product form whatever the classes' times are.
    servers = _number(element.get("servers", "1"), f"the servers of {name!r}")
    table = {"discipline": "ps"} | table | {"servers": servers}
    if length == 1:
        return table
    if not all(map(all, used)):
        raise StudyError(f"a service time of {name!r} is 0 at only some loads; give one above 0")
    speeds, *others = (
        [each[0] / each[min(jobs, len(each) - 1)] for jobs in range(length)] for each in used
    )
    if not all(_are_close(speeds, each) for each in others):
        raise StudyError(
            f"the classes' times at {name!r} depend on the load in different ways, which is not "
            "supported; make their lists proportional"
        )
    is_pool = length >= servers and _are_close(
        speeds, [min(at + 1, servers) for at in range(length)]
    )
    return table if is_pool else table | {"speed": speeds}


def _are_close(first: list[float], second: list[float]) -> bool:
    return all(math.isclose(a, b, rel_tol=1e-9) for a, b in zip(first, second, strict=True))


def _references(
    parts: Element, classes: dict[str, Any], stations: dict[str, Any]
) -> dict[str, str]:
    """Of the closed classes. JMVA reads them by position, so its files may have stale names."""
    entries = parts.findall("ReferenceStation/Class")
    names = [each.get("name", "").strip() for each in entries]
    if len(names) == len(classes) and not classes.keys() >= set(names):
        names = list(classes)
    found = {}
    for name, entry in zip(names, entries, strict=True):
        if name not in classes:
            raise unknown("class", name, classes, "ReferenceStation")
        if "population" in classes[name]:
            found[name] = entry.get("refStation", "").strip()
            if found[name] not in stations:
                raise unknown("station", found[name], stations, "ReferenceStation")
    return found
