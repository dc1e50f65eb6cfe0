"""A chain needs routing. Give one to classes with visits or demands, where that guesses nothing."""

import dataclasses
import itertools

from qsweep.model.errors import DeclinedError, Obstacle, StudyError
from qsweep.model.network import SINK, SOURCE, JobClass, Move, Network, Node
from qsweep.model.quantities import Domain, Quantity, derived, shares, sum_tree

_ONE = derived(1.0, [], "", Domain.PROBABILITY)


def with_routing(
    network: Network, obstacle: Obstacle | None
) -> tuple[Network, dict[int, Quantity]]:
    """The network, and for each closed class that got a routing its visits per completed job.

    `obstacle` is why there is no product form. With one, any routing with the right visits gives
    the same means. Without, the order of the visits matters, unless there is only one order.
    """
    stations, classes = list(network.stations), list(network.classes)
    total_visits = {}
    for index, job_class in enumerate(classes):
        if job_class.moves:
            continue
        visits = {}
        for place, usage in job_class.usage.items():
            station = stations[place]
            visits[place] = usage
            if (service := station.service[index]) is None:
                tree = usage.expression.tree
                tree = ("Div", 1.0, tree) if station.service_is_rate else tree
                own = derived(tree, [usage], usage.key, usage.domain)
                every = (*station.service[:index], own, *station.service[index + 1 :])
                stations[place], visits[place] = dataclasses.replace(station, service=every), _ONE
            elif job_class.usage_is_demand:
                operation = "Mult" if station.service_is_rate else "Div"
                tree = (operation, usage.expression.tree, service.expression.tree)
                visits[place] = derived(tree, [usage, service], usage.key, usage.domain)
        moves = _moves(job_class, index, visits, obstacle)
        classes[index] = dataclasses.replace(job_class, moves=tuple(moves))
        if job_class.population and not network.homes[index]:
            total = sum_tree(visits.values())
            key = f"the sum of the visits of {job_class.name}"
            total_visits[index] = derived(total, visits.values(), key, Domain.POSITIVE)
    routed = dataclasses.replace(network, stations=tuple(stations), classes=tuple(classes))
    return routed, total_visits


def _moves(
    job_class: JobClass, index: int, visits: dict[int, Quantity], obstacle: Obstacle | None
) -> list[Move]:
    key = f"classes.{job_class.name}"
    places = list(visits)
    is_open = job_class.population is None
    if not places:
        raise StudyError("the class visits no station; give it a visit or a demand above 0", key)
    if len(places) + is_open <= 2 and all(each.constant == 1 for each in visits.values()):
        path = [SOURCE, *places, SINK] if is_open else [*places, places[0]]
        steps = [(a, b, _ONE) for a, b in itertools.pairwise(path)]
    elif obstacle is None:
        targets = visits | ({SINK: _ONE} if is_open else {})
        row = list(zip(targets, shares(list(targets.values()), key), strict=True))
        steps = [(a, b, share) for a in places + [SOURCE] * is_open for b, share in row]
    else:
        other = obstacle.advice and f", or {obstacle.advice}"
        raise DeclinedError(
            f"{obstacle.reason}; the order of visits then matters, so give {key} a routing{other}",
            obstacle.key,
        )
    return [Move(Node(a, index), Node(b, index), share, key) for a, b, share in steps]
