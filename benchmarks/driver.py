"""How many workers one driver can feed, measured with workers that do nothing."""

import time
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import qsweep
from benchmarks.timing import Row
from qsweep.cluster import pool
from qsweep.cluster.executor import ray_executor
from qsweep.cluster.worker import Worker
from qsweep.sweeps.executor import Work
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.receipts import Receipt

CHUNK_SECONDS = 0.8


def rows() -> Iterator[Row]:
    class Idle(Worker):
        """It claims the time of a usual chunk, so that its calls get the usual size."""

        def solve_some(self, chunks: list[Any], pieces: int) -> tuple[list[Any], float]:
            return [Receipt(each.size) for each in chunks], CHUNK_SECONDS * len(chunks)

    demands = {f"q{at}": "ab"[at % 2] for at in range(6)}
    axes = {name: {"start": 1, "stop": 2, "num": 10_000} for name in "ab"}
    study = {
        "parameters": {"a": 1, "b": 1},
        "stations": {name: {"discipline": "ps"} for name in demands},
        "classes": {name: {"population": 10, "demands": demands} for name in "xyz"},
        "report": {"metrics": ["response_time"]},
        "sweep": {"grid": axes},
    }
    plan, total, marks = Plan(qsweep.load(study)), Receipt(), []

    def receive(receipt: Receipt) -> None:
        total.add(receipt)
        marks.append(time.process_time())

    pool.Worker = Idle  # type: ignore[misc]
    store: Any = SimpleNamespace(writer=None)
    with ray_executor("local") as executor:
        executor(Work(plan, plan.chunks(), store, "cpu", None, receive))
    each = (marks[-1] - marks[0]) / (len(marks) - 1)
    measured = f"{1e3 * each:.2f} ms: it can feed {CHUNK_SECONDS / each:,.0f} workers"
    yield Row(
        f"The driver's time a chunk, of {len(marks):,}",
        measured,
        "1,000",
        CHUNK_SECONDS / each >= 1000,
    )
