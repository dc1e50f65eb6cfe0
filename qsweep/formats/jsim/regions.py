"""A finite-capacity region of JSIM, as pools: one for all its jobs, and one for each class."""

import itertools
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

from qsweep.formats.jsim.nodes import Node, number
from qsweep.formats.jsim.problems import Problems, UnsupportedError
from qsweep.formats.jsim.routes import Routes

_OTHER_LIMITS = ("maxMemory", "maxMemoryPerClass", "maxJobsPerGroup", "maxMemoryPerGroup")


def pools_of(
    region: Element,
    nodes: Mapping[str, Node],
    routes: Routes,
    classes: Mapping[str, Any],
    priorities: Mapping[str, float],
    problems: Problems,
) -> dict[str, dict[str, Any]]:
    name = region.get("name", "region")
    inside = [each.get("nodeName", "").strip() for each in region.findall("regionNode")]
    stations = [each for each in inside if each in nodes and nodes[each].service]
    visitors = [each for each in classes if any(each in routes.visitors[at] for at in stations)]

    def by_class(*keys: str) -> dict[str, str]:
        given = ((e.get("jobClass"), e.get(key)) for e in region for key in keys if key in e.attrib)
        return {own: value or "" for own, value in given if own and own in visitors}

    def numbers(key: str) -> set[float]:
        return {number(e.get(key), f"{key} of {name}") for e in region if key in e.attrib}

    if any(numbers(key) - {-1} for key in _OTHER_LIMITS) or numbers("weight") - {1}:
        raise UnsupportedError("a region with weights, or with limits on memory or on groups")
    limits = {
        own: size
        for own, each in by_class("maxJobsPerClass").items()
        if (size := number(each, f"a limit of {name}")) >= 0
    }
    total = min(numbers("maxJobs") - {-1}, default=None)
    if len(visitors) == 1 and limits:
        total, limits = min(filter(None, [total, *limits.values()]), default=0), {}
    if not visitors or (total is None and not limits):
        return {}
    _check_border(set(inside), nodes, routes)
    drops = {own for own, each in by_class("dropThisClass", "drop").items() if each == "true"}
    waits = [each for each in visitors if each not in drops]
    if any("population" in classes[own] and (total or own in limits) for own in drops):
        raise UnsupportedError("closed jobs that are dropped")
    if total is not None and drops and waits:
        raise UnsupportedError("one limit for classes of which only some are dropped")
    if total is not None and len({priorities[each] for each in waits}) > 1:
        raise UnsupportedError("priorities at the entrance of a region")
    if limits and any("ClassSwitch" in nodes[each].sections for each in inside):
        raise UnsupportedError("a class switch in a region with limits by class")
    if total is not None and limits and waits:
        problems.warn(
            "a job waits for the limit of its class and then for the common one, where JMT has "
            "one line for both; the shares of the classes can differ",
            name,
        )

    def pool(size: float, is_dropping: bool) -> dict[str, Any]:
        return {"stations": stations, "size": size} | ({"when_full": "drop"} if is_dropping else {})

    found = {} if total is None else {name: pool(total, bool(drops))}
    return found | {
        f"{name} for {own}": pool(size, own in drops) | {"classes": [own]}
        for own, size in limits.items()
    }


def _check_border(inside: set[str], nodes: Mapping[str, Node], routes: Routes) -> None:
    """A pool knows only stations, so the nodes between them must not move its border."""
    if any(each not in nodes or {"Fork", "Join"} & {*nodes[each].sections} for each in inside):
        raise UnsupportedError("a fork or a join in a region")
    for way in routes.ways:
        crossings = sum((a in inside) != (b in inside) for a, b in itertools.pairwise(way))
        if crossings > 1:
            raise UnsupportedError("a way across the border of a region and back, in no time")
    # A job waits before a dispatcher if all its targets are inside, and otherwise after it.
    for router in routes.choosing:
        targets = {way[-1] for way in routes.ways if way[-2] == router}
        if targets <= inside and router not in inside:
            raise UnsupportedError(f"a region that holds the targets of {router} but not itself")
