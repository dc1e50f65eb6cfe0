"""A queue or a delay of JSIM, as the table of a station."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

from qsweep.formats.jsim.distributions import Time, time_of
from qsweep.formats.jsim.nodes import Node, UnsupportedError, kind_of, parts_of, text_of, value_of

SERVICES = ("Server", "PSServer", "PreemptiveServer", "Delay")
# By the service section and the way in which a job is put in the queue.
_DISCIPLINES = {
    ("Server", "TailStrategy"): "fcfs",
    ("Server", "HeadStrategy"): "lcfs",
    ("Server", "RandStrategy"): "random",
    ("Server", "SJFStrategy"): "sjf",
    ("Server", "TailStrategyPriority"): "priority",
    ("PreemptiveServer", "LCFSPRStrategy"): "lcfs-pr",
    ("PSServer", "TailStrategy"): "ps",
    ("Delay", "TailStrategy"): "delay",
}
_WHEN_FULL = {"drop": "drop", "BAS blocking": "block"}
_Value = TypeVar("_Value")


def station_of(
    node: Node, visitors: Collection[str], priorities: Mapping[str, float]
) -> dict[str, Any]:
    def own(*names: str) -> dict[str, Any]:
        return {name: each for name, each in node.per_class(*names).items() if name in visitors}

    service = next(each for each in node.sections if each in SERVICES)
    node.take("retrialDistributions")
    times = {name: time_of(each) for name, each in own("ServiceStrategy", "ServerStrategy").items()}
    if lacking := [each for each in visitors if not times.get(each)]:
        raise UnsupportedError(f"visits of {lacking[0]}, whose service is disabled")
    put = _common(map(kind_of, own("QueuePutStrategy").values()), "TailStrategy", "queue policies")
    if (service, put) not in _DISCIPLINES:
        raise UnsupportedError(f"the queue policy {put}")
    table: dict[str, Any] = {"discipline": _DISCIPLINES[service, put]}
    table |= _service_times(times)
    if (servers := node.number("maxJobs", 1)) != 1:
        table["servers"] = servers
    if table["discipline"] == "priority":
        table |= _priorities({name: priorities[name] for name in visitors})
    table |= _sharing(own("PSStrategy"), own("serviceWeights"))
    rules = own("dropStrategies")
    if (size := node.number("size", -1)) >= 0:
        rule = _common(map(text_of, rules.values()), "drop", "drop rules")
        if rule not in _WHEN_FULL:
            raise UnsupportedError(f"the drop rule {rule!r}")
        table |= {"capacity": size, "when_full": _WHEN_FULL[rule]}
    if patience := {
        name: time for name, each in own("Impatience").items() if (time := time_of(each))
    }:
        if service != "Server":
            raise UnsupportedError("impatience with sharing or preemption")
        table["patience"] = {name: each.mean for name, each in patience.items()}
        if shape := _common((each.shape for each in patience.values()), {}, "shapes of patience"):
            table["patience_distribution"] = shape
    _check_plain_servers(node, [*own("numberOfVisits").values(), *own("classParallelism").values()])
    return {key: each for key, each in table.items() if (key, each) != ("discipline", "fcfs")}


def _common(values: Iterable[_Value], default: _Value, what: str) -> _Value:
    first, *others = list(values) or [default]
    if any(each != first for each in others):
        raise UnsupportedError(f"{what} that differ by class")
    return first


def _service_times(times: Mapping[str, Time | None]) -> dict[str, Any]:
    """One value where all classes agree, since that is how a person would write it."""
    given = {name: each for name, each in times.items() if each}
    means = {name: each.mean for name, each in given.items()}
    shapes = {name: each.shape for name, each in given.items() if each.shape}
    found: dict[str, Any] = {
        "service_time": means if len({*means.values()}) > 1 else max(means.values(), default=0)
    }
    if shapes:
        first = next(iter(shapes.values()))
        found["distribution"] = (
            first if all(each.shape == first for each in given.values()) else shapes
        )
    return found


def _priorities(levels: Mapping[str, float]) -> dict[str, Any]:
    """JMT serves the highest number first."""
    if len(set(levels.values())) <= 1:
        return {"discipline": "fcfs"}
    if len(set(levels.values())) < len(levels):
        raise UnsupportedError("classes that share a priority beside others")
    return {"priorities": sorted(levels, key=lambda name: -levels[name])}


def _sharing(strategies: Mapping[str, Any], weights: Mapping[str, Any]) -> dict[str, Any]:
    kind = _common(map(kind_of, strategies.values()), "EPSStrategy", "ways of sharing")
    if kind not in ("EPSStrategy", "DPSStrategy"):
        raise UnsupportedError(kind)
    shares = {name: value_of(each) for name, each in weights.items()}
    is_equal = kind == "EPSStrategy" or len(set(shares.values())) <= 1
    return {} if is_equal else {"discipline": "dps", "weights": shares}


def _check_plain_servers(node: Node, counts: list[Any]) -> None:
    """Newer files describe the kinds of server even where there is just one."""
    for name in ("serverNames", "schedulingPolicy"):
        node.take(name)
    kinds, suits = node.take("serversPerServerType"), node.take("serverCompatibilities")
    if (kinds is not None and len(parts_of(kinds)) > 1) or (
        suits is not None and "false" in map(text_of, suits.iter())
    ):
        raise UnsupportedError("servers of several types")
    if any(value_of(each) != 1 for each in counts):
        raise UnsupportedError("jobs that take several servers or visits at once")
    if node.number("maxRunning", -1) != -1:
        raise UnsupportedError("a limit on the jobs that share the server")
