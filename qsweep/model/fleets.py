"""A fleet: one stream of jobs, which a dispatcher spreads over all stations for one visit."""

from qsweep.model.network import SINK, SOURCE, Network


def is_fleet(network: Network) -> bool:
    count = len(network.stations)
    steps = {(each.origin.place, each.target.place) for each in network.moves}
    return (
        len(network.classes) == len(network.dispatchers) == 1
        and not network.classes[0].arrivals_depend_on_jobs
        and steps == {(SOURCE, count), *((at, SINK) for at in range(count))}
        and sorted(network.dispatchers[0].targets) == list(range(count))
    )
