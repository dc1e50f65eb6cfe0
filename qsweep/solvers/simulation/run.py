"""One replication: its own copy of the tables, which grow with the jobs present."""

import ctypes
import math
from collections.abc import Callable

import numpy as np

from qsweep.runtime.batch import Cause, Status, deadlock
from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.answers import Answers
from qsweep.solvers.simulation.deadlocks import deadlocked
from qsweep.solvers.simulation.layout import TABLES
from qsweep.solvers.simulation.native import engine
from qsweep.solvers.simulation.tables import Model
from qsweep.solvers.simulation.totals import Columns

MOST_JOBS = 20_000_000
_CROWDED = Cause(Status.TOO_LARGE, f"over {MOST_JOBS:,} jobs and tasks are present at once")
# Events between two looks at whether to stop.
_SLICE = 500_000
_MEMO_NUMBERS, _LINE = 1 << 18, 64
_ASK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_POSITIONS = {name: at for at, name in enumerate(TABLES)}


class Run:
    def __init__(
        self,
        model: Model,
        columns: Columns,
        key: int,
        answers: Answers,
        share: int,
        is_surged: bool,
        check: Callable[[], None],
    ) -> None:
        """`share` runs divide the limit on jobs. `check` raises if it is time to stop."""
        self.cause: Cause | None = None
        self._engine, self._causes, self._answers, self._check = (
            engine(model.tables),
            model.causes,
            answers,
            check,
        )
        self._tables: dict[str, np.ndarray] = dict(model.tables)
        self._addresses = np.zeros(len(TABLES) + len(columns.starts), np.int64)
        for name, each in model.tables.items():
            self._resize(name, len(each), len(each))
        self._address, self._offsets = (
            self._addresses.ctypes.data,
            8 * np.array(list(columns.starts.values())),
        )
        self._state = state = self._tables["state"][0]
        self._occasion, self._error = layout.BEGINNING, list[Exception]()
        self._most_timers = int(state["used_timers"] + state["most_added"]) + MOST_JOBS // share
        state["key"], state["is_surged"] = key, is_surged
        self._names = model.names
        self._make_room()
        choosers = self._tables["choosers"]
        if width := int(choosers["options"][choosers["mode"] == layout.ASKED].max(initial=0)):
            slots = max(_MEMO_NUMBERS >> width.bit_length(), 1)
            self._ask = _ASK(self._answer)
            state["ask"], state["memo_slots"], state["memo_width"] = (
                ctypes.cast(self._ask, ctypes.c_void_p).value,
                slots,
                width,
            )
            self._resize("memo_keys", slots, 0)
            self._resize("memo_chances", slots * width, 0)

    def stretch(self, events: int, totals: np.ndarray, until: float = math.inf) -> int:
        """Simulate on, and add to `totals`. It returns the events. A fault leaves a `cause`."""
        state, allowed = self._state, events
        self._addresses[len(TABLES) :] = totals.ctypes.data + self._offsets
        state["until"] = np.float64(until).view(np.int64)
        while events and not self.cause:
            self._check()
            wanted = min(events, _SLICE)
            done = self._engine(self._address, wanted, self._occasion)
            events, self._occasion = events - done, 0
            if self._error:
                raise self._error[0]
            if state["fault"]:
                self.cause = self._causes[state["fault"]]
            elif state["is_short"]:
                self._make_room()
            elif done < wanted:
                # Without a time to stop at, nothing will ever happen again.
                state["now"] = until if until < math.inf else state["now"] + state["time_unit"]
                break
        self._engine(self._address, 0, False)
        totals[0] += state["now"] - state["origin"]
        state["origin"] = state["now"]
        return allowed - events

    def look_for_deadlock(self) -> None:
        if self._state["is_full"] and not self.cause and (stuck := deadlocked(self._tables)):
            self.cause = deadlock(self._names[each] for each in stuck)

    def _make_room(self) -> None:
        state = self._state
        timers, entries, added = (
            int(state[each]) for each in ("used_timers", "used_entries", "most_added")
        )
        if timers + added > self._most_timers:
            self.cause = _CROWDED
        elif timers + added > state["most_timers"]:
            state["most_timers"] = most = min(2 * (timers + added) + 256, self._most_timers)
            widths = {"timers": 1, "streams": 2, "marks": int(state["stages"])}
            if state["is_full"]:
                widths |= {"progress": 1, "routes": int(state["route_width"])}
            for name, each in widths.items():
                self._resize(name, most * each, timers * each)
            self._resize("calendar", 4 * most, 2 * int(state["leaves"]))
        if state["most_entries"] < 3 * entries + 16 * added:
            state["most_entries"] = 4 * entries + 16 * added + 1024
            self._resize("entries", int(state["most_entries"]), entries)
        state["is_short"] = False

    def _resize(self, name: str, rows: int, used: int) -> None:
        """Rows that are never written take no memory."""
        kept, size = self._tables[name][:used].view(np.uint8), rows * TABLES[name].itemsize
        block = np.zeros(size + 2 * _LINE, np.uint8)
        # Rows start on a line of the cache. In a heap, it is the four below the first that do.
        start = (
            -((address := block.ctypes.data) + (name == "entries") * TABLES[name].itemsize) % _LINE
        )
        block[start : start + len(kept)] = kept
        self._tables[name] = block[start : start + size].view(TABLES[name])
        self._addresses[_POSITIONS[name]] = address + start

    def _answer(self, chooser: int, first: int) -> bool:
        """An exception cannot pass through the engine, so it waits until that has returned."""
        try:
            self._check()
            own = self._tables["choosers"][chooser]
            memo = self._tables["memo_chances"][first : first + own["options"]]
            held = self._tables["held"]["jobs"][: own["sees_all"]]
            memo[:] = self._answers(chooser, tuple(memo.tolist()), tuple(held.tolist()))
        except Exception as error:
            self._error.append(error)
        return not self._error
