"""A queue or a delay of JSIM, as the table of a station."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from qsweep.formats.jsim.disciplines import discipline_of, sharing_of
from qsweep.formats.jsim.distributions import Time, is_disabled, time_of
from qsweep.formats.jsim.loads import LOAD_DEPENDENT, acceptance, service_by_load
from qsweep.formats.jsim.nodes import Node, kind_of, parts_of, text_of, value_of
from qsweep.formats.jsim.problems import Problems, UnsupportedError, common

REPLAYED = "times are drawn from the trace at random, where JMT replays them in order"
_WHEN_FULL = {"drop": "drop", "BAS blocking": "block"}


class StationReader:
    """`priorities` has those of the classes that visit. `table` is the station once it is read."""

    def __init__(
        self, node: Node, priorities: Mapping[str, float], problems: Problems, folder: Path | None
    ) -> None:
        self._node, self._priorities = node, priorities
        self._problems, self._folder = problems, folder
        # First, since it has the Java class of the service times. A drop rule says if it is used.
        node.take("retrialDistributions")
        self._servers = node.number("maxJobs", 1)
        self._times: dict[str, Time] = {}
        self.table: dict[str, Any] = {"discipline": "fcfs"}
        steps = self._service, self._order, self._sharing, self._room, self._impatience
        for step in (*steps, self._server_types, self._parallelism):
            with problems.at(node.name):
                step()
        if self.table["discipline"] == "delay" and "speed" in self.table:
            self.table["discipline"] = "ps"
        if self.table["discipline"] == "fcfs":
            del self.table["discipline"]

    def _own(self, *names: str) -> dict[str, Element]:
        found = self._node.per_class(*names)
        return {name: each for name, each in found.items() if name in self._priorities}

    def _warn(self, difference: str) -> None:
        self._problems.warn(difference, self._node.name)

    def _service(self) -> None:
        strategies, speeds = self._own("ServiceStrategy", "ServerStrategy"), []
        for name in self._priorities:
            with self._problems.at(self._node.name):
                if name not in strategies or is_disabled(strategy := strategies[name]):
                    raise UnsupportedError(f"visits of {name}, whose service is disabled")
                if kind_of(strategy) == LOAD_DEPENDENT:
                    self._times[name], speed = service_by_load(strategy)
                else:
                    self._times[name], speed = time_of(strategy, self._folder), ""
                speeds.append(speed)
        self.table |= _service_times(self._times)
        if self._servers != 1:
            self.table["servers"] = self._servers
        if any("times" in each.shape for each in self._times.values()):
            self._warn(REPLAYED)
        if speed := common(speeds, "", "dependences on the load"):
            busy = "n" if self._node.service == "Delay" else f"min(n, {self._servers})"
            self.table["speed"] = speed if busy == "min(n, 1)" else f"{busy} * {speed}"
            self._warn(
                "the speed follows the number of jobs throughout a service, where JMT fixes it "
                "when the service starts; the results can differ"
            )

    def _order(self) -> None:
        taking = self._node.take("FCFSstrategy", "LCFSstrategy")
        self.table |= discipline_of(
            self._node.service,
            self._own("QueuePutStrategy"),
            taking is not None and kind_of(taking) == "LCFSstrategy",
            self._priorities,
            {name: each.mean for name, each in self._times.items()},
        )

    def _sharing(self) -> None:
        self.table |= sharing_of(
            self._own("PSStrategy"), self._own("serviceWeights"), self._priorities
        )

    def _room(self) -> None:
        # Early versions have one flag in place of a rule for each class.
        rules, flag = self._own("dropStrategies"), self._node.take("drop")
        usual = "waiting queue" if flag is not None and text_of(flag) == "false" else "drop"
        if (size := self._node.number("size", -1)) < 0:
            return
        rule = common(map(text_of, rules.values()), usual, "drop rules")
        # Such jobs wait in order and count as being there, so the queue just goes on.
        is_plain = self.table["discipline"] == "fcfs" and "speed" not in self.table
        if rule == "waiting queue" and is_plain and size >= self._servers:
            return
        if rule not in _WHEN_FULL:
            raise UnsupportedError(f"the drop rule {rule!r}")
        self.table |= {"capacity": size, "when_full": _WHEN_FULL[rule]}

    def _impatience(self) -> None:
        given = {name: e for name, e in self._own("Impatience").items() if not is_disabled(e)}
        if given and self._node.service != "Server":
            raise UnsupportedError("impatience with sharing or preemption")
        balking = {name: each for name, each in given.items() if kind_of(each) == "Balking"}
        patience = {name: time_of(each) for name, each in given.items() if name not in balking}
        if patience:
            self.table["patience"] = {name: each.mean for name, each in patience.items()}
            shape = common((each.shape for each in patience.values()), {}, "shapes of patience")
            if "restarts" in shape:
                raise UnsupportedError("patience that comes in bursts")
            self.table |= {"patience_distribution": shape} if shape else {}
        if balking:
            rules = (
                acceptance(balking[name], self._servers) if name in balking else ""
                for name in self._priorities
            )
            if self.table.setdefault("when_full", "drop") != "drop":
                raise UnsupportedError("balking with blocking")
            self.table["accept"] = common(rules, "", "rules for balking")

    def _server_types(self) -> None:
        """Newer files describe the kinds of server even where there is just one."""
        node = self._node
        for name in ("serverNames", "schedulingPolicy"):
            node.take(name)
        kinds, suits = node.take("serversPerServerType"), node.take("serverCompatibilities")
        if (kinds is not None and len(parts_of(kinds)) > 1) or (
            suits is not None and "false" in map(text_of, suits.iter())
        ):
            raise UnsupportedError("servers of several types")

    def _parallelism(self) -> None:
        counts = [*self._own("numberOfVisits").values(), *self._own("classParallelism").values()]
        if self._node.number("maxRunning", -1) != -1:
            self._problems.refuse("a limit on the jobs that share the server", self._node.name)
        if any(value_of(each) != 1 for each in counts):
            raise UnsupportedError("jobs that take several servers or visits at once")


def _service_times(times: Mapping[str, Time]) -> dict[str, Any]:
    """One value where all classes agree, since that is how a person would write it."""
    means = {name: each.mean for name, each in times.items()}
    shapes = {name: each.shape for name, each in times.items() if each.shape}
    found: dict[str, Any] = {
        "service_time": means if len({*means.values()}) > 1 else max(means.values(), default=0)
    }
    if shapes:
        first = next(iter(shapes.values()))
        # In JMT each class keeps the phase of its own bursts.
        is_common = all(each.shape == first for each in times.values())
        is_common &= len(times) == 1 or "restarts" not in first
        found["distribution"] = first if is_common else shapes
    return found
