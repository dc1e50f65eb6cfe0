"""The mixtures of keys for which the chain's state would have to tell jobs apart."""

from qsweep.model.errors import DeclinedError
from qsweep.model.network import SINK, Network


def check_mixture(network: Network) -> None:
    for fork in network.forks:
        holds = (
            each.patience or each.batch or each.when_full != "repeat" for each in network.stations
        )
        if network.pools or any(holds):
            raise DeclinedError(
                "a Markov chain does not cover forks with patience, batch, when_full or pools",
                f"forks.{fork.name}",
            )
    blocking = {at for at, each in enumerate(network.stations) if each.when_full == "block"}
    for origin, target, *_ in network.moves:
        if not 0 <= origin.place < len(network.stations) or target.place == SINK:
            continue
        station = network.stations[origin.place]
        if (
            station.batch
            and station.servers.constant != 1
            and blocking & network.stations_behind(target.place)
        ):
            raise DeclinedError(
                "a Markov chain does not cover batches that are blocked on several servers",
                f"stations.{station.name}.batch",
            )
