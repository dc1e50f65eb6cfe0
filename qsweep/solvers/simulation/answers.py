"""The chances of policies that have no formula. The engine asks for each state once."""

import functools
from collections.abc import Callable

import numpy as np

from qsweep.dynamics.policies import View, chances, options_of
from qsweep.model.network import Network
from qsweep.runtime.values import Values
from qsweep.solvers.markov.chain import MarkovChain
from qsweep.solvers.markov.optimal import OPTIMAL
from qsweep.solvers.markov.states import in_one_order

# From a chooser, the jobs at its options, and if it sees all, those by queue and class.
Answers = Callable[[int, tuple[float, ...], tuple[int, ...]], np.ndarray]
_MOST_KEPT = 200_000


def answers_for(network: Network, values: Values, chain: MarkovChain | None) -> Answers:
    """With an optimal dispatcher, `values` has its decisions in the `chain`."""
    copies = [int(values(each.copies)[0]) for each in network.stations]

    @functools.lru_cache(_MOST_KEPT)
    def answer(chooser: int, jobs: tuple[float, ...], held: tuple[int, ...]) -> np.ndarray:
        index, job_class = divmod(chooser, len(network.classes))
        dispatcher = network.dispatchers[index]
        if chain and dispatcher.policy == OPTIMAL:
            by_station = np.split(
                np.reshape(held, (1, sum(copies), -1)), np.cumsum(copies[:-1], dtype=int), axis=1
            )
            counts = [
                (in_one_order(each) if at in chain.layout.lumped else each).ravel()
                for at, each in enumerate(by_station)
            ]
            seen = np.concatenate([jobs, [0], *counts]).astype(np.int32)
            for choices, _ in chain.factors.views_of(f"dispatchers.{dispatcher.name}"):
                if choices.job_class == job_class:
                    return choices.chances(values, seen[None]).ravel()
        options = options_of(dispatcher, copies)
        return chances(
            View(network, dispatcher, options, job_class, values, np.reshape(jobs, (1, -1, 1)))
        ).ravel()

    return answer
