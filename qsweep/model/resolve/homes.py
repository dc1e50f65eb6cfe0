"""Where a closed job goes when it abandons, is dropped or times out: to its reference station."""

from qsweep.model.errors import StudyError
from qsweep.model.network import Chain, Network, Node


def find_homes(network: Network) -> tuple[Node | None, ...]:
    """By class. It is None for the open ones, and for those that never give up."""
    homes: dict[int, Node] = {}
    for chain in (each for each in network.chains if not each.is_open):
        for pool in (each for each in network.pools if each.stations >= chain.stations):
            raise StudyError(
                f"jobs of {network.classes[chain.leader].name!r} never leave these stations, "
                "and so never give the pool back; leave a station out",
                f"pools.{pool.name}.stations",
            )
        for index in chain.classes if _may_give_up(network, chain) else ():
            has_own = network.classes[index].may_have_jobs
            homes[index] = _home(network, index if has_own else chain.leader)
    return tuple(homes.get(index) for index in range(len(network.classes)))


def _may_give_up(network: Network, chain: Chain) -> bool:
    stations = [network.stations[at] for at in chain.stations]
    return (
        any(network.classes[at].client for at in chain.classes)
        or any(each.when_full == "drop" for each in stations)
        or any(each.patience and each.patience[at] for each in stations for at in chain.classes)
        or any(each.drops and each.stations & chain.stations for each in network.pools)
        # One that has waited at an entrance has no service to repeat.
        or any(
            network.stations[at].admissions and network.stations[at].when_full == "repeat"
            for each in network.pools
            for at in each.stations & chain.stations
        )
    )


def _home(network: Network, index: int) -> Node:
    job_class, stations = network.classes[index], network.stations
    place, key = job_class.reference, f"classes.{job_class.name}.reference"
    if place is None:
        place = next((at for at in job_class.usage if stations[at].is_delay), min(job_class.usage))
    has_row = not job_class.moves or any(each.origin.place == place for each in job_class.moves)
    if place >= len(stations) or job_class.reference_moves or not has_row:
        raise StudyError(
            "a job that gives up returns to its reference; name a station with a routing row", key
        )
    if stations[place].admissions or any(p.drops and place in p.stations for p in network.pools):
        raise StudyError(
            f"a job that gives up returns to {stations[place].name!r}, which may be full; "
            "name a station that takes every job",
            key,
        )
    return Node(place, index)
