"""What a JSIM model has that a study cannot express, or means a little differently."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from typing import TypeVar

from qsweep.model.errors import StudyError

_Value = TypeVar("_Value")


class UnsupportedError(Exception):
    """It names an element that changes the answer, and may add the node that has it."""


class Problems:
    """They are gathered, so that one message can list them all."""

    def __init__(self) -> None:
        self._refused: list[str] = []
        self._differences: list[str] = []

    def refuse(self, what: str, node: str) -> None:
        self._refused.append(f"{what} at {node}")

    def warn(self, difference: str, node: str) -> None:
        self._differences.append(f"{node}: {difference}")

    @contextlib.contextmanager
    def at(self, node: str) -> Iterator[None]:
        """Note an `UnsupportedError`, and go on."""
        try:
            yield
        except UnsupportedError as error:
            self.refuse(*(*error.args, node)[:2])

    def report(self) -> None:
        if self._refused:
            told = "; ".join(dict.fromkeys(self._refused))
            raise StudyError(
                f"the model has what qsweep does not support: {told}. Change those in JMT"
            )
        for each in dict.fromkeys(self._differences):
            warnings.warn(each, stacklevel=3)


def common(values: Iterable[_Value], default: _Value, what: str) -> _Value:
    """The value that all classes have."""
    first, *others = list(values) or [default]
    if any(each != first for each in others):
        raise UnsupportedError(f"{what} that differ by class")
    return first
