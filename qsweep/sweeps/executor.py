"""What an executor is given, and the one that uses every core of this process."""

import dataclasses
import itertools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import xarray as xr

from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.devices import devices_of
from qsweep.runtime.machine import keep_freed_memory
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
# One prepares and stores while the other waits for the device.
_THREADS_A_GPU = 2


def solve_chunk(solver: PlanSolver, chunk: Chunk, pieces: int = 1) -> Batch:
    points, width = chunk.points(), chunk.room[1]
    if points.shape[1] <= width:
        return solve_in_pieces(solver, points, pieces)
    batch = Batch(points.shape)
    for lanes in np.split(np.arange(points.shape[1]), range(width, points.shape[1], width)):
        part = dataclasses.replace(points.take(1, lanes), room=chunk.room)
        batch.replace(1, lanes, solve_in_pieces(solver, part, pieces))
    return batch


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
    keep_freed_memory()
    devices, plan = devices_of(work.device), work.plan
    workers = plan.workers if devices[0].platform == "cpu" else _THREADS_A_GPU * len(devices)
    workers = min(max(workers, len(devices)), plan.chunk_count)
    turns, own, stop = itertools.cycle(devices), threading.local(), threading.Event()

    def solve(chunk: Chunk) -> tuple[Chunk, Batch]:
        if not hasattr(own, "device"):
            own.device = next(turns)
        with jax.default_device(own.device):
            return chunk, solve_chunk(plan.solver, chunk)

    def solve_and_store(chunk: Chunk) -> None:
        work.deliver(*solve(chunk))

    if workers > 1:
        # While one thread stores, the others solve.
        with ThreadPoolExecutor(workers, "qsweep", STOP.set, (stop,)) as pool:
            _drain(
                pool,
                (pool.submit(solve_and_store, each) for each in work.chunks),
                2 * workers,
                stop,
            )
    elif work.store.writer and plan.chunk_count > 1:
        with ThreadPoolExecutor(1, "qsweep") as pool:
            _drain(pool, (pool.submit(work.deliver, *solve(each)) for each in work.chunks), 2, stop)
    else:
        for chunk in work.chunks:
            solve_and_store(chunk)


def _drain(
    pool: ThreadPoolExecutor, futures: Iterator[Future[None]], most: int, stop: threading.Event
) -> None:
    """Wait for all, with at most that many under way."""
    running: set[Future[None]] = set()
    try:
        for future in futures:
            running.add(future)
            if len(running) >= most:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for each in done:
                    each.result()
        for future in running:
            future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
