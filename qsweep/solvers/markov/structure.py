"""The whole numbers and the zeros that decide which states a chain has."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsweep.dynamics.distributions import check_shapes, phase_count
from qsweep.model.network import Distribution, Network, quantities_in
from qsweep.model.quantities import Domain, Quantity
from qsweep.runtime.lanes import distinct_columns
from qsweep.runtime.values import Values, stack


class Structure(NamedTuple):
    counts: tuple[tuple[str, int], ...]  # by key
    phases: tuple[tuple[str, int], ...]  # by the key of a distribution
    unused: frozenset[str]  # the keys of the rates and probabilities that are 0

    def of(self, quantity: Quantity) -> int:
        return dict(self.counts)[quantity.key]

    def phases_in(self, *shapes: Distribution | None) -> int:
        """The most that any of them has."""
        return max((dict(self.phases)[each.key] for each in shapes if each), default=1)


def check_numbers(network: Network, values: Values) -> None:
    """Flag the lanes that have a bad one."""
    values.check(network)
    for job_class, table in enumerate(network.classes):
        for index in table.stations:
            values.service_rate(network.stations[index], job_class)
    check_shapes(network, values)


def structures(network: Network, values: Values) -> Iterator[tuple[Structure, np.ndarray]]:
    """Each structure with its lanes, after flagging the lanes that have a bad number."""
    check_numbers(network, values)
    settings = {each.key for each in quantities_in(network.dispatchers)}
    whole = {
        each.key: values(each)
        for each in quantities_in(network)
        if each.domain in (Domain.WHOLE, Domain.COUNT) and each.key not in settings
    }
    phases = {each.key: phase_count(each, values) for each in network.shapes}
    zeros = {
        each.key: zero
        for each in quantities_in(network)
        if each.domain in (Domain.PROBABILITY, Domain.NON_NEGATIVE)
        and values.knows(each)
        and (zero := values(each) == 0).any()
    }
    numbers = stack([*whole.values(), *phases.values(), *zeros.values()])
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
            tuple(zip(phases, own, strict=True)),
            frozenset(itertools.compress(zeros, unused)),
        )
        yield structure, good[group == index] if varies else good
