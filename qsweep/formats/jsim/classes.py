"""The classes of a JSIM model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from qsweep.formats.jsim.distributions import is_disabled, time_of
from qsweep.formats.jsim.nodes import Node, number
from qsweep.formats.jsim.problems import Problems, UnsupportedError
from qsweep.formats.jsim.routes import Routes
from qsweep.formats.jsim.stations import REPLAYED


def classes_of(
    listed: Mapping[str, Element],
    nodes: Mapping[str, Node],
    routes: Routes,
    problems: Problems,
    folder: Path | None,
) -> dict[str, dict[str, Any]]:
    """Each is followed through `routes`."""
    sources = {
        name: each.per_class("ServiceStrategy")
        for name, each in nodes.items()
        if "RandomSource" in each.sections
    }
    tables: dict[str, dict[str, Any]] = {}
    for name, element in listed.items():
        if element.get("type") == "closed":
            start = element.get("referenceSource", "").strip()
            size = number(element.get("customers"), f"the size of {name}")
            tables[name] = {"population": size, "reference": start}
            if size and start in nodes and nodes[start].service:
                routes.follow(start, name)
            elif size:
                problems.refuse(f"a reference of {name} that is no station", start)
            continue
        tables[name] = {"arrival_rate": 0}
        for source, strategies in sources.items():
            if name in strategies and not is_disabled(strategies[name]):
                routes.follow(source, name)
                with problems.at(source):
                    gap = time_of(strategies[name], folder, is_gap=True)
                    if tables[name]["arrival_rate"] or not gap.mean:
                        raise UnsupportedError(f"a second source of {name}, or one without gaps")
                    tables[name]["arrival_rate"] = float(f"{1 / gap.mean:.14g}")
                    tables[name] |= {"arrival_distribution": gap.shape} if gap.shape else {}
                    if "times" in gap.shape:
                        problems.warn(REPLAYED, source)
    for name, table in list(tables.items()):
        if table.get("reference") not in routes.rows[name]:
            table.pop("reference", None)
        table["routing"] = routes.rows[name]
        if not routes.rows[name]:
            problems.warn("no job is ever of this class, which is left out", name)
            del tables[name]
    return tables
