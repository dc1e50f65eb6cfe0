"""The whole numbers that decide which states a chain has."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsweep.model.network import Network, quantities_in
from qsweep.model.quantities import Domain, Quantity
from qsweep.solvers.phases import check_shape, phase_count
from qsweep.solvers.values import Values, stack


class Structure(NamedTuple):
    counts: tuple[tuple[str, int], ...]  # by key
    phases: tuple[int, ...]  # by station

    def of(self, quantity: Quantity) -> int:
        return dict(self.counts)[quantity.key]


def structures(network: Network, values: Values) -> Iterator[tuple[Structure, np.ndarray]]:
    """Each structure with its lanes, after flagging the lanes that have a bad number."""
    values.check(network)
    for job_class, table in enumerate(network.classes):
        for index in table.stations:
            values.service_rate(network.stations[index], job_class)
    for station in network.stations:
        check_shape(station.distribution, values)

    settings = {each.key for each in quantities_in(network.dispatchers)}
    whole = {
        each.key: values(each)
        for each in quantities_in(network)
        if each.domain in (Domain.WHOLE, Domain.COUNT) and each.key not in settings
    }
    phases = [phase_count(station.distribution, values) for station in network.stations]
    numbers = stack([*whole.values(), *phases])
    good = np.flatnonzero(~values.batch.failed[0])
    if not good.size:
        return
    varies = numbers.shape[1] > 1
    distinct, group = np.unique(
        numbers[:, good] if varies else numbers, axis=1, return_inverse=True
    )
    for index, column in enumerate(distinct.T):
        found = [int(each) for each in column]
        structure = Structure(tuple(zip(whole, found, strict=False)), tuple(found[len(whole) :]))
        yield structure, good[group.ravel() == index] if varies else good
