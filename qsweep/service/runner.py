"""Run the queued jobs. Small ones have a warm process of their own, and long ones take turns."""

import contextlib
import logging
import shutil
import sqlite3
import threading
import time
from pathlib import Path
from typing import Any

from qsweep.service import tasks
from qsweep.service.children import Child
from qsweep.service.jobs import Job, Jobs
from qsweep.service.settings import Settings

LOG = logging.getLogger("qsweep.service")
_MOST_CRASHES = 3
_POLL_SECONDS = 0.1
# A job is small if its foreseen time is under this, and for as long as its real time is.
SMALL_SECONDS = 20


class Runner:
    def __init__(self, settings: Settings, jobs: Jobs) -> None:
        self.settings, self.jobs, self.closing = settings, jobs, threading.Event()
        self.changed = threading.Condition()
        self.small: set[str] = set()
        # When each long job last gave way.
        self.turns: dict[str, float] = {}
        self._lanes = _Lane(self, is_quick=True), _Lane(self, is_quick=False)

    @property
    def is_alive(self) -> bool:
        return all(each.thread.is_alive() for each in self._lanes)

    def store_of(self, name: str) -> Path:
        return self.settings.folder / "results" / f"{name}.zarr"

    def add(self, seconds: float, **fields: Any) -> Job:
        """`seconds` is the time that it should take."""
        with self.changed:
            job = self.jobs.add(**fields)
            self.small |= {job.id} if seconds < SMALL_SECONDS else set()
            self.changed.notify_all()
        return job

    def cancel(self, name: str) -> None:
        """Returns once nothing writes its result."""
        self.jobs.end(name, "cancelled")
        with self.changed:
            self.changed.wait_for(lambda: all(each.current != name for each in self._lanes))

    def delete(self, name: str) -> None:
        self.cancel(name)
        shutil.rmtree(self.store_of(name), ignore_errors=True)
        self.jobs.remove(name)

    def close(self) -> None:
        self.closing.set()
        with self.changed:
            self.changed.notify_all()
        for each in self._lanes:
            each.thread.join()


class _Lane:
    """One job at a time, in a process that stays for the next."""

    def __init__(self, runner: Runner, is_quick: bool) -> None:
        self._runner, self._jobs, self._is_quick = runner, runner.jobs, is_quick
        # Someone who explores is waiting for the first curve, and may never submit a job.
        is_exploring = runner.settings.opening or runner.settings.result is not None
        self._child = self._new_child() if is_quick and not is_exploring else None
        self.current = ""
        self.thread = threading.Thread(target=self._run, daemon=True)
        self.thread.start()

    def _new_child(self) -> Child:
        settings = self._runner.settings
        ray = None if self._is_quick else settings.ray
        return Child(tasks.run_jobs, settings.limits, ray, not self._is_quick)

    def _run(self) -> None:
        while not self._runner.closing.is_set():
            try:
                self._take_one()
            except (sqlite3.Error, OSError) as error:
                LOG.warning("jobs wait, because of: %s", error)
                self._runner.closing.wait(1)
        if self._child:
            self._child.stop(patience=5)

    def _waiting(self) -> list[str]:
        runner = self._runner
        own = [each for each in self._jobs.queued() if (each in runner.small) == self._is_quick]
        return sorted(own, key=lambda each: runner.turns.get(each, 0))

    def _take_one(self) -> None:
        runner = self._runner
        with runner.changed:
            if self.current:
                # It is still running if it gave way, or if the database failed in the middle.
                self._jobs.put_back(self.current)
                self.current = ""
                runner.changed.notify_all()
            if not (waiting := self._waiting()):
                runner.changed.wait(1)
                return
            self.current = name = waiting[0]
            study = self._jobs.start(name)
        if study and not any(self._attempt(name, study) for _ in range(_MOST_CRASHES)):
            self._jobs.end(name, "failed", "its process kept dying; it may need more memory")

    def _attempt(self, name: str, study: str) -> bool:
        """False if its process died."""
        job, is_idle = self._jobs.get(name), False
        self._child = child = self._child or self._new_child()
        try:
            with contextlib.suppress(EOFError, OSError):
                while not child.is_ready(_POLL_SECONDS):
                    if self._is_unwanted(name):
                        is_idle = True
                        return True
                child.pipe.send((job.kind, study, str(self._runner.store_of(name))))
                is_idle = self._follow(job, child)
                return True
            return False
        finally:
            if not is_idle:
                child.stop(patience=5)
                is_needed = self._is_quick and not self._runner.closing.is_set()
                self._child = self._new_child() if is_needed else None

    def _is_unwanted(self, name: str) -> bool:
        return self._runner.closing.is_set() or self._jobs.get(name).state != "running"

    def _follow(self, job: Job, child: Child) -> bool:
        """Whether the child has stopped working by itself."""
        runner, limits = self._runner, self._runner.settings.limits
        done, began, is_asked = job.done, time.monotonic(), False
        # Resuming checks all that is stored, so turns lengthen as a job grows.
        turn = max(limits.turn_seconds, job.seconds / 4)
        while not self._is_unwanted(job.id):
            time.sleep(_POLL_SECONDS)
            end = None
            while end is None and child.pipe.poll():
                news = child.pipe.recv()
                done, end = (done, news) if isinstance(news, str) else (max(done, news), None)
            spent = time.monotonic() - began
            with contextlib.suppress(sqlite3.OperationalError):
                self._jobs.advance(job.id, done, job.seconds + spent)
            if end == tasks.PAUSED:
                runner.turns[job.id] = time.time()
                return True
            if end is not None:
                runner.turns.pop(job.id, None)
                self._jobs.end(job.id, "failed" if end else "done", end)
                runner.small.discard(job.id)
                return True
            if job.seconds + spent > limits.job_seconds:
                error = f"it ran for the limit of {limits.job_seconds:g} s; split the sweep"
                self._jobs.end(job.id, "failed", error)
            elif self._is_quick and spent > SMALL_SECONDS and self._waiting():
                runner.small.discard(job.id)
                return False
            elif (
                not (self._is_quick or is_asked)
                and spent > turn
                and done > job.done
                and self._waiting()
            ):
                child.pipe.send(tasks.PAUSED)
                is_asked = True
        return False
