"""Group the lanes that are alike."""

from collections.abc import Iterator, Sequence

import numpy as np


def distinct_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of a table [row, lane] in order, and which of them each lane has.

    `np.unique` with an axis compares whole records, which takes some 50 times as long.
    """
    varied = table[(table != table[:, :1]).any(axis=1)]
    if not varied.size:
        return table[:, :1], np.zeros(table.shape[1], int)
    order = np.lexsort(varied[::-1])
    is_new = np.append(True, (varied[:, order[1:]] != varied[:, order[:-1]]).any(axis=0))
    which = np.empty_like(order)
    which[order] = np.cumsum(is_new) - 1
    return table[:, order[is_new]], which


def alike_lanes(
    sizes: Sequence[np.ndarray], wanted: np.ndarray
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Each combination of these whole numbers [lane], with the `wanted` lanes that have it."""
    lanes = np.flatnonzero(wanted)
    table = np.reshape(
        [np.broadcast_to(each, wanted.shape)[lanes] for each in sizes], (len(sizes), len(lanes))
    )
    distinct, which = distinct_columns(table)
    for at, column in enumerate(distinct.T.astype(int).tolist()):
        yield tuple(column), lanes[which == at]
