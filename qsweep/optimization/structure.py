"""What theory says of how the goals depend on the decisions, which lets an optimum be proven."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from qsweep.dynamics.fixed_routing import routed_moves
from qsweep.model.expressions import Tree
from qsweep.model.goals import Goals, MetricReference
from qsweep.model.network import quantities_in
from qsweep.solvers.interface import Problem
from qsweep.solvers.product_form.conditions import product_form_obstacle

# Which way each metric goes as a station gains servers or copies, in an open and a closed network.
_OPEN = {
    **dict.fromkeys(("response_time", "residence_time", "queue_length", "utilization"), -1),
    **dict.fromkeys(("throughput", "system_throughput"), 1),
}
_CLOSED = {"response_time": -1, "throughput": 1, "system_throughput": 1}


class Dependence(NamedTuple):
    decisions: frozenset[str]
    is_sum: bool = True  # of terms that each depend on one decision


class Monotony(NamedTuple):
    decisions: frozenset[str]
    # For some readings: 1 if they never fall as those decisions rise, -1 if they never rise.
    directions: dict[str, int]


def is_separable(problem: Problem, goals: Goals, names: Collection[str]) -> bool:
    """Whether every goal is a sum of terms that each depend on one of the decisions.

    The stations of an open product form are independent once the flows are fixed (Jackson, 1957).
    """
    network, chosen = problem.network, frozenset(names)
    if not _is_open(problem) or product_form_obstacle(problem, everywhere=False):
        return False
    flows = routed_moves(network), [each.arrival_rate for each in network.classes]
    own = {
        station.name: chosen
        & problem.sweeps((station, [each.usage.get(at) for each in network.classes]))
        for at, station in enumerate(network.stations)
    }
    if chosen & problem.sweeps(flows) or any(len(each) > 1 for each in own.values()):
        return False
    known = {name: Dependence(chosen & {name}) for name in problem.swept}
    for name, expression in problem.parameters.definitions(problem.swept).items():
        known[name] = _dependence(expression.tree, known)
    known |= {name: _of_reading(each, own, chosen) for name, each in goals.readings.items()}
    sides = [*goals.objectives, *(side for each in goals.constraints for side in each[1:3])]
    return all(_dependence(each.tree, known).is_sum for each in sides)


def monotony(problems: Sequence[Problem], goals: Goals, names: Collection[str]) -> Monotony:
    """More servers or copies never slow an open product form, or a closed one with a single class.

    For the closed one see Shanthikumar and Yao (1986).
    """
    decisions, table = frozenset(names), _OPEN if _is_open(problems[0]) else _CLOSED
    for problem in problems:
        network = problem.network
        if (
            product_form_obstacle(problem, everywhere=False)
            or any(each.speed or each.submodel for each in network.stations)
            or not (table is _OPEN or (len(network.classes) == 1 and network.classes[0].population))
        ):
            return Monotony(frozenset(), {})
        counts = [
            each for station in network.stations for each in (station.servers, station.copies)
        ]
        counts = [each for each in counts if each.expression.tree in problem.swept]
        others = [
            each for each in quantities_in((network, routed_moves(network))) if each not in counts
        ]
        decisions -= problem.sweeps(others)
    readings = goals.readings.items()
    return Monotony(
        decisions, {name: table[each.metric] for name, each in readings if each.metric in table}
    )


def _is_open(problem: Problem) -> bool:
    network = problem.network
    return not any(each.submodel for each in network.stations) and not any(
        each.population or each.arrivals_depend_on_jobs for each in network.classes
    )


def _of_reading(
    reading: MetricReference, own: Mapping[str, frozenset[str]], chosen: frozenset[str]
) -> Dependence:
    if reading.metric == "system_throughput":
        return Dependence(frozenset())
    if reading.metric in (*_OPEN, "queue_at_least", "queue_distribution") and not reading.varying:
        return Dependence(
            chosen if reading.metric == "response_time" else own[str(reading.labels[0])]
        )
    return Dependence(chosen, False)


def _dependence(tree: Tree, known: Mapping[str, Dependence]) -> Dependence:
    if not isinstance(tree, tuple):
        return known[tree] if isinstance(tree, str) else Dependence(frozenset())
    name, parts = tree[0], [_dependence(each, known) for each in tree[1:]]
    decisions = frozenset().union(*(each.decisions for each in parts))
    is_linear = (
        name in ("Add", "Sub", "USub", "UAdd")
        or (name == "Mult" and not all(each.decisions for each in parts))
        or (name == "Div" and not parts[1].decisions)
    )
    return Dependence(
        decisions, len(decisions) < 2 or (is_linear and all(each.is_sum for each in parts))
    )
