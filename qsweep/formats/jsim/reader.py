"""Read a JSIM model as a study, or say in one message all that stands in the way."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from qsweep.formats.jsim.classes import classes_of
from qsweep.formats.jsim.nodes import SERVICES, Node, number
from qsweep.formats.jsim.problems import Problems
from qsweep.formats.jsim.regions import pools_of
from qsweep.formats.jsim.routes import SOURCE, Routes
from qsweep.formats.jsim.stations import StationReader
from qsweep.formats.jsim.what_ifs import Tables, add_what_if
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


def study_in(root: Element, folder: Path | None = None) -> dict[str, Any]:
    """`folder` is that of the file, where its traces are looked for."""
    sim = root if root.tag == "sim" else root.find("sim")
    if sim is None or sim.find("node") is None:
        raise StudyError("it is no JMVA model, and has no <sim> with nodes; save it again from JMT")
    listed = {each.get("name", "").strip(): each for each in sim.findall("userClass")}
    priorities = {
        name: number(each.get("priority", "0"), "a priority") for name, each in listed.items()
    }
    nodes, problems = _nodes(sim, list(listed)), Problems()
    for part in (each for each in sim if each.tag not in _PARTS):
        problems.refuse(f"<{part.tag}>", "the model")
    closed = {name for name, each in listed.items() if each.get("type") == "closed"}
    routes = Routes(nodes, closed, problems)
    classes = classes_of(listed, nodes, routes, problems, folder)
    stations = {
        name: StationReader(
            node, {each: priorities[each] for each in routes.visitors[name]}, problems, folder
        ).table
        for name, node in nodes.items()
        if node.service
    }
    for node in nodes.values():
        _check_the_rest(node, problems)
    pools: Tables = {}
    for region in sim.findall("blockingRegion"):
        with problems.at(region.get("name", "region")):
            pools |= pools_of(region, nodes, routes, classes, priorities, problems)
    swept = add_what_if(root, stations, classes, problems)
    _check_full_stations(stations, classes, routes, problems)
    problems.report()
    for table in routes.dispatchers.values():
        _draw_ties(table, stations)
    tables = {
        "stations": stations,
        "dispatchers": routes.dispatchers,
        "forks": routes.forks,
        "pools": pools,
        "classes": classes,
    }
    return {name: each for name, each in tables.items() if each} | swept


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


def _check_the_rest(node: Node, problems: Problems) -> None:
    """Whatever has not been read by now might change the answer."""
    strange = [each for each in node.sections if each not in _SECTIONS]
    for each in strange:
        problems.refuse(f"a node of the kind {each}", node.name)
    if strange or "LogTunnel" in node.sections:
        return
    if not node.service:
        if node.number("size", -1) != -1:
            problems.refuse("a capacity at a node that is no station", node.name)
        for unused in (
            "drop",
            "dropStrategies",
            "QueuePutStrategy",
            "FCFSstrategy",
            "LCFSstrategy",
        ):
            node.take(unused)
    for each in node.unread():
        problems.refuse(f"the parameter {each}", node.name)


def _check_full_stations(
    stations: Tables, classes: Tables, routes: Routes, problems: Problems
) -> None:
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
    sizes = [each.get("population", 0) for each in classes.values()]
    for name, table in stations.items():
        closed = {each for each in routes.visitors[name] if "population" in classes.get(each, ())}
        is_counted = closed == set(routes.visitors[name]) and not routes.forks
        is_swept = any(isinstance(each, str) for each in (*sizes, table.get("capacity")))
        if is_counted and not is_swept and table.get("capacity", -1) >= sum(sizes):
            del table["capacity"]
            if "accept" not in table:
                del table["when_full"]
        rule = table.get("when_full")
        if (closed and rule == "drop") or closed & table.get("patience", {}).keys():
            problems.refuse("closed jobs that are dropped, balk or renege", name)
        if rule == "block" and name in firsts:
            problems.refuse("blocking of a source", name)
        if rule == "block":
            problems.warn(
                "a job that is blocked on its way here counts at the station that it holds up, "
                "where JMT counts it here; throughputs are the same",
                name,
            )


def _draw_ties(dispatcher: dict[str, Any], stations: Mapping[str, Any]) -> None:
    """As JMT does. Among equal stations the default does too, and has quicker methods."""
    speeds = {
        str([stations[at].get(key) for key in ("service_time", "servers")])
        for at in dispatcher["targets"]
    }
    if dispatcher["policy"] != "round-robin" and len(speeds) > 1:
        dispatcher["random_ties"] = True
