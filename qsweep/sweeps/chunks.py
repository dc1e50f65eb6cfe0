"""Cut a space into boxes, and move between a box and a solver's rectangle of points."""

import itertools
import math
from collections.abc import Collection, Container, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qsweep.runtime.batch import Points
from qsweep.sweeps.axes import Columns
from qsweep.sweeps.space import Space


class Chunk(NamedTuple):
    box: tuple[slice, ...]
    columns: tuple[Columns, ...]  # of each axis, within the box
    shared: tuple[int, ...]  # the axes that become requests; the others become lanes
    room: tuple[int, int]
    has_points: bool  # whether the first axis is a sample or a table

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.box)

    @property
    def name(self) -> str:
        return name_of(part.start for part in self.box)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def _lane_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.box)) if axis not in self.shared)

    def points(self) -> Points:
        values = {}
        counts = []
        for axes, flat in ((self.shared, (-1, 1)), (self._lane_axes, (1, -1))):
            shape = [self.shape[axis] for axis in axes]
            counts.append(math.prod(shape))
            for position, axis in enumerate(axes):
                along = [1] * position + [-1] + [1] * (len(axes) - position - 1)
                for name, column in self.columns[axis].items():
                    values[name] = np.broadcast_to(column.reshape(along), shape).reshape(flat)
        return Points(values, (counts[0], counts[1]), self.room)

    def boxed(self, array: np.ndarray) -> np.ndarray:
        """`array` [..., request, lane] as [the axes of the sweep, ...], without copying."""
        order = self.shared + self._lane_axes
        inner = array.ndim - 2
        unfolded = array.reshape((*array.shape[:inner], *(self.shape[axis] for axis in order)))
        places = [inner + order.index(axis) for axis in range(len(order))]
        return unfolded.transpose((*places, *range(inner)))


def shared_axes(space: Space, shared: Collection[str]) -> tuple[int, ...]:
    return tuple(
        index for index, axis in enumerate(space.axes) if set(axis.parameters).issubset(shared)
    )


def fit_box(shape: list[int], most_points: float) -> list[int]:
    """A box of at most `most_points`, whole along the last axes, that divides `shape` evenly."""
    box = []
    room = max(int(most_points), 1)
    for size in reversed(shape):
        pieces = -(-size // room)
        box.append(-(-size // pieces))
        room = max(room // box[-1], 1) if pieces == 1 else 1
    return box[::-1]


def corners(space: Space, box: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    return itertools.product(*(range(0, *each) for each in zip(space.shape, box, strict=True)))


def chunks_of(
    space: Space, box: tuple[int, ...], shared: tuple[int, ...], skip: Container[str], width: int
) -> Iterator[Chunk]:
    """At most `width` lanes are solved at a time."""
    requests = math.prod(box[axis] for axis in shared)
    room = requests, min(math.prod(box) // requests, width)
    for corner in corners(space, box):
        if name_of(corner) in skip:
            continue
        parts = tuple(
            slice(start, min(start + step, size))
            for start, step, size in zip(corner, box, space.shape, strict=True)
        )
        columns = tuple(
            axis.values(part.start, part.stop) for axis, part in zip(space.axes, parts, strict=True)
        )
        yield Chunk(parts, columns, shared, room, "point" in space.dimensions)


def name_of(corner: Iterable[int]) -> str:
    return "-".join(map(str, corner)) or "0"
