"""One replication after another of a timeline, in the same tables."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qsweep.model.network import Timeline
from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.answers import Answers
from qsweep.solvers.simulation.run import Run
from qsweep.solvers.simulation.tables import Model
from qsweep.solvers.simulation.totals import Columns

# A window is this share of the shortest time in which a station's state changes much.
_WINDOW = 0.05
# Flows are counted in a window. What is present is read in this first share of it.
_INSTANT = 1e-4


# A table, a field, its rows and their values.
Change = tuple[str, str, np.ndarray, np.ndarray]


class Script(NamedTuple):
    """What all runs of a point do."""

    timeline: Timeline
    models: Sequence[Model]  # by epoch
    answers: Sequence[Answers]
    # By epoch, what differs from the one before.
    changes: list[list[Change]]
    # Each stretch of time: its end, its row of totals, and the epoch that it begins, if any.
    stretches: list[tuple[float, int, int | None]]


def script_of(
    timeline: Timeline, models: Sequence[Model], answers: Sequence[Answers]
) -> Script | None:
    """None if the epochs differ in more than their numbers."""
    first = models[0].tables
    if any(each.tables[name].shape != first[name].shape for each in models for name in first):
        return None
    is_single = np.repeat(first["stations"]["most_batch"] == 0, models[0].state["classes"])
    usual, shortest = first["visits"]["service_time"].copy(), np.inf
    for model in models:
        visits, servers = model.tables["visits"], model.tables["stations"]["servers"]
        times = visits["service_time"] / np.sqrt(np.where(servers < 2**30, servers, 1)).repeat(
            model.state["classes"]
        )
        shortest = min(shortest, times[times > 0].min(initial=np.inf))
        # The work that jobs have left stays as it is, and is done at another pace.
        own = is_single & (usual > 0)
        visits["pace"][own], visits["service_time"][own] = (
            usual[own] / visits["service_time"][own],
            usual[own],
        )
    changes = [list(_differences(models[at - 1], each)) for at, each in enumerate(models)]
    return Script(timeline, models, answers, changes, _stretches(timeline, _WINDOW * shortest))


def _differences(before: Model, after: Model) -> Iterator[Change]:
    for name, table in after.tables.items():
        for field in () if name in ("state", "timers") else table.dtype.names or ():
            (rows,) = np.nonzero(
                (table[field] != before.tables[name][field]) & (table[field] == table[field])
            )
            if rows.size:
                yield name, field, rows, table[field][rows]
    numbers = after.tables["numbers"]
    is_same = np.array_equal(before.tables["numbers"], numbers, equal_nan=True)
    # Formulas keep their values here too, and have to forget them.
    if not is_same or (before.tables["steps"] != after.tables["steps"]).any():
        yield "numbers", "", np.arange(len(numbers)), numbers


def _stretches(timeline: Timeline, window: float) -> list[tuple[float, int, int | None]]:
    """The rows of totals are the windows, their instants, and one for all that is not reported.

    The end of a cycle is its start.
    """
    clock = [each % timeline.period if timeline.period else each for each in timeline.clock]
    marks = sorted({*clock, *timeline.starts, timeline.period or np.inf})
    found: list[tuple[float, int, int | None]] = []
    for early, late in itertools.pairwise(marks):
        epoch = timeline.starts.index(early) if early in timeline.starts else None
        if early in clock:
            row, span = clock.index(early), min(window, late - early)
            found.append((early + _INSTANT * span, len(clock) + row, epoch))
            found.append((min(early + window, late), row, None))
        if early not in clock or early + window < late:
            found.append((late, 2 * len(clock), None if early in clock else epoch))
    return found


class TimelineRun(Run):
    def __init__(
        self,
        script: Script,
        columns: Columns,
        keys: np.random.Generator,
        share: int,
        check: Callable[[], None],
    ) -> None:
        super().__init__(
            script.models[0],
            columns,
            int(keys.integers(2**63)),
            script.answers[0],
            share,
            False,
            check,
        )
        self._script, self._keys, self._cycles = script, keys, 0
        # A row has to be a whole number of the records that waits are counted in.
        width = -(-columns.width // (fields := layout.TOTALS["wait_totals"].itemsize // 8)) * fields
        self.totals = np.zeros((2 * len(script.timeline.clock) + 1, width))
        self._state["window_width"] = width

    def replicate(self, most_events: int) -> int:
        """Once more from the start, or one more cycle. It returns the events."""
        script, state, events = self._script, self._state, 0
        period, spare = script.timeline.period, len(self.totals) - 1
        if not (period and self._cycles):
            self._restart()
            state["window"], state["is_watched"] = spare, False
            events += self.stretch(most_events, self.totals[spare], 5e-324)
        offset, self._cycles = self._cycles * (period or 0), self._cycles + 1
        for end, row, epoch in script.stretches:
            if epoch or (epoch == 0 and offset):
                self._begin(epoch)
            state["window"], state["is_watched"] = row, row < spare // 2
            if period or row != spare or state["now"] < script.timeline.clock[-1]:
                events += self.stretch(most_events - events, self.totals[row], offset + end)
            # After the last window, only until its waits have ended.
            step = state["time_unit"]
            while (
                state["unfinished"]
                and state["now"] < end
                and events < most_events
                and not (period or self.cause)
            ):
                events += 1 + self.stretch(
                    most_events - events, self.totals[row], min(state["now"] + step, end)
                )
                step *= 2
            if events >= most_events or self.cause:
                return most_events
        return events

    def _begin(self, epoch: int) -> None:
        for name, field, rows, values in self._script.changes[epoch]:
            (self._tables[name][field] if field else self._tables[name])[rows] = values
        self._tables["memo_keys"][:] = 0
        self._answers, self._occasion = self._script.answers[epoch], layout.NEW_EPOCH

    def _restart(self) -> None:
        own = {
            name: self._state[name]
            for name in (
                "most_timers",
                "most_entries",
                "ask",
                "memo_slots",
                "memo_width",
                "window_width",
            )
        }
        for name, table in self._script.models[0].tables.items():
            if len(table):
                self._tables[name][: len(table)] = table
        for name, value in own.items():
            self._state[name] = value
        self._tables["memo_keys"][:] = 0
        self._state["key"] = self._keys.integers(2**63)
        self._answers, self._occasion = self._script.answers[0], layout.BEGINNING
