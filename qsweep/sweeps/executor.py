"""What an executor is given, and the one that uses every core of this process."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import xarray as xr

from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.devices import device_of
from qsweep.runtime.stopping import STOP
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.receipts import Receipt
from qsweep.sweeps.recipe import PlanSolver


class Store(Protocol):
    """Its constructor refuses what would not fit or would overwrite, and allocates nothing."""

    @property
    def writer(self) -> Any:
        """Once it is open: what lets another process write chunks, or None."""

    def open(self, attributes: dict[str, Any]) -> dict[str, Receipt]:
        """The receipts of the chunks that an earlier run has stored, by name."""

    def write(self, chunk: Chunk, batch: Batch, receipt: Receipt) -> None:
        """Called from several threads, each with a different chunk."""

    def finish(self, attributes: dict[str, Any], is_whole: bool) -> xr.Dataset: ...

    def close(self) -> None:
        """Called last, whatever has happened."""


class Work(NamedTuple):
    plan: Plan
    chunks: Iterator[Chunk]  # those that are still to do
    store: Store
    device: str
    queues: list[bool] | None  # for `Receipt.of`
    # Takes the receipt of each chunk that is stored, in any order and from any thread.
    receive: Callable[[Receipt], None]

    def deliver(self, chunk: Chunk, batch: Batch) -> None:
        receipt = Receipt.of(batch, self.queues)
        self.store.write(chunk, batch, receipt)
        self.receive(receipt)


Executor = Callable[[Work], None]


def solve_in_pieces(solver: PlanSolver, points: Points, pieces: int = 1) -> Batch:
    """What runs out of memory is halved, down to single points."""
    if pieces == 1 or points.shape == (1, 1):
        try:
            return solver.solve(points)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            is_memory = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
            if not is_memory or points.shape == (1, 1):
                raise
    batch, axis = Batch(points.shape), int(points.shape[1] > 1)
    for half in np.array_split(np.arange(points.shape[axis]), 2):
        part = solve_in_pieces(solver, points.take(axis, half), max(pieces // 2, 1))
        batch.replace(axis, half, part)
    return batch


def run_in_process(work: Work) -> None:
    """Threads will do: compiled programs, NumPy and the compressors all release the GIL."""
    device = device_of(work.device)

    def solve(chunk: Chunk) -> None:
        with jax.default_device(device):
            work.deliver(chunk, solve_in_pieces(work.plan.solver, chunk.points()))

    workers = work.plan.workers
    if workers == 1:
        for chunk in work.chunks:
            solve(chunk)
        return

    stop = threading.Event()
    pool = ThreadPoolExecutor(workers, "qsweep", STOP.set, (stop,))
    running: set[Future[None]] = set()
    try:
        for chunk in work.chunks:
            running.add(pool.submit(solve, chunk))
            if len(running) >= 2 * workers:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    future.result()
        for future in running:
            future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
