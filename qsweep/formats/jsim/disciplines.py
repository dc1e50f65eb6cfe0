"""The order in which a JSIM station serves its jobs."""

from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

from qsweep.formats.jsim.nodes import kind_of, value_of
from qsweep.formats.jsim.problems import UnsupportedError, common

# By the service section and the way in which a job is put in the queue.
_DISCIPLINES = {
    ("Server", "TailStrategy"): "fcfs",
    ("Server", "HeadStrategy"): "lcfs",
    ("Server", "RandStrategy"): "random",
    ("Server", "SJFStrategy"): "sjf",
    ("Server", "TailStrategyPriority"): "priority",
    ("PreemptiveServer", "FCFSPRStrategy"): "fcfs",
    ("PreemptiveServer", "FCFSPRStrategyPriority"): "priority-preemptive",
    ("PreemptiveServer", "LCFSPRStrategy"): "lcfs-pr",
    ("PreemptiveServer", "SRPTStrategy"): "srpt",
    ("PSServer", "TailStrategy"): "ps",
}
# The shortest or the longest expected time goes first, which is a priority by class.
_BY_MEAN = {"SEPTStrategy": -1, "LEPTStrategy": 1}


def discipline_of(
    service: str,
    putting: Mapping[str, Element],
    takes_last: bool,
    priorities: Mapping[str, float],
    means: Mapping[str, float],
) -> dict[str, Any]:
    """The keys of the station. Each mapping is by the classes that visit it."""
    if service == "Delay":
        return {"discipline": "delay"}
    put = common(map(kind_of, putting.values()), "TailStrategy", "queue policies")
    if len(set(priorities.values())) <= 1:
        put = put.removesuffix("Priority")
    if takes_last:
        put = "HeadStrategy" if put == "TailStrategy" else f"LCFS with {put}"
    if put in _BY_MEAN:
        priorities = {name: _BY_MEAN[put] * each for name, each in means.items()}
        put = "TailStrategyPriority"
    if (service, put) not in _DISCIPLINES:
        raise UnsupportedError(f"the queue policy {put}")
    if not (discipline := _DISCIPLINES[service, put]).startswith("priority"):
        return {"discipline": discipline}
    # JMT serves the highest number first.
    levels = [
        [name for name, own in priorities.items() if own == level]
        for level in sorted(set(priorities.values()), reverse=True)
    ]
    listed = [each if each[1:] else each[0] for each in levels]
    return {"discipline": discipline, "priorities": listed} if levels[1:] else {}


def sharing_of(
    strategies: Mapping[str, Element],
    weights: Mapping[str, Element],
    priorities: Mapping[str, float],
) -> dict[str, Any]:
    kind = common(map(kind_of, strategies.values()), "EPSStrategy", "ways of sharing")
    if len(set(priorities.values())) <= 1:
        kind = kind.removesuffix("Priority")
    if len(priorities) <= 1 and kind == "GPSStrategy":
        return {}
    if kind not in ("EPSStrategy", "DPSStrategy"):
        raise UnsupportedError(kind)
    shares = {name: value_of(each) for name, each in weights.items()}
    is_equal = kind == "EPSStrategy" or len(set(shares.values())) <= 1
    return {} if is_equal else {"discipline": "dps", "weights": shares}
