"""The engine's tables for one point, while they are being filled."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qsweep.model.expressions import Tree, evaluate, jobs_at
from qsweep.model.network import JOBS, Network
from qsweep.model.quantities import Quantity
from qsweep.runtime.batch import NO_ROOM, Cause, Status
from qsweep.runtime.values import Values
from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.layout import NONE, STEPS, TABLES

ENDLESS = 2**30
_REMEMBERED = 128
# An operation, an index and a number.
Step = tuple[int, int, float]
# What each name of a formula stands for: a number, or the steps that find it.
Meanings = Callable[[str], float | list[Step]]


class Draft:
    def __init__(self, network: Network, values: Values) -> None:
        self.network, self.values = network, values
        self.copies = [self.whole(each.copies) for each in network.stations]
        self.first_queues = np.cumsum([0, *self.copies]).tolist()
        # By the number of a fault.
        self.causes = [Cause(Status.SOLVED, ""), NO_ROOM]
        # By key, the rows of those that have been added.
        self.shapes: dict[str, int] = {}
        self._parts: dict[str, list[np.ndarray]] = {name: [] for name in TABLES}
        self._counts = dict.fromkeys(TABLES, 0)
        self._stations = {jobs_at(each.name): at for at, each in enumerate(network.stations)}

    def number(self, quantity: Quantity | None, absent: float = 0.0) -> float:
        return absent if quantity is None else float(self.values(quantity)[0])

    def whole(self, quantity: Quantity | None, absent: int = ENDLESS) -> int:
        return int(min(self.number(quantity, absent), ENDLESS))

    def add(self, table: str, rows: int = 1, /, **fields: Any) -> int:
        """It returns the number of the first. Each field has one value, or one for each row."""
        part = np.zeros(rows, TABLES[table])
        for name, value in fields.items():
            part[name] = value
        return self.extend(table, part)

    def extend(self, table: str, rows: Any) -> int:
        self._parts[table].append(part := np.asarray(rows, TABLES[table]))
        self._counts[table] += len(part)
        return self._counts[table] - len(part)

    def count(self, table: str) -> int:
        return self._counts[table]

    def add_heaps(self, rows: int, timers: Any = NONE) -> int:
        self.add("clocks", rows, timer=timers)
        return self.add("heaps", rows)

    def add_timers(self, kind: Any, owner: str, rows: int = 1, **fields: Any) -> int:
        """Their streams are labelled by the `owner`, and so are the same in every design."""
        label = int.from_bytes(hashlib.blake2b(owner.encode(), digest_size=7).digest())
        self.extend("streams", label + np.arange(2 * rows))
        return self.add("timers", rows, kind=kind, slot=NONE, **fields)

    def add_stream(self, owner: str) -> int:
        return 2 * self.add_timers(layout.STREAM, owner)

    def add_fault(self, message: str) -> int:
        self.causes.append(Cause(Status.INVALID, message))
        return len(self.causes) - 1

    def add_formula(self, steps: list[Step], fault: int = 0) -> int:
        known = _REMEMBERED * all(
            each[0] not in (layout.JOBS_AT, layout.POSITION) and each[::2] != (layout.LISTED, 0)
            for each in steps
        )
        start, first = (
            self.extend("steps", [*steps, (layout.END, 0, 0.0)]),
            self.extend("numbers", np.full(known, np.nan)),
        )
        return self.add("formulas", start=start, fault=fault, first_known=first, known=known)

    def add_rule(self, quantity: Quantity | None, complaint: str, counted: str = JOBS) -> int:
        """The formula of an expression in one whole number, if there is one."""
        if quantity is None:
            return NONE
        fault = self.add_fault(f"{quantity.key} {complaint} for some {counted}")
        return self.add_formula(self.steps(quantity, counted=counted), fault)

    def steps(
        self, quantity: Quantity, known: Mapping[str, float] = {}, counted: str = JOBS
    ) -> list[Step]:
        parameters = self.values.parameters(quantity.expression.names)

        def meaning(name: str) -> float | list[Step]:
            if name in self._stations:
                return [(layout.JOBS_AT, self._stations[name], 0.0)]
            if name == counted and (known or name not in parameters):
                return [(layout.JOBS, 0, 0.0)]
            return known[name] if name in known else float(parameters[name][0])

        return steps_of(quantity.expression.tree, meaning)

    def tables(self) -> dict[str, np.ndarray]:
        return {
            name: np.concatenate(parts, dtype=TABLES[name]) if parts else np.zeros(0, TABLES[name])
            for name, parts in self._parts.items()
        }


def steps_of(tree: Tree, meaning: Meanings) -> list[Step]:
    """In postfix order. Whatever does not read the state becomes one number."""
    if not isinstance(tree, tuple):
        found = meaning(tree) if isinstance(tree, str) else tree
        return found if isinstance(found, list) else [(layout.NUMBER, 0, float(found))]
    name, operands = tree[0], [steps_of(each, meaning) for each in tree[1:]]
    if all(map(is_constant, operands)):
        with np.errstate(all="ignore"):
            return steps_of(
                float(evaluate((name, *(each[0][2] for each in operands)), {})), meaning
            )
    repeats = len(operands) - 1 if name in ("min", "max") else name != "UAdd"
    return [step for each in operands for step in each] + [
        (STEPS.index(name), 0, 0.0) for _ in range(repeats)
    ]


def is_constant(steps: list[Step]) -> bool:
    return len(steps) == 1 and steps[0][0] == layout.NUMBER
