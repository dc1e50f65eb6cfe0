"""Read a JSIM model as a study, or say in one message all that stands in the way."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any
from xml.etree.ElementTree import Element

from qsweep.formats.jsim.distributions import time_of
from qsweep.formats.jsim.nodes import Node, UnsupportedError, kind_of, number
from qsweep.formats.jsim.routes import SOURCE, Routes, Stop, is_station
from qsweep.formats.jsim.stations import SERVICES, station_of
from qsweep.model.errors import StudyError, unknown

SUFFIXES, ROOTS = (".jsimg", ".jsimw", ".jsim"), ("archive", "sim")
_SECTIONS = {
    *SERVICES,
    "Queue",
    "Router",
    "RandomSource",
    "JobSink",
    "ServiceTunnel",
    "LogTunnel",
    "ClassSwitch",
    "Fork",
    "Join",
}
_PARTS = ("userClass", "node", "connection", "measure", "preload", "blockingRegion")


def study_in(root: Element) -> dict[str, Any]:
    sim = root if root.tag == "sim" else root.find("sim")
    if sim is None or sim.find("node") is None:
        raise StudyError("it is no JMVA model, and has no <sim> with nodes; save it again from JMT")
    listed = {each.get("name", "").strip(): each for each in sim.findall("userClass")}
    nodes = _nodes(sim, list(listed))
    problems = [
        (name, f"a node of the kind {each}")
        for name, node in nodes.items()
        for each in node.sections
        if each not in _SECTIONS
    ]
    problems += [("the model", f"<{each.tag}>") for each in sim if each.tag not in _PARTS]
    strange = {name for name, _ in problems}
    routes = Routes(
        nodes, {name for name, each in listed.items() if each.get("type") == "closed"}, problems
    )
    classes = dict(_classes(listed, nodes, routes, problems))
    priorities = {
        name: number(each.get("priority", "0"), "a priority") for name, each in listed.items()
    }
    stations = {}
    for name, node in nodes.items():
        try:
            if (taking := node.take("FCFSstrategy", "LCFSstrategy")) is not None and kind_of(
                taking
            ) != "FCFSstrategy":
                raise UnsupportedError(kind_of(taking))
            if is_station(node):
                stations[name] = station_of(node, routes.visitors[name], priorities)
            elif node.number("size", -1) != -1:
                raise UnsupportedError("a capacity at a node that is no station")
            else:
                for unused in ("dropStrategies", "QueuePutStrategy"):
                    node.take(unused)
            if name not in strange and "LogTunnel" not in node.sections:
                problems += [(name, f"the parameter {each}") for each in node.unread()]
        except UnsupportedError as error:
            problems.append((name, str(error)))
    problems += _full_stations(stations, classes, routes)
    pools = dict(_pools(sim, nodes, routes, classes, problems))
    if problems:
        told = "; ".join(f"{what} at {where}" for where, what in dict.fromkeys(problems))
        raise StudyError(f"the model has what qsweep does not support: {told}. Change those in JMT")
    _warn_of_ties(routes, stations)
    tables = {
        "stations": stations,
        "dispatchers": routes.dispatchers,
        "forks": routes.forks,
        "pools": pools,
        "classes": classes,
    }
    return {name: each for name, each in tables.items() if each} | _what_if(root, classes)


def _nodes(sim: Element, classes: list[str]) -> dict[str, Node]:
    outputs: dict[str, list[str]] = {
        each.get("name", "").strip(): [] for each in sim.findall("node")
    }
    if len(outputs) < len(sim.findall("node")):
        raise StudyError("two nodes have one name; give each its own")
    for link in sim.findall("connection"):
        ends = [link.get(each, "").strip() for each in ("source", "target")]
        for end in (each for each in ends if each not in outputs):
            raise unknown("node", end, outputs, "connection")
        outputs[ends[0]].append(ends[1])
    return {
        name: Node(each, classes, outputs[name])
        for name, each in zip(outputs, sim.findall("node"), strict=True)
    }


def _classes(
    listed: Mapping[str, Element], nodes: Mapping[str, Node], routes: Routes, problems: list[Stop]
) -> Iterator[tuple[str, dict[str, Any]]]:
    sources = {
        name: each.per_class("ServiceStrategy")
        for name, each in nodes.items()
        if "RandomSource" in each.sections
    }
    tables: dict[str, dict[str, Any]] = {}
    for name, element in listed.items():
        start = element.get("referenceSource", "").strip()
        if element.get("type") == "closed":
            tables[name] = {"population": number(element.get("customers"), f"the size of {name}")}
            if start in nodes and is_station(nodes[start]):
                tables[name] |= {"reference": start}
                if tables[name]["population"]:
                    routes.follow(start, name)
            elif tables[name]["population"]:
                problems.append((start, f"a reference of {name} that is no station"))
            continue
        table = tables.setdefault(name, {"arrival_rate": 0})
        for source, strategies in sources.items():
            try:
                if name in strategies and (gap := time_of(strategies[name])):
                    if table["arrival_rate"] or not gap.mean:
                        raise UnsupportedError(f"a second source of {name}, or one without gaps")
                    table["arrival_rate"] = float(f"{1 / gap.mean:.15g}")
                    table |= {"arrival_distribution": gap.shape} if gap.shape else {}
                    routes.follow(source, name)
            except UnsupportedError as error:
                problems.append((source, str(error)))
    for name, table in tables.items():
        if not routes.rows[name]:
            warnings.warn(f"no job is ever of the class {name}, which is left out", stacklevel=2)
            continue
        if table.get("reference") not in routes.rows[name]:
            table.pop("reference", None)
        yield name, table | {"routing": routes.rows[name]}


def _full_stations(
    stations: Mapping[str, Any], classes: Mapping[str, Any], routes: Routes
) -> Iterator[Stop]:
    """JMT loses a closed job that is dropped, and blocks a source. A study does neither.

    A capacity that holds every job is removed.
    """
    firsts = {
        each.partition(":")[0] for rows in routes.rows.values() for each in rows.get(SOURCE, ())
    }
    firsts |= {
        each
        for name in firsts & routes.dispatchers.keys()
        for each in routes.dispatchers[name]["targets"]
    }
    population = sum(each.get("population", 0) for each in classes.values())
    for name, table in stations.items():
        closed = {each for each in routes.visitors[name] if "population" in classes.get(each, ())}
        if (
            closed == set(routes.visitors[name])
            and not routes.forks
            and table.get("capacity", -1) >= population
        ):
            del table["capacity"], table["when_full"]
        if (closed and table.get("when_full") == "drop") or closed & table.get(
            "patience", {}
        ).keys():
            yield name, "closed jobs that are dropped or renege"
        if table.get("when_full") == "block" and name in firsts:
            yield name, "blocking of a source"


def _pools(
    sim: Element,
    nodes: Mapping[str, Node],
    routes: Routes,
    classes: Mapping[str, Any],
    problems: list[Stop],
) -> Iterator[tuple[str, dict[str, Any]]]:
    chosen = {each for table in routes.dispatchers.values() for each in table["targets"]}
    for region in sim.findall("blockingRegion"):
        name = region.get("name", "region")

        def given(key: str, region: Element = region) -> set[str]:
            return {each.attrib[key] for each in region.iter() if key in each.attrib}

        inside = [each.get("nodeName", "") for each in region.findall("regionNode")]
        limits = (
            given("maxJobsPerClass")
            | given("maxMemory")
            | given("maxMemoryPerClass")
            | given("maxJobsPerGroup")
            | given("maxMemoryPerGroup")
        )
        drops = given("dropThisClass") | given("drop")
        if limits - {"-1"} or given("weight") - {"1"} or len(drops) > 1:
            problems.append(
                (name, "a region with limits, weights or drop rules by class, or on memory")
            )
        elif any(
            each not in nodes or not is_station(nodes[each]) or each in chosen for each in inside
        ):
            problems.append(
                (name, "a region that holds other nodes than stations, or a router's targets")
            )
        elif "true" in drops and any(
            "population" in classes.get(e, ()) for at in inside for e in routes.visitors[at]
        ):
            problems.append((name, "closed jobs that are dropped"))
        elif (size := number(min(given("maxJobs"), default="-1"), "a region's limit")) >= 0:
            yield (
                name,
                {"stations": inside, "size": size}
                | ({"when_full": "drop"} if "true" in drops else {}),
            )


def _warn_of_ties(routes: Routes, stations: Mapping[str, Any]) -> None:
    for name, table in routes.dispatchers.items():
        speeds = {
            str([stations[at].get(key) for key in ("service_time", "servers")])
            for at in table["targets"]
        }
        if table["policy"] == "shortest-queue" and len(speeds) > 1:
            warnings.warn(
                f"{name}: a tie goes to the faster station, where JMT draws one", stacklevel=2
            )


def _what_if(root: Element, classes: dict[str, Any]) -> dict[str, Any]:
    analysis = root.find(".//parametric[@enabled='true']")
    if analysis is None:
        return {}
    fields = {each.get("name", "").lower(): each.get("value", "") for each in analysis}
    named = [each for key, each in fields.items() if "class" in key and "single" not in key]
    is_single = fields.get("is single class") == "true"
    if kind_of(analysis) != "ArrivalRateParametricAnalysis" or (
        is_single and not classes.keys() & {*named}
    ):
        warnings.warn(
            f"the what-if analysis of {fields.get('type')} is left out; "
            "convert the model, and add a sweep",
            stacklevel=2,
        )
        return {}
    stop, steps = (number(fields.get(each), f"the what-if's {each}") for each in ("to", "steps"))
    if is_single:
        name, start = "arrival_rate", classes[named[0]].get("arrival_rate", 0)
        classes[named[0]]["arrival_rate"] = name
    else:
        name, start, stop = "arrival_rate_scale", 1, stop / 100
        for table in (each for each in classes.values() if each.get("arrival_rate")):
            table["arrival_rate"] = f"{table['arrival_rate']} * {name}"
    return {
        "parameters": {name: start},
        "sweep": {"grid": {name: {"start": start, "stop": stop, "num": steps}}},
    }
