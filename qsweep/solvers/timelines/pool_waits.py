"""The wait of a job that comes to a pool at some moment, through all later changes of staff."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qsweep.model.network import Timeline
from qsweep.solvers.durations.duration import Curve, Spread
from qsweep.solvers.timelines.epochs import Generator

_NOTHING = 1e-15


class Rates(NamedTuple):
    """Each is [epoch, lane]."""

    arrival: np.ndarray
    service: np.ndarray
    abandonment: np.ndarray
    servers: np.ndarray
    capacity: np.ndarray

    def leaving(self, jobs: np.ndarray) -> np.ndarray:
        return self.service * np.minimum(jobs, self.servers) + self.abandonment * np.maximum(
            jobs - self.servers, 0
        )


class ArrivingJob(Spread):
    """Its state is the number of jobs ahead of it. Its lanes are all pairs of a clock and a point.

    As a `Spread` it is the wait of a job that is served.
    """

    def __init__(self, timeline: Timeline, rates: Rates, found: np.ndarray) -> None:
        """`found` is [jobs, clock, lane], given that the job is admitted."""
        self._timeline, self._rates, self._jobs = timeline, rates, np.arange(len(found))[:, None]
        self._found = found.reshape(len(found), -1)
        self._clock, self._point = np.indices(found.shape[1:]).reshape(2, -1)

    def served_within(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[time, lane]: the chance of that, and its density."""
        lanes = np.tile(np.arange(self._found.shape[1]), len(times))
        served, density = np.zeros((2, len(lanes)))
        for rates, before, after, started in self._epochs(
            lanes, np.broadcast_to(times, (len(times), self._found.shape[1])).ravel()
        ):
            served += started
            last = (
                (after * (self._jobs == rates.servers)).sum(axis=0) * rates.servers * rates.service
            )
            density = np.where(before.any(axis=0), last, density)
        return served.reshape(len(times), -1), density.reshape(len(times), -1)

    @functools.cached_property
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The chance of being served at all, and the mean wait, served or not.

        Both have closed forms while nothing changes. An epoch adds those of the jobs that enter it,
        less those of the jobs that outlast it.
        """
        lanes = np.arange(self._found.shape[1])
        served, mean = np.zeros((2, len(lanes)))
        for rates, before, after, _ in self._epochs(lanes, np.full(len(lanes), np.inf)):
            ahead, full = (
                np.maximum(self._jobs - rates.servers + 1, 0),
                rates.servers * rates.service,
            )
            ended = (before - after) / (full + ahead * rates.abandonment)
            served, mean = served + (ended * full).sum(axis=0), mean + (ended * ahead).sum(axis=0)
        return served, np.maximum(mean, 0)

    def as_spread(self) -> "ArrivingJob":
        served, self.mean = self.totals[0], self.totals[1] / np.maximum(self.totals[0], 1e-300)
        self.atom = self.served_within(np.zeros((1, 1)))[0][0] / served
        return self

    def curve(self, times: Any, terms: int) -> Curve:
        (served, density), whole = self.served_within(times), self.totals[0]
        return Curve(
            np.maximum(1 - served / whole, 1e-300), density / whole, np.full(served.shape, 1e-14)
        )

    def _epochs(
        self, lanes: np.ndarray, horizon: np.ndarray
    ) -> Iterator[tuple[Rates, np.ndarray, np.ndarray, np.ndarray]]:
        """For each lane its next epoch: where the job is before, where it waits after, its starts.

        It ends at the `horizon`, or without one at an epoch that lasts for ever.
        """
        timeline, waiting = self._timeline, self._found[:, lanes]
        clock, ends = (
            np.array(timeline.clock)[self._clock[lanes]],
            np.array([*timeline.starts[1:], timeline.period or np.inf]),
        )
        now = clock % timeline.period if timeline.period else clock
        epoch = np.searchsorted(timeline.starts, now, "right") - 1
        while waiting.sum(axis=0).max() > _NOTHING:
            rates = Rates(*(each[epoch, self._point[lanes]] for each in self._rates))
            waits, span = self._jobs >= rates.servers, np.minimum(ends[epoch] - now, horizon)
            moving = waits * rates.leaving(self._jobs)
            generator = Generator(
                np.minimum(self._jobs + 1, len(waiting) - 1).T,
                np.vstack([moving[1:], 0 * moving[:1]])[None],
                moving + waits * rates.abandonment,
            )
            is_going = np.isfinite(span) & (waiting.sum(axis=0) > _NOTHING)
            after = (
                generator.after(waiting, np.where(is_going, span, 0))
                if (is_going & (span > 0)).any()
                else waiting
            )
            yield rates, waiting, after * waits * np.isfinite(span), (after * ~waits).sum(axis=0)
            goes_on = np.isfinite(span) & (horizon >= ends[epoch] - now)
            waiting = after * waits * goes_on
            horizon = np.where(goes_on, horizon - np.where(goes_on, span, 0), 0)
            epoch = np.where(goes_on, (epoch + 1) % len(ends), epoch)
            now = np.array(timeline.starts)[epoch]
