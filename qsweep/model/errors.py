"""The one error that bad input raises, and helpers for its wording."""

import difflib
from collections.abc import Iterable
from typing import NamedTuple

_MOST_LISTED = 12


class StudyError(ValueError):
    """A study, or a request to run one, cannot be used. The message says where and what to do."""

    def __init__(self, problem: str, key: str = "", file: str = "") -> None:
        super().__init__(problem, key, file)
        self.problem = problem
        self.key = key
        self.file = file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.problem) if part)


class DeclinedError(StudyError):
    """One method cannot solve the study. Another may."""


class Obstacle(NamedTuple):
    """Why a method does not apply."""

    key: str
    reason: str
    advice: str  # on how to make it apply, if there is a way

    def error(self) -> DeclinedError:
        advice = self.advice or 'use the method "auto"'
        return DeclinedError(f"{self.reason}; {advice}", self.key)


def unknown(kind: str, name: object, known: Iterable[str], key: str) -> StudyError:
    """The error for a name that is not among `known`, with the nearest one or the choices."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    if nearest:
        advice = f"did you mean {nearest[0]!r}?"
    elif choices:
        more = ", ..." if len(choices) > _MOST_LISTED else ""
        advice = f"choose from {', '.join(choices[:_MOST_LISTED])}{more}"
    else:
        advice = "none is declared; declare it first"
    return StudyError(f"unknown {kind} {name!r}; {advice}", key)


def byte_size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
