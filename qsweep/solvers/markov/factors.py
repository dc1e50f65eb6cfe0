"""A rate is a constant times *factors*: numbered functions of the parameters.

A chain stores only the numbers, so it is built once and evaluated for any batch.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qsweep.dynamics.disciplines import Atom, Undefined
from qsweep.runtime.dual import off_zero
from qsweep.runtime.values import Values
from qsweep.solvers.markov.rows import distinct_rows, unique_rows

ONE = 0
# Values that a policy works on at a time.
_BLOCK = 2**18


class Choices(NamedTuple):
    """The chances of a dispatcher's options, which are too many to take one by one."""

    key: str
    job_class: int
    options: int
    chances: Callable[[Values, np.ndarray], np.ndarray]  # from views to [view, option, lane]

    def evaluate(self, values: Values, views: np.ndarray) -> Iterator[np.ndarray]:
        """Blocks of [view and option, lane]."""
        first = self.chances(values, views[:1])
        step = max(_BLOCK // (first.size * self.options), 1) if len(views) > 1 else 1
        for start in range(0, len(views), step):
            block = first if len(views) == 1 else self.chances(values, views[start : start + step])
            yield block.reshape(-1, block.shape[-1])


class Factors:
    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {(): ONE}
        self._products: dict[int, tuple[Atom, ...]] = {ONE: ()}
        self._views: dict[Choices, dict[bytes, int]] = {}
        self.count = 1
        # Whether each factor is other than 0 at some lane of the batch for which they were made.
        self._matters = np.ones(1024, bool)
        self._values: Values | None = None
        self._known: dict[Atom, Any] = {}

    def explore_with(self, values: Values | None) -> None:
        self._values, self._known = values, {}

    @property
    def pattern(self) -> bytes:
        """Two searches by the same rules found the same chain if this is the same."""
        return np.packbits(self._matters[: self.count]).tobytes()

    def matter(self, numbers: np.ndarray | int) -> np.ndarray:
        return self._matters[numbers]

    def product(self, atoms: tuple[Atom, ...]) -> int:
        if atoms not in self._numbers:
            assert self._values is not None
            value = _product(atoms, self._values, self._known)[0]
            self._numbers[atoms] = number = self._append(np.array([(value != 0).any()]))
            self._products[number] = atoms
        return self._numbers[atoms]

    def by_count(self, atom: Atom, counts: np.ndarray) -> np.ndarray:
        """For each of `counts`, the atom with that as its last argument."""
        distinct, position = np.unique(counts, return_inverse=True)
        return np.array([self.product(((*atom, each),)) for each in distinct.tolist()], int)[
            position
        ]

    def choices(self, choices: Choices, views: np.ndarray) -> np.ndarray:
        """For each view the number of its first option; those of the others follow."""
        assert self._values is not None
        known = self._views.setdefault(choices, {})
        distinct, keys, position = distinct_rows(views)
        fresh = [index for index, key in enumerate(keys) if key not in known]
        if fresh:
            blocks = choices.evaluate(self._values, distinct[fresh])
            first = self._append(np.concatenate([(block != 0).any(axis=1) for block in blocks]))
            known.update({keys[at]: first + n * choices.options for n, at in enumerate(fresh)})
        return np.array([known[key] for key in keys], int)[position]

    def views_of(self, key: str) -> list[tuple[Choices, dict[bytes, int]]]:
        """For each class of a dispatcher, from what it sees to the number of its first option."""
        return [(choices, firsts) for choices, firsts in self._views.items() if choices.key == key]

    def evaluate(self, values: Values) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
        """Blocks of (numbers, values [factor, lane], what to say of a NaN)."""
        known: dict[Atom, Any] = {}
        for number, atoms in self._products.items():
            value, message = _product(atoms, values, known)
            yield np.array([number]), value[None], message
        for choices, firsts in self._views.items():
            views = np.frombuffer(b"".join(firsts), np.int32).reshape(len(firsts), -1)
            numbers = np.add.outer(list(firsts.values()), np.arange(choices.options)).ravel()
            for block in choices.evaluate(values, views):
                yield (
                    numbers[: len(block)],
                    block,
                    f"{choices.key} has no valid choice in some state",
                )
                numbers = numbers[len(block) :]

    def suit(self, values: Values) -> bool:
        """Whether exploring with `values` would have found the same chain."""
        return all(
            np.array_equal((block != 0).any(axis=1), self._matters[numbers])
            for numbers, block, _ in self.evaluate(values)
        )

    def unlike_lanes(self, values: Values) -> list[np.ndarray]:
        """The lanes in groups that have the same factors at 0, unless they all have."""
        lanes = values.batch.shape[1]
        used = [
            np.broadcast_to(each != 0, (len(each), lanes)) for _, each, _ in self.evaluate(values)
        ]
        group = unique_rows(np.packbits(np.concatenate(used), axis=0).T)[1]
        return [np.flatnonzero(group == each) for each in range(group.max() + 1) if group.any()]

    def _append(self, matters: np.ndarray) -> int:
        first, self.count = self.count, self.count + len(matters)
        if self.count > len(self._matters):
            self._matters = np.resize(self._matters, 2 * self.count)
        self._matters[first : self.count] = matters
        return first


def _product(
    atoms: Sequence[Atom], values: Values, known: dict[Atom, Any]
) -> tuple[np.ndarray, str]:
    parts, message = [np.ones(1)], ""
    for atom in atoms:
        if atom not in known:
            known[atom] = atom[0](values, *atom[1:])
        part = known[atom]
        if isinstance(part, Undefined):
            value, message = part
            part = np.where((value >= 0) & (value < np.inf), value, np.nan)
        parts.append(off_zero(part))
    return functools.reduce(np.multiply, parts), message
