"""Arrivals that are not Poisson, as a small chain: the phase of the gap, and whether in a burst."""

from collections.abc import Iterator
from typing import NamedTuple

from qsweep.dynamics.atoms import FINISHED, Atom, Shape, one_over, value_of
from qsweep.model.network import JobClass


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

    def steps(self, state: int) -> Iterator[ArrivalStep]:
        own, (spell, phase) = self.job_class, divmod(state, self.phases)
        shape, first = Shape.of(own.arrival_distribution, self.phases), spell * self.phases
        pace: tuple[Atom, ...] = ((one_over, own.arrival_batch),) if own.arrival_batch else ()
        if own.bursts:
            ending = ((value_of, own.bursts.ending_rates[spell]),)
            yield ArrivalStep((1 - spell) * self.phases + phase, ending, False, False)
            pace += ((value_of, own.bursts.factors[spell]),)
        for to, atoms in shape.steps(phase):
            for following, drawn in shape.firsts() if to == FINISHED else [(to, ())]:
                yield ArrivalStep(first + following, pace + atoms + drawn, True, to == FINISHED)
