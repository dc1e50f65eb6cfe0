"""What goals need to know of a timeline: its end, and how its parameters change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsweep.model.expressions import Expression, parse
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import Domain
from qsweep.model.resolve.timelines import AT, start_times
from qsweep.model.schema import Study


class Span(NamedTuple):
    period: float | None
    end: float
    starts: tuple[float, ...]
    changes: dict[str, list[float | str]]  # by parameter and epoch

    def mean_of(self, name: str, key: str) -> Expression:
        """A parameter's mean over time."""
        shares = np.diff(np.minimum([*self.starts, self.end], self.end)) / (self.end or 1)
        values = self.changes.get(name, [name] * len(shares))
        terms = [
            parse(f"{share!r} * ({each})", key)
            for share, each in zip(shares.tolist(), values, strict=True)
        ]
        return _sum(terms)

    def weights(self, clock: Sequence[float]) -> np.ndarray:
        """Each time stands for all that are nearer to it than to another."""
        times = np.array(clock)
        edges = np.concatenate([[0], (times[1:] + times[:-1]) / 2, [self.end]])
        if self.period:
            edges[-1] = (times[-1] + times[0] + self.period) / 2
            edges[0] = edges[-1] - self.period
        return np.diff(edges) / self.end if self.end else np.ones(1)


def _sum(terms: list[Expression]) -> Expression:
    if len(terms) == 1:
        return terms[0]
    left, right = _sum(terms[::2]), _sum(terms[1::2])
    return Expression(("Add", left.tree, right.tree), left.names | right.names)


def span_of(study: Study, swept: Sequence[str], last: float) -> Span:
    """`last` is the last time that is reported. The file of changes has been read by now."""
    timeline = study.timeline
    assert timeline is not None and isinstance(timeline.changes, dict)
    period, starts = None, start_times(study, swept)
    if timeline.repeat is not None:
        period = Parameters(study).fixed(timeline.repeat, "timeline.repeat", Domain.POSITIVE, swept)
    changes = {
        name: [name, *listed][-len(starts) :]
        for name, listed in timeline.changes.items()
        if name != AT
    }
    return Span(period, period or last, starts, changes)
