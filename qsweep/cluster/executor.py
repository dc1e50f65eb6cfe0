"""Hand the chunks of a plan to Ray workers as they ask for more, and retry what is lost."""

import contextlib
import functools
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qsweep.cluster.connection import connected
from qsweep.cluster.pool import LOG, RESUMES, Hand, Pool
from qsweep.model.errors import StudyError
from qsweep.runtime.activity import doing
from qsweep.runtime.batch import Batch, Cause, Status
from qsweep.solvers.markov import limits
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.executor import Executor, Work
from qsweep.sweeps.receipts import VERSION, Receipt

MOST_TRIES = 4
# One call under way and one waiting, so that no worker idles.
_CALLS_A_WORKER = 2
# A call costs the driver some milliseconds, so a thousand workers need calls of this length.
_SECONDS_A_CALL, _MOST_CHUNKS = 10, 64
# The seconds of work for which one more worker is asked for, and before a wait is told of.
_WORTH_A_WORKER, PATIENCE = 30, 5
_SECONDS_BETWEEN_LOOKS = 1.0


class Task(NamedTuple):
    chunk: Chunk
    failures: int = 0
    is_alone: bool = False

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
    plan = work.plan
    orders = pickle.dumps((plan.recipe, work.store.writer, work.queues, limits.MOST_STATES))
    pool = Pool(ray, pickle.dumps((VERSION, orders)), work.device, plan.worker_bytes)
    try:
        useful = plan.seconds[0] * plan.workers / _WORTH_A_WORKER
        pool.request(int(min(max(useful, 1), plan.chunk_count)))
        with doing("") as say:
            _Scheduler(ray, pool, work, say).run()
    except ray.exceptions.RayError as error:
        raise ConnectionError(f"Ray failed ({type(error).__name__}); {RESUMES}") from None
    finally:
        pool.close()


class _Scheduler:
    def __init__(self, ray: Any, pool: Pool, work: Work, say: Callable[[str], None]) -> None:
        self._ray, self._pool, self._work, self._say = ray, pool, work, say
        self._waiting: deque[Task] = deque()
        self._running: dict[Any, tuple[Hand, list[Task]]] = {}
        self._left, self._idle_since = work.plan.chunk_count, time.monotonic()

    def run(self) -> None:
        looked = -np.inf
        while self._fill(1) or self._running:
            if time.monotonic() - looked >= _SECONDS_BETWEEN_LOOKS:
                self._pool.check_head()
                if self._waiting:
                    self._pool.grow(self._work.plan.chunk_count)
                self._tell_of_waiting()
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

    def _tell_of_waiting(self) -> None:
        if self._pool.has_ready:
            self._idle_since = time.monotonic()
            self._say("")
            return
        what = (
            "a worker to start on a free core" if self._pool.hands else "a node with a core to join"
        )
        self._say(f"waiting for {what}")
        if time.monotonic() - self._idle_since > PATIENCE * (6 if self._pool.hands else 1):
            LOG.warning("qsweep: the cluster has no worker; waiting for %s", what)
            self._idle_since = np.inf

    def _fill(self, count: int) -> bool:
        """Look far enough ahead to know when the end is near."""
        while len(self._waiting) < count + len(self._pool.hands):
            if (chunk := next(self._work.chunks, None)) is None:
                self._left = len(self._waiting)
                break
            self._waiting.append(Task(chunk))
        return bool(self._waiting)

    def _hand_out(self) -> None:
        hands = self._pool.hands
        ready = [hand for hand in hands if hand.starting is None]
        for held in range(_CALLS_A_WORKER):
            for hand in (each for each in ready if len(each.running) == held):
                # Calls shrink toward the end, and the last do not queue behind a slow one.
                count = max(min(hand.chunks_a_call, self._left // (4 * len(hands))), 1)
                if self._fill(count) and not (held and len(self._waiting) < len(hands)):
                    tasks = [self._waiting.popleft()]
                    while (
                        len(tasks) < count
                        and self._waiting
                        and not (tasks[0].is_alone or self._waiting[0].is_alone)
                    ):
                        tasks.append(self._waiting.popleft())
                    self._left -= len(tasks)
                    call = hand.actor.solve_some.remote(
                        [each.chunk for each in tasks], tasks[0].pieces
                    )
                    hand.running.append(call)
                    self._running[call] = hand, tasks

    def _collect(self, call: Any) -> None:
        (hand, tasks), errors = self._running[call], self._ray.exceptions
        try:
            found, seconds = self._ray.get(call)
        except errors.RayTaskError as error:
            if isinstance(error.cause, StudyError):
                raise error.cause from None
            self._retry(self._release(call), repr(error.cause))
        except errors.RayError as error:
            self._pool.check_head()
            first, *others = map(self._release, list(hand.running))
            self._pool.drop(hand)
            self._put_back(task for each in others for task in each)
            if self._pool.is_alive(hand.node):
                self._retry(first, f"its worker died ({type(error).__name__})")
            else:
                LOG.warning("qsweep: a node was lost; the run goes on with the others")
                self._put_back(first)
        else:
            self._release(call)
            # A chunk that comes back whole is too large to share a call.
            is_light = isinstance(found[-1], Receipt)
            fitting = _SECONDS_A_CALL * len(found) / max(seconds, 1e-9)
            hand.chunks_a_call = (
                int(min(fitting, 2 * hand.chunks_a_call, _MOST_CHUNKS * is_light)) or 1
            )
            self._put_back(tasks[len(found) :])
            for task, each in zip(tasks, found, strict=False):
                LOG.debug("chunk solved", extra={"chunk": task.chunk.name, "node": hand.node})
                if isinstance(each, Receipt):
                    self._work.receive(each)
                else:
                    self._work.deliver(task.chunk, each)

    def _release(self, call: Any) -> list[Task]:
        hand, tasks = self._running.pop(call)
        hand.running.remove(call)
        return tasks

    def _put_back(self, tasks: Iterable[Task]) -> None:
        for task in tasks:
            self._waiting.appendleft(task)
            self._left += 1

    def _retry(self, tasks: list[Task], reason: str) -> None:
        task = tasks[0]
        is_last = len(tasks) == 1 and task.failures + 1 >= MOST_TRIES
        outcome = "its points stay pending" if is_last else "it is tried again"
        LOG.warning("qsweep: a chunk failed, %s; %s, and the run goes on", reason, outcome)
        if not is_last:
            # Of several, it is not known which is to blame.
            self._put_back(
                Task(each.chunk, each.failures + (len(tasks) == 1), True) for each in tasks
            )
            return
        plan, batch = self._work.plan, Batch(task.chunk.points().shape)
        message = f"its chunk failed {MOST_TRIES} times, and a new run tries again: {reason[:300]}"
        batch.flag(np.ones(batch.shape, bool), Cause(Status.PENDING, message))
        for name in plan.solver.variables:
            batch.metrics[name] = np.full((*plan.shape_of(name), *batch.shape), np.nan)
        self._work.deliver(task.chunk, batch)
