"""The host's side of a Markov solve: group the lanes, build chains, and deepen truncations."""

import threading
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from qsweep.model.errors import StudyError
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.solvers.batch import Batch, Cause, Points, Status
from qsweep.solvers.compiled import bucket
from qsweep.solvers.interface import Estimate, Problem
from qsweep.solvers.markov import truncation
from qsweep.solvers.markov.chain import MarkovChain, explore
from qsweep.solvers.markov.measures import Means, Measures, terms_at
from qsweep.solvers.markov.routes import with_routing
from qsweep.solvers.markov.start import NoRoomError
from qsweep.solvers.markov.stationary import Pattern, stationary_laws
from qsweep.solvers.markov.structure import Structure, structures
from qsweep.solvers.markov.tables import TooLargeError
from qsweep.solvers.values import Values

# Entries, transitions times lanes, of one batch of rates.
_BATCH_ENTRIES = 2**19
# States in all the chains that are kept for later chunks.
_KEPT_STATES = 2_000_000
# Above this many states a closer fit of the level is worth building and compiling for.
_COSTLY_STATES = 3000
_ADVICE = (
    "use fewer jobs, phases or stations, copies for identical stations, or limits and capacities"
)

_NO_ROOM = Cause(Status.INVALID, "the capacities do not hold all the closed jobs")
_DEADLOCK = Cause(Status.INVALID, "deadlock: jobs block each other for ever")
_SEVERAL_LAWS = Cause(
    Status.INVALID, "several closed classes of states: the answer depends on how the jobs start"
)
_DIVERGES = Cause(Status.UNSTABLE, "open jobs gather without bound at some queue")
_NOT_SOLVED = Cause(Status.NOT_CONVERGED, "the chain's equations did not reach solver.tolerance")


class Built(NamedTuple):
    chain: MarkovChain
    pattern: Pattern
    measures: Measures


class Tail(NamedTuple):
    """What one level tells of each lane's need for more. Each is [lane]."""

    error: np.ndarray
    ratio: np.ndarray
    top: np.ndarray


class MarkovSolver:
    shared: frozenset[str] = frozenset()
    truncates = True

    def __init__(self, problem: Problem, method: str, obstacle: StudyError | None) -> None:
        """`obstacle` is why the network has no product form, if it has none."""
        self._problem = problem
        self._method = method
        self._obstacle = obstacle
        self._network, self._total_visits = with_routing(problem.network, obstacle)
        self._chains: OrderedDict[tuple[Structure, int], Built | TooLargeError] = OrderedDict()
        self._lock = threading.Lock()

    def estimate(self, points: Points, requests: int) -> Estimate:
        """From the chains of the smallest and the largest structure, at their first levels."""
        groups = list(structures(self._network, self._values(points)))
        groups.sort(key=lambda group: sum(n for _, n in group[0].counts) + sum(group[0].phases))
        pattern, too_large, fitting = Pattern(1, np.zeros(0, int), np.zeros(0, int)), "", False
        for structure, lanes in groups[:1] + groups[1:][-1:]:
            level = truncation.first_level(self._network, structure)
            try:
                values = self._values(points.take(1, lanes[:: max(len(lanes) // 16, 1)]))
                pattern, fitting = self._built(structure, level, values).pattern, True
            except TooLargeError as error:
                too_large = f"has a Markov chain with {error}; {_ADVICE}"
                if not fitting:
                    break
            except NoRoomError:
                fitting = True
        grows = any(chain.is_open for chain in self._network.chains)
        direct = pattern.eliminates(self._method)
        cause = (
            f"{self._obstacle.key}: {self._obstacle.problem.partition('; ')[0]}; "
            if self._obstacle
            else ""
        )
        size = f"{'from ' * grows}{pattern.states:,} states{' as the load needs' * grows}"
        return Estimate(
            method=self._method,
            reason=f"{cause}{size}, by {'elimination' if direct else 'iteration'}",
            lane_bytes=1000,
            lane_operations=(30 if grows else 0.3)
            * (pattern.operations if direct else 1e4 * len(pattern.origins))
            + 1,
            workspace_bytes=100 * _BATCH_ENTRIES
            + 200 * len(pattern.origins)
            + direct * pattern.lane_bytes,
            too_large=too_large,
            all_too_large=bool(too_large) and not fitting,
        )

    def solve(self, points: Points) -> Batch:
        values = self._values(points)
        groups = list(structures(self._network, values))
        for name, overloaded in truncation.overloads(self._network, values).items():
            values.batch.flag(
                overloaded, Cause(Status.UNSTABLE, f"the load at {name!r} reaches its capacity")
            )
        for structure, lanes in groups:
            if (lanes := lanes[~values.batch.failed[0, lanes]]).size:
                values.batch.replace(1, lanes, self._deepen(structure, points.take(1, lanes)))
        return values.batch

    def _deepen(self, structure: Structure, points: Points) -> Batch:
        """Solve each lane at higher and higher levels, until its own error is small enough."""
        network, tolerance, count = self._network, self._problem.tolerance, points.shape[1]
        batch = Batch(points.shape)
        first = truncation.first_level(network, structure)
        wanted = np.full(count, float(first))
        levels, tops = np.zeros((2, 3, count))
        patient = np.broadcast_to(
            truncation.patience(network, structure, self._values(points)), count
        )
        while (level := wanted.min()) < np.inf:
            level, lanes = int(level), np.flatnonzero(wanted == level)
            part = points.take(1, lanes)
            wanted[lanes] = np.inf
            try:
                if level > truncation.MOST_LEVEL:
                    raise TooLargeError(f"over {truncation.MOST_LEVEL:,} open jobs")
                built = self._built(structure, level, self._values(part))
            except NoRoomError:
                batch.flag(np.ones(count, bool), _NO_ROOM)
                break
            except TooLargeError as error:
                cause = Cause(Status.TOO_LARGE, f"the Markov chain has {error}")
                if level > first:
                    message = (
                        f"solver.tolerance needs a chain with {error}; raise it, or lower the load"
                    )
                    cause = Cause(Status.NOT_CONVERGED, message)
                wanted[lanes] = level
                batch.flag(wanted < np.inf, cause)
                break

            found, tail = self._at_level(built, level, part)
            levels[:, lanes] = np.vstack([levels[1:, lanes], np.full(len(lanes), level)])
            tops[:, lanes] = np.vstack([tops[1:, lanes], tail.top])
            rough = ~(tail.error <= tolerance) & ~found.failed[0]
            found.flag(
                rough
                & truncation.diverges(levels[:, lanes], tops[:, lanes], tail.ratio, patient[lanes]),
                _DIVERGES,
            )
            batch.replace(1, lanes, found)
            rough &= ~found.failed[0]
            steps = 8 if built.pattern.states > _COSTLY_STATES else 2
            higher = truncation.wanted_level(level, tail.ratio, tail.error, tolerance)[rough]
            wanted[lanes[rough]] = [bucket(int(np.ceil(each)), steps) for each in higher]
        return batch

    def _at_level(self, built: Built, level: int, points: Points) -> tuple[Batch, Tail]:
        count = points.shape[1]
        batch, tail = Batch(points.shape), Tail(*np.zeros((3, count)))
        step = bucket(max(_BATCH_ENTRIES // max(len(built.pattern.origins), 1), 1))
        for start in range(0, count, step):
            lanes = np.arange(start, min(start + step, count))
            values = self._values(points.take(1, lanes))
            for column, found in zip(
                tail, self._evaluate(built, level, points.take(1, lanes), values), strict=True
            ):
                column[lanes] = found
            batch.replace(1, lanes, values.batch)
        return batch, tail

    def _evaluate(self, built: Built, level: int, points: Points, values: Values) -> Tail:
        chain, pattern, measures = built
        batch, tolerance = values.batch, self._problem.tolerance
        terms = terms_at(chain, values)
        tail, seen = Tail(*np.zeros((3, points.shape[1]))), np.zeros(points.shape[1], bool)
        laws = stationary_laws(
            pattern, chain.rates @ terms.values, chain.starts, self._method, tolerance / 100
        )
        for lanes, law, error in (each for each in laws if each.lanes.size):
            own = self._values(points.take(1, lanes))
            means = measures.means(law, terms.values[:, lanes], own)
            cut = truncation.truncation_error(self._network, means, level, own) if level else 0.0
            for message, undefined in terms.undefined.items():
                own.invalid(measures.reaches(undefined[:, lanes], law), message)
            own.batch.flag(~(error <= tolerance), _NOT_SOLVED)
            own.batch.flag(_is_stuck(means), _DEADLOCK)
            metrics = {name: means.metrics[name] for name in self._problem.metrics}
            own.batch.metrics = {
                name: each[..., None, :]
                for name, each in (metrics | {ERROR_ESTIMATE: cut + error}).items()
            }
            own.batch.methods.add(self._method)

            if not seen[lanes].any():
                batch.replace(1, lanes, own.batch)
                tail.error[lanes], tail.top[lanes] = cut + error, means.levels[-1]
                tail.ratio[lanes] = truncation.decay(means, level)
                seen[lanes] = True
                continue
            # Another closed class is no harm if it gives the same answers.
            differs = own.batch.failed[0].copy()
            for name, each in metrics.items():
                same = np.isclose(
                    each,
                    batch.metrics[name][..., 0, lanes],
                    max(tolerance, 1e-9),
                    0,
                    equal_nan=True,
                )
                differs |= ~same.reshape(-1, len(lanes)).all(axis=0)
            batch.flag(np.isin(np.arange(len(seen)), lanes[differs]), _SEVERAL_LAWS)
        return tail

    def _built(self, structure: Structure, level: int, values: Values) -> Built:
        with self._lock:
            kept = self._chains.pop((structure, level), None)
            if kept is None or (isinstance(kept, Built) and not kept.chain.factors.suit(values)):
                try:
                    chain = explore(self._network, structure, level, values)
                    pattern = Pattern(len(chain.states), chain.origins, chain.targets)
                    kept = Built(chain, pattern, Measures(chain, self._total_visits))
                except TooLargeError as error:
                    kept = TooLargeError(*error.args)
            self._chains[structure, level] = kept
            while (
                sum(
                    each.pattern.states for each in self._chains.values() if isinstance(each, Built)
                )
                > _KEPT_STATES
            ):
                self._chains.popitem(last=False)
        if isinstance(kept, TooLargeError):
            raise kept
        return kept

    def _values(self, points: Points) -> Values:
        return Values(self._problem.parameters, points, Batch(points.shape))


def _is_stuck(means: Means) -> np.ndarray:
    """[lane]: whether some station always holds jobs and never lets one go."""
    held, left = (means.metrics[name].sum(axis=1) for name in ("queue_length", "throughput"))
    return ((held > 0.5) & (left == 0)).any(axis=0)
