"""The whole numbers and the zeros that decide which states a chain has."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsweep.dynamics.distributions import check_shape, phase_count
from qsweep.model.network import Network, quantities_in
from qsweep.model.quantities import Domain, Quantity
from qsweep.runtime.lanes import distinct_columns
from qsweep.runtime.values import Values, stack


class Structure(NamedTuple):
    counts: tuple[tuple[str, int], ...]  # by key
    phases: tuple[int, ...]  # by station
    unused: frozenset[str]  # the keys of the rates and probabilities that are 0

    def of(self, quantity: Quantity) -> int:
        return dict(self.counts)[quantity.key]


def check_numbers(network: Network, values: Values) -> None:
    """Flag the lanes that have a bad one."""
    values.check(network)
    for job_class, table in enumerate(network.classes):
        for index in table.stations:
            values.service_rate(network.stations[index], job_class)
    for station in network.stations:
        check_shape(station.distribution, values)


def structures(network: Network, values: Values) -> Iterator[tuple[Structure, np.ndarray]]:
    """Each structure with its lanes, after flagging the lanes that have a bad number."""
    check_numbers(network, values)
    settings = {each.key for each in quantities_in(network.dispatchers)}
    whole = {
        each.key: values(each)
        for each in quantities_in(network)
        if each.domain in (Domain.WHOLE, Domain.COUNT) and each.key not in settings
    }
    phases = [phase_count(station.distribution, values) for station in network.stations]
    zeros = {
        each.key: zero
        for each in quantities_in(network)
        if each.domain in (Domain.PROBABILITY, Domain.NON_NEGATIVE)
        and values.knows(each)
        and (zero := values(each) == 0).any()
    }
    numbers = stack([*whole.values(), *phases, *zeros.values()])
    good = np.flatnonzero(~values.batch.failed[0])
    if not good.size:
        return
    varies = numbers.shape[1] > 1
    distinct, group = distinct_columns(numbers[:, good] if varies else numbers)
    for index, column in enumerate(distinct.T):
        counts, own, unused = (
            [int(each) for each in part]
            for part in np.split(column, [len(whole), len(whole) + len(phases)])
        )
        structure = Structure(
            tuple(zip(whole, counts, strict=True)),
            tuple(own),
            frozenset(itertools.compress(zeros, unused)),
        )
        yield structure, good[group == index] if varies else good
