"""The server's side of its child processes, and the two that answer small requests."""

import multiprocessing
import threading
import time
from collections.abc import Callable
from typing import Any

from qsweep.service import tasks
from qsweep.service.settings import Limits, Refusal

_ANSWERERS = 2
_STARTING_SECONDS = 300
_POLL_SECONDS = 0.1
# Stopping a solve costs a new process, so one that nobody waits for gets this long to finish.
_GRACE_SECONDS = 4


class Child:
    def __init__(self, task: Callable[..., None], *arguments: Any) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=task, args=(theirs, *arguments), daemon=True)
        self._process.start()
        theirs.close()
        self._is_ready = False

    def is_ready(self, seconds: float) -> bool:
        """Whether it has started within that time, which it says by a first message."""
        if not self._is_ready and self.pipe.poll(seconds):
            self._is_ready = self.pipe.recv() is None
        return self._is_ready

    def stop(self, patience: float = 0) -> None:
        self._process.terminate()
        self._process.join(patience)
        self._process.kill()
        self._process.join()


class Answerers:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        # The last that was used goes first: it has the programs compiled.
        self._idle = [Child(tasks.answer_requests, limits) for _ in range(_ANSWERERS)]
        self._all, self._free = set(self._idle), threading.Semaphore(_ANSWERERS)

    def ask(self, order: tuple[str, bytes, bool], is_replaced: Callable[[], bool]) -> Any:
        """`order` is as `tasks.answer_requests` takes it."""
        with self._free:
            if is_replaced():
                raise _replaced()
            child = self._idle.pop()
            try:
                is_answer, answer = self._answer_of(child, order, is_replaced)
            except (OSError, EOFError, Refusal) as error:
                child.stop()
                self._all.discard(child)
                self._all.add(child := Child(tasks.answer_requests, self._limits))
                self._idle.insert(0, child)
                died = Refusal(500, "its solver died, perhaps for lack of memory; try again")
                raise (error if isinstance(error, Refusal) else died) from None
            self._idle.append(child)
        if not is_answer:
            raise answer
        return answer

    def _answer_of(
        self, child: Child, order: tuple[str, bytes, bool], is_replaced: Callable[[], bool]
    ) -> tuple[bool, Any]:
        if not child.is_ready(_STARTING_SECONDS):
            raise EOFError
        child.pipe.send(order)
        began, most = time.monotonic(), self._limits.solve_seconds
        while not child.pipe.poll(_POLL_SECONDS):
            if (spent := time.monotonic() - began) > most:
                advice = "submit it as a job" if order[0] == "solve" else "make the model smaller"
                raise Refusal(413, f"it took over {most:g} s; {advice}")
            if spent > _GRACE_SECONDS and is_replaced():
                raise _replaced()
        return child.pipe.recv()

    def close(self) -> None:
        for child in list(self._all):
            child.stop()


def _replaced() -> Refusal:
    return Refusal(409, "a later request has replaced this one")
