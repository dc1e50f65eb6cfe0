"""The server's side of its child processes, and the two that answer small requests."""

import multiprocessing
import queue
from collections.abc import Callable
from typing import Any

from qsweep.service import tasks
from qsweep.service.settings import Limits, Refusal

_ANSWERERS = 2
_STARTING_SECONDS = 300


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
        self._all = {Child(tasks.answer_requests, limits) for _ in range(_ANSWERERS)}
        # The last that was used goes first: it has the programs compiled.
        self._idle: queue.LifoQueue[Child] = queue.LifoQueue()
        for child in self._all:
            self._idle.put(child)

    def ask(self, action: str, body: bytes, approximate: bool) -> Any:
        child = self._idle.get()
        try:
            if not child.is_ready(_STARTING_SECONDS):
                raise EOFError
            child.pipe.send((action, body, approximate))
            if not child.pipe.poll(self._limits.solve_seconds):
                raise TimeoutError
            answer = child.pipe.recv()
        except (OSError, EOFError) as error:
            child.stop()
            self._all.discard(child)
            self._all.add(child := Child(tasks.answer_requests, self._limits))
            if isinstance(error, TimeoutError):
                advice = "submit it as a job" if action == "solve" else "make the model smaller"
                raise Refusal(
                    413, f"it took over {self._limits.solve_seconds:g} s; {advice}"
                ) from None
            raise Refusal(500, "its solver died, perhaps for lack of memory; try again") from None
        finally:
            self._idle.put(child)
        if not answer[0]:
            raise answer[1]
        return answer[1]

    def close(self) -> None:
        for child in list(self._all):
            child.stop()
