"""How a server is set up, and the limits that it states."""

import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsweep.model.errors import StudyError

if TYPE_CHECKING:
    import xarray as xr

TOKEN_VARIABLE = "QSWEEP_TOKEN"
_SHORTEST_TOKEN = 16
_FLAG = re.compile(r"(?<![\w-])--(metric|at|by|x|y|log)\b")


@dataclass(frozen=True)
class Limits:
    body_bytes: int = 1_000_000
    solve_points: int = 1000
    solve_seconds: float = 60
    waiting_solves: int = 64
    job_points: int = 100_000_000
    job_seconds: float = 86_400
    turn_seconds: float = 60
    queued_jobs: int = 100
    states: int = 250_000
    # Of a result that is built in memory: an answer to /solve, or any download but Zarr.
    answer_bytes: int = 100_000_000


@dataclass(frozen=True)
class Settings:
    folder: Path
    host: str = "127.0.0.1"
    token: str = ""
    names: tuple[str, ...] = ()  # further values of the Host header
    ray: str | None = None
    limits: Limits = field(default_factory=Limits)
    # What the page shows first: a study as `editing.editable` gives it, or a stored result.
    opening: dict[str, Any] = field(default_factory=dict)
    result: "xr.Dataset | None" = None

    def __post_init__(self) -> None:
        if (self.token or not is_loopback(self.host)) and len(self.token) < _SHORTEST_TOKEN:
            raise StudyError(
                f"a server that others can reach needs a token of {_SHORTEST_TOKEN} or more "
                f"characters; set {TOKEN_VARIABLE}",
                "--host",
            )


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Refusal(Exception):
    """A request that gets this HTTP status."""

    def __init__(self, status: int, problem: str, key: str = "", line: int | None = None) -> None:
        # Messages are written for the command line, whose flags are a request's parameters here.
        problem = problem.replace("add --approximate", "add approximate=true to the request")
        problem, key = (_FLAG.sub(r"\1", each) for each in (problem, key))
        super().__init__(status, problem, key, line)
        self.status, self.problem, self.key, self.line = status, problem, key, line
