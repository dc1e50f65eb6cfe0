"""Print policy lines: the states that arrivals alone lead through, from empty queues."""

from collections.abc import Iterator

import numpy as np

from qsweep.model.errors import StudyError
from qsweep.model.network import Dispatcher
from qsweep.model.schema import Study
from qsweep.solvers.batch import Points
from qsweep.solvers.interface import Outline, Problem
from qsweep.solvers.policies import POLICIES, Option, View, chances, stations_read
from qsweep.solvers.variants import variants
from qsweep.sweeps.space import Space


def policy_lines(study: Study, jobs: int) -> Iterator[str]:
    """A picture for each dispatcher with two targets and each of its policies.

    Numbers have the study's own values; only text parameters, such as the policy, are swept.
    """
    texts = Space(study).texts
    pictures: dict[str, None] = {}
    for _, _, problem in variants(study, Outline(tuple(texts), texts)):
        for dispatcher in problem.network.dispatchers:
            if len(dispatcher.targets) == 2:
                pictures |= dict.fromkeys(_pictures(problem, dispatcher, jobs))
    if not pictures:
        raise StudyError(
            "a policy line needs a dispatcher with two targets; add one", "dispatchers"
        )
    return iter(pictures)


def _pictures(problem: Problem, dispatcher: Dispatcher, jobs: int) -> Iterator[str]:
    network = problem.network
    heading = f"{dispatcher.name}: {dispatcher.policy}"
    behind = frozenset().union(*map(network.stations_behind, dispatcher.targets))
    if POLICIES[dispatcher.policy].sees != "jobs" or stations_read(network, dispatcher):
        yield f"{heading} has no policy line"
        return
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
        names = [network.place(place).name for place in dispatcher.targets]
        whose = f", class {network.classes[job_class].name}" * (len(users) > 1)
        yield "\n".join([heading + whose, *_staircase(line, *names)])


def _staircase(line: list[tuple[int, int]], across: str, up: str) -> Iterator[str]:
    width, height = line[-1]
    yield f"jobs at {up}"
    for row in reversed(range(height + 1)):
        marks = "".join("  o" if (column, row) in line else "  ." for column in range(width + 1))
        yield f"{row:>4} |{marks}"
    yield " " * 6 + "".join(f"{column:>3}" for column in range(width + 1)) + f"  jobs at {across}"
