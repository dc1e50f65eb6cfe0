"""From a study to its network, refusing whatever does not fit together."""

import dataclasses
from collections.abc import Mapping, Sequence

from qsweep.model.keys import keys_in
from qsweep.model.network import Network, Places
from qsweep.model.resolve.chains import find_chains
from qsweep.model.resolve.classes import resolve_class
from qsweep.model.resolve.homes import find_homes
from qsweep.model.resolve.junctions import (
    POLICY_KEYS,
    resolve_dispatchers,
    resolve_fork,
    resolve_transfer,
)
from qsweep.model.resolve.passages import resolve_passage
from qsweep.model.resolve.pools import check_transfers, resolve_pool
from qsweep.model.resolve.scope import Scope
from qsweep.model.resolve.stations import resolve_group, resolve_station
from qsweep.model.resolve.timelines import resolve_timeline
from qsweep.model.schema import Study


def resolve(
    study: Study,
    texts: Mapping[str, str] | None = None,
    clock: Sequence[float] = (),
    swept: Sequence[str] = (),
) -> Network:
    """The network, with `texts` in place of the study's own text parameters."""
    scope = Scope(study, texts or {})
    stations = tuple(resolve_station(scope, *each) for each in study.stations.items())
    dispatchers = resolve_dispatchers(scope, study.dispatchers)
    so_far = Places(stations, dispatchers, (), ())
    places = Places(
        stations,
        dispatchers,
        tuple(resolve_fork(scope, so_far, *each) for each in study.forks.items()),
        tuple(resolve_transfer(scope, so_far, *each) for each in study.transfers.items()),
    )
    classes = tuple(resolve_class(scope, places, *each) for each in study.classes.items())
    network = Network(
        **vars(places),
        classes=classes,
        chains=find_chains(places, classes),
        passages=tuple(resolve_passage(scope, *each) for each in study.passages.items()),
        groups=tuple(resolve_group(scope, *each) for each in study.groups.items()),
        pools=tuple(resolve_pool(scope, *each, at) for at, each in enumerate(study.pools.items())),
        keys=keys_in(study, scope.text, POLICY_KEYS),
    )
    check_transfers(network)
    network = dataclasses.replace(network, homes=find_homes(network))
    if not (study.timeline and clock):
        return network
    timeline, keys = resolve_timeline(scope, network, study, clock, swept), {"timeline": "timeline"}
    return dataclasses.replace(network, timeline=timeline, keys=keys | dict(network.keys))
