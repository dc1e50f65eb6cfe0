"""A rate is a constant times *factors*: numbered functions of the parameters.

A chain stores only the numbers, so it is built once and evaluated for any batch.
"""

import functools
import hashlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qsweep.dynamics.atoms import Atom, JobCount, Undefined
from qsweep.model.arrays import xp
from qsweep.runtime.values import Values, joined, stack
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
    needs_host: bool = False

    def name_at(self, views: np.ndarray) -> str:
        """One program may hold several chains, whose dispatchers see different things."""
        return f"{self.key} {self.job_class} {hashlib.sha256(views.tobytes()).hexdigest()}"

    def evaluate(self, values: Values, views: np.ndarray) -> Iterator[np.ndarray]:
        """Blocks of [view and option, lane]."""
        if self.needs_host and values.from_host:
            yield values.from_host[self.name_at(views)]
            return
        first = self.chances(values, views[:1])
        step = max(_BLOCK // (first.size * self.options), 1) if xp.is_known(first) else len(views)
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

    def is_unforeseen(self, factors: np.ndarray) -> np.ndarray:
        """[lane]: whether a program's rounding switches on a move that the host saw no need for."""
        return (factors[~self._matters[: self.count]] != 0).any(axis=0)

    def product(self, atoms: tuple[Atom, ...]) -> int:
        if atoms not in self._numbers:
            assert self._values is not None
            if fresh := [each for each in atoms if each not in self._known]:
                table, rows, _ = _evaluated(fresh, self._values)
                self._known |= {atom: table[at] for atom, at in rows.items()}
            value = functools.reduce(np.multiply, [self._known[each] for each in atoms])
            self._numbers[atoms] = number = self._append(np.array([(value != 0).any()]))
            self._products[number] = atoms
        return self._numbers[atoms]

    def by_count(self, atom: Atom, counts: np.ndarray) -> np.ndarray:
        """For each of `counts`, the atom with that as its last argument."""
        distinct, position = np.unique(counts, return_inverse=True)
        return np.array(
            [self.product(((*atom, JobCount(each)),)) for each in distinct.tolist()], int
        )[position]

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
        atoms = list(dict.fromkeys(atom for each in self._products.values() for atom in each))
        table, rows, messages = _evaluated(atoms, values)
        by_message = defaultdict(list)
        for number, own in self._products.items():
            by_message[max(("", *(messages.get(each, "") for each in own)))].append(number)
        for message, listed in by_message.items():
            padded = itertools.zip_longest(*(self._products[each] for each in listed))
            columns = [np.array([rows[atom] if atom else 0 for atom in each]) for each in padded]
            parts = (table[each] for each in columns or [np.zeros(len(listed), int)])
            yield np.array(listed), functools.reduce(xp.multiply, parts), message
        for choices, firsts in self._views.items():
            views = _as_views(firsts)
            numbers = np.add.outer(list(firsts.values()), np.arange(choices.options)).ravel()
            for block in choices.evaluate(values, views):
                yield (
                    numbers[: len(block)],
                    block,
                    f"{choices.key} has no valid choice in some state",
                )
                numbers = numbers[len(block) :]

    def for_program(self, values: Values) -> dict[str, np.ndarray]:
        """The choices that only the host can work out, as `Values.from_host`."""
        return {
            choices.name_at(_as_views(firsts)): joined(
                list(choices.evaluate(values, _as_views(firsts)))
            )
            for choices, firsts in self._views.items()
            if choices.needs_host and firsts
        }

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


def _as_views(firsts: dict[bytes, int]) -> np.ndarray:
    return np.frombuffer(b"".join(firsts), np.int32).reshape(len(firsts), -1)


def _evaluated(
    atoms: Sequence[Atom], values: Values
) -> tuple[np.ndarray, dict[Atom, int], dict[Atom, str]]:
    """A table [row, lane] whose first row is 1, each atom's row, and what to say of its NaN."""
    alike = defaultdict(list)
    for atom in atoms:
        alike[atom[:-1] if isinstance(atom[-1], JobCount) else atom].append(atom)
    singles: dict[Atom, np.ndarray] = {(): np.ones(1)}
    blocks, counted, messages = [], [], dict[Atom, str]()
    for (function, *arguments), members in alike.items():
        if is_counted := isinstance(members[0][-1], JobCount):
            arguments.append(np.array([each[-1] for each in members], float))
        value = function(values, *arguments)
        if isinstance(value, Undefined):
            value, message = value
            value = xp.where((value >= 0) & (value < np.inf), value, np.nan)
            messages |= dict.fromkeys(members, message)
        if is_counted:
            blocks.append(value)
            counted += members
        else:
            singles[members[0]] = value
    rows = {atom: at for at, atom in enumerate([*singles, *counted])}
    return joined([stack(list(singles.values())), *blocks]), rows, messages
