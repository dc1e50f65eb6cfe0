"""Arrivals that are not Poisson, as a small chain: the phase of the gap, and whether in a burst."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from qsweep.dynamics.atoms import FINISHED, Atom, Shape, one_over, value_of
from qsweep.model.network import JobClass
from qsweep.model.quantities import Quantity
from qsweep.runtime.values import Values


class ArrivalStep(NamedTuple):
    state: int
    atoms: tuple[Atom, ...]
    is_paced: bool  # whether the arrival rate is a factor too
    arrives: bool


class Arrivals(NamedTuple):
    job_class: JobClass
    phases: int

    @property
    def states(self) -> int:
        return self.phases * (2 if self.job_class.bursts else 1)

    def firsts(self) -> Iterator[tuple[int, tuple[Atom, ...]]]:
        """At the start of a timeline a gap begins, in a burst as often as in the long run."""
        bursts, shape = (
            self.job_class.bursts,
            Shape.of(self.job_class.arrival_distribution, self.phases),
        )
        for spell in range(2 if bursts else 1):
            rates = bursts.ending_rates[:: 1 - 2 * spell] if bursts else ()
            share: tuple[Atom, ...] = ((_share_of_time, *rates),) if bursts else ()
            yield from ((spell * self.phases + at, share + drawn) for at, drawn in shape.firsts())

    def steps(self, state: int) -> Iterator[ArrivalStep]:
        own, (spell, phase) = self.job_class, divmod(state, self.phases)
        shape, first = Shape.of(own.arrival_distribution, self.phases), spell * self.phases
        pace: tuple[Atom, ...] = ((one_over, own.arrival_batch),) if own.arrival_batch else ()
        if own.bursts:
            ending = ((value_of, own.bursts.ending_rates[spell]),)
            yield ArrivalStep((1 - spell) * self.phases + phase, ending, False, False)
            pace += ((value_of, own.bursts.factors[spell]),)
        for to, atoms in shape.steps(phase):
            for following, drawn in shape.firsts_after(phase) if to == FINISHED else [(to, ())]:
                yield ArrivalStep(first + following, pace + atoms + drawn, True, to == FINISHED)


def _share_of_time(values: Values, own: Quantity, other: Quantity) -> Any:
    """Of a spell that ends at the rate `own`."""
    return values(other) / (values(own) + values(other))
