"""Policy lines: the states that arrivals alone lead through, from empty queues."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsweep.dynamics.policies import POLICIES, Option, View, chances, stations_read
from qsweep.model.errors import StudyError
from qsweep.model.network import Dispatcher
from qsweep.model.schema import Study
from qsweep.optimization.optimal_table import as_table
from qsweep.runtime.batch import Points
from qsweep.solvers.interface import Outline, Problem
from qsweep.sweeps.problems import problems_of
from qsweep.sweeps.space import Space


class Line(NamedTuple):
    heading: str
    targets: tuple[str, ...]
    states: tuple[tuple[int, int], ...]  # none, if the policy has no line

    def __str__(self) -> str:
        if not self.states:
            return f"{self.heading} has no policy line"
        (across, up), (width, height) = self.targets, self.states[-1]
        rows = [
            f"{row:>4} |"
            + "".join("  o" if (at, row) in self.states else "  ." for at in range(width + 1))
            for row in reversed(range(height + 1))
        ]
        scale = " " * 6 + "".join(f"{column:>3}" for column in range(width + 1))
        return "\n".join([self.heading, f"jobs at {up}", *rows, f"{scale}  jobs at {across}"])


def dispatchers_of(study: Study) -> Iterator[tuple[Problem, Dispatcher]]:
    """Numbers have the study's own values; only text parameters, such as the policy, are swept."""
    texts = Space(study).texts
    for _, problem in problems_of(study, Outline(tuple(texts), texts)):
        yield from ((problem, each) for each in problem.network.dispatchers)


def policy_lines(study: Study, jobs: int) -> list[Line]:
    """One for each dispatcher with two targets and each of its policies."""
    pairs = (each for each in dispatchers_of(study) if len(each[1].targets) == 2)
    lines = list(dict.fromkeys(line for pair in pairs for line in _lines(*pair, jobs)))
    if not lines:
        raise StudyError(
            "a policy line needs a dispatcher with two targets; add one", "dispatchers"
        )
    return lines


def _lines(problem: Problem, dispatcher: Dispatcher, jobs: int) -> Iterator[Line]:
    network = problem.network
    heading = f"{dispatcher.name}: {dispatcher.policy}"
    names = tuple(network.place(place).name for place in dispatcher.targets)
    if dispatcher.policy == "optimal":
        dispatcher = as_table(problem, dispatcher, jobs)
        jobs = min(jobs, max(map(sum, dispatcher.table)) + 1)
    if POLICIES[dispatcher.policy].sees != "jobs" or stations_read(network, dispatcher):
        yield Line(heading, names, ())
        return
    behind = frozenset().union(*map(network.stations_behind, dispatcher.targets))
    values = problem.values_at(Points({}, (1, 1)))
    options = [Option(index, place, None) for index, place in enumerate(dispatcher.targets)]
    users = [i for i, job_class in enumerate(network.classes) if behind <= job_class.stations]
    for job_class in users:
        line = [(0, 0)]
        for _ in range(jobs):
            seen = np.array(line[-1], float).reshape(1, 2, 1)
            second = chances(View(network, dispatcher, options, job_class, values, seen))[0, 1, 0]
            if np.isnan(second):
                break
            line.append((line[-1][0] + int(second <= 0.5), line[-1][1] + int(second > 0.5)))
        for cause in values.batch.failures():
            raise StudyError(f"{cause.message}; change the parameters")
        whose = f", class {network.classes[job_class].name}" * (len(users) > 1)
        yield Line(heading + whose, names, tuple(line))
