"""The job database. A job that is in it survives the server."""

import secrets
import sqlite3
import threading
import time
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from qsweep.model.errors import StudyError
from qsweep.service.settings import Refusal

DATABASE_FORMAT = 1
Kind = Literal["sweep", "optimize"]
_TABLE = """
CREATE TABLE jobs (
    id TEXT PRIMARY KEY, kind TEXT NOT NULL, title TEXT NOT NULL, study TEXT NOT NULL,
    state TEXT NOT NULL DEFAULT 'queued', points INTEGER NOT NULL, done INTEGER NOT NULL DEFAULT 0,
    error TEXT NOT NULL DEFAULT '', submitted REAL NOT NULL, seconds REAL NOT NULL DEFAULT 0
)"""


class Job(BaseModel):
    id: str
    kind: Kind
    title: str
    state: Literal["queued", "running", "done", "failed", "cancelled"]
    points: int
    done: int
    error: str
    submitted: float
    seconds: float


_COLUMNS = ", ".join(Job.model_fields)


class Jobs:
    def __init__(self, path: Path) -> None:
        self._lock = threading.RLock()
        self._database = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
        ((version,),) = self._run("PRAGMA user_version")
        if version > DATABASE_FORMAT:
            raise StudyError("a newer qsweep wrote these jobs; upgrade qsweep", file=str(path))
        if not version:
            self._database.executescript(
                f"BEGIN; {_TABLE}; PRAGMA user_version = {DATABASE_FORMAT}; COMMIT"
            )
        self._run("UPDATE jobs SET state = 'queued' WHERE state = 'running'")

    def check_room(self, most: int) -> None:
        if self._run("SELECT count(*) FROM jobs WHERE state = 'queued'")[0][0] >= most:
            raise Refusal(429, f"{most} jobs are waiting, which is the limit; try again later")

    def add(self, kind: Kind, title: str, study: str, points: int, most: int) -> Job:
        name = secrets.token_hex(8)
        with self._lock:
            self.check_room(most)
            self._run(
                "INSERT INTO jobs (id, kind, title, study, points, submitted) "
                "VALUES (?, ?, ?, ?, ?, ?)",
                *(name, kind, title, study, points, time.time()),
            )
            return self.get(name)

    def get(self, name: str) -> Job:
        for job in self._select("WHERE id = ?", name):
            return job
        raise Refusal(404, "there is no such job; see /jobs")

    def newest(self, count: int, skip: int) -> list[Job]:
        return self._select("ORDER BY rowid DESC LIMIT ? OFFSET ?", count, skip)

    def counts(self) -> dict[str, int]:
        """By state."""
        return dict(self._run("SELECT state, count(*) FROM jobs GROUP BY state"))

    def queued(self) -> list[str]:
        """The oldest first."""
        return [
            each
            for (each,) in self._run("SELECT id FROM jobs WHERE state = 'queued' ORDER BY rowid")
        ]

    def start(self, name: str) -> str:
        """Its study, or nothing if it no longer waits."""
        statement = (
            "UPDATE jobs SET state = 'running' WHERE id = ? AND state = 'queued' RETURNING study"
        )
        return "".join(study for (study,) in self._run(statement, name))

    def put_back(self, name: str) -> None:
        self._run("UPDATE jobs SET state = 'queued' WHERE id = ? AND state = 'running'", name)

    def advance(self, name: str, done: int, seconds: float) -> None:
        self._run("UPDATE jobs SET done = ?, seconds = ? WHERE id = ?", done, seconds, name)

    def end(self, name: str, state: str, error: str = "") -> None:
        """Unless it has ended already."""
        statement = (
            "UPDATE jobs SET state = ?, error = ? WHERE id = ? AND state IN ('queued', 'running')"
        )
        self._run(statement, state, error, name)

    def remove(self, name: str) -> None:
        self._run("DELETE FROM jobs WHERE id = ?", name)

    def _select(self, rest: str, *values: Any) -> list[Job]:
        rows = self._run(f"SELECT {_COLUMNS} FROM jobs {rest}", *values)
        return [Job(**dict(zip(Job.model_fields, row, strict=True))) for row in rows]

    def _run(self, statement: str, *values: Any) -> list[Any]:
        with self._lock:
            return self._database.execute(statement, values).fetchall()
