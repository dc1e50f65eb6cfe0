"""What a stretch of a run adds up, as one row of numbers."""

from collections.abc import Mapping

import numpy as np

from qsweep.solvers.simulation.layout import BINS, TOTALS


class Columns:
    """The first is the stretch's time. The engine's totals follow, in its order."""

    def __init__(self, state: np.void) -> None:
        stations, classes = int(state["stations"]), int(state["classes"])
        by_passage = state["moments"] + state["arguments"] + state["times"] + 1 + BINS
        self._shapes: Mapping[str, tuple[int, ...]] = {
            "visit_totals": (stations, classes),
            "class_totals": (classes,),
            "station_totals": (stations,),
            "length_totals": (stations, state["lengths"]),
            "pair_totals": (stations, stations * state["has_pairs"]),
            "passage_totals": (state["passages"], by_passage),
            "wait_totals": (stations, classes * state["is_full"]),
            "start_totals": (state["histograms"], state["waits"] + 1 + state["bins"]),
            "pool_totals": (state["pools"], classes),
        }
        sizes = [np.prod(self._shapes[name]) * kind.itemsize // 8 for name, kind in TOTALS.items()]
        *starts, self.width = np.cumsum([1, *sizes]).tolist()
        self.starts = dict(zip(TOTALS, starts, strict=True))
        self._sizes = dict(zip(TOTALS, sizes, strict=True))

    def read(self, rows: np.ndarray, table: str, field: str = "") -> np.ndarray:
        """[the table's own axes, the axes of `rows` but the last]"""
        name, leading = f"{table}_totals", rows.ndim - 1
        part, fields = rows[..., self.starts[name] :][..., : self._sizes[name]], TOTALS[name].names
        if fields:
            part = part[..., fields.index(field) :: len(fields)]
        shaped = part.reshape(*rows.shape[:-1], *self._shapes[name])
        return shaped.transpose(*range(leading, shaped.ndim), *range(leading))
