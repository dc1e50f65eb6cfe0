"""Hand the chunks of a plan to Ray workers as they ask for more, and retry what is lost."""

import contextlib
import functools
import pickle
import time
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qsweep.cluster.connection import connected
from qsweep.cluster.pool import LOG, Hand, Pool
from qsweep.model.errors import StudyError
from qsweep.runtime.batch import Batch, Cause, Status
from qsweep.solvers.markov import limits
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.executor import Executor, Work
from qsweep.sweeps.receipts import Receipt

MOST_TRIES = 4
# One chunk being solved and one waiting, so that no worker idles.
_CHUNKS_A_WORKER = 2
_SECONDS_BETWEEN_LOOKS = 1.0


class Task(NamedTuple):
    chunk: Chunk
    failures: int = 0

    @property
    def pieces(self) -> int:
        """A worker that dies may have run out of memory. The first retry is the same as before."""
        return 4 ** max(self.failures - 1, 0)


@contextlib.contextmanager
def ray_executor(address: str) -> Iterator[Executor]:
    if not isinstance(address, str):
        raise StudyError('give "local", "auto" or HOST:PORT as text', "ray")
    with connected(address) as ray:
        yield functools.partial(_run, ray)


def _run(ray: Any, work: Work) -> None:
    orders = pickle.dumps((work.plan.recipe, work.store.writer, work.queues, limits.MOST_STATES))
    pool = Pool(ray, orders, work.device, work.plan.worker_bytes)
    try:
        _Scheduler(ray, pool, work).run()
    finally:
        pool.close()


class _Scheduler:
    def __init__(self, ray: Any, pool: Pool, work: Work) -> None:
        self._ray, self._pool, self._work = ray, pool, work
        self._waiting: deque[Task] = deque()
        self._running: dict[Any, tuple[Hand, Task]] = {}

    def run(self) -> None:
        looked = -np.inf
        while self._fill() or self._running:
            if self._waiting and time.monotonic() - looked >= _SECONDS_BETWEEN_LOOKS:
                self._pool.grow(self._work.plan.chunk_count)
                looked = time.monotonic()
            self._hand_out()
            starting = {hand.starting: hand for hand in self._pool.hands if hand.starting}
            calls = [*starting, *self._running]
            if not calls:
                time.sleep(_SECONDS_BETWEEN_LOOKS)
                continue
            self._ray.wait(calls, timeout=_SECONDS_BETWEEN_LOOKS)
            for call in self._ray.wait(calls, num_returns=len(calls), timeout=0)[0]:
                if call in starting:
                    self._pool.started(starting[call])
                elif call in self._running:
                    self._collect(call)

    def _fill(self) -> bool:
        """Look far enough ahead to know when the end is near."""
        while len(self._waiting) <= len(self._pool.hands) and (
            chunk := next(self._work.chunks, None)
        ):
            self._waiting.append(Task(chunk))
        return bool(self._waiting)

    def _hand_out(self) -> None:
        ready = [hand for hand in self._pool.hands if hand.starting is None]
        for held in range(_CHUNKS_A_WORKER):
            for hand in (each for each in ready if len(each.running) == held):
                # The last chunks go to whoever is free first, and do not queue behind a slow one.
                if self._fill() and not (held and len(self._waiting) < len(self._pool.hands)):
                    task = self._waiting.popleft()
                    hand.running.append(hand.actor.solve.remote(task.chunk, task.pieces))
                    self._running[hand.running[-1]] = hand, task

    def _collect(self, call: Any) -> None:
        (hand, task), errors = self._running[call], self._ray.exceptions
        try:
            found = self._ray.get(call)
        except errors.RayTaskError as error:
            if isinstance(error.cause, StudyError | OSError):
                raise error.cause from None
            self._release(call)
            self._retry(task, repr(error.cause))
        except errors.RayError as error:
            first, *others = map(self._release, list(hand.running))
            self._pool.drop(hand)
            self._waiting.extend(others if self._pool.is_alive(hand.node) else [first, *others])
            if self._pool.is_alive(hand.node):
                self._retry(first, f"its worker died ({type(error).__name__})")
        else:
            self._release(call)
            LOG.debug("chunk solved", extra={"chunk": task.chunk.name, "node": hand.node})
            if isinstance(found, Receipt):
                self._work.receive(found)
            else:
                self._work.deliver(task.chunk, found)

    def _release(self, call: Any) -> Task:
        hand, task = self._running.pop(call)
        hand.running.remove(call)
        return task

    def _retry(self, task: Task, reason: str) -> None:
        LOG.warning("chunk %s failed: %s", task.chunk.name, reason)
        if task.failures + 1 < MOST_TRIES:
            self._waiting.appendleft(Task(task.chunk, task.failures + 1))
            return
        plan, batch = self._work.plan, Batch(task.chunk.points().shape)
        message = f"its chunk failed {MOST_TRIES} times, and a new run tries again: {reason[:300]}"
        batch.flag(np.ones(batch.shape, bool), Cause(Status.PENDING, message))
        for name in plan.solver.variables:
            batch.metrics[name] = np.full((*plan.shape_of(name), *batch.shape), np.nan)
        self._work.deliver(task.chunk, batch)
