"""All that is decided before anything is solved: the method, the chunks and the memory."""

import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Collection, Container, Iterator, Mapping
from pathlib import Path
from typing import Any

from qsweep.formats.studies import files_of
from qsweep.model.errors import StudyError
from qsweep.model.schema import DEFAULT_EVENTS, Study
from qsweep.runtime.machine import cores, usable_memory
from qsweep.solvers.planner import caveat_of
from qsweep.sweeps.chunks import Chunk, chunks_of, corners, fit_box, name_of, shared_axes
from qsweep.sweeps.recipe import Recipe
from qsweep.sweeps.report_axes import fitting_times
from qsweep.sweeps.space import Space

# Small enough to stay in the last cache, large enough that Python's share of a chunk is slight.
CHUNK_BYTES = 32_000_000
# About a second of one core, so that progress shows and a few heavy points use every core.
_CHUNK_OPERATIONS = 1e9
# Vector units need this many lanes, so they come before a long population axis.
_FEWEST_LANES = 8
# A result is held by the program, by the batch and on its way to the store.
_COPIES = 2
_BYTE_OPERATIONS = 3
# Python with JAX, and the compiler at work.
_PROCESS_BYTES = 400e6
_RELEASED_EVENTS = 20_000_000
MOST_FILES, _WIDEST_BYTES = 48_000, 1e9


def fingerprint_of(text: str, optimizes: bool) -> str:
    """From a study as JSON, with a hash in place of each file's name."""
    return hashlib.sha256(f"{optimizes} {text}".encode()).hexdigest()


class Plan:
    def __init__(
        self,
        study: Study,
        chunk_bytes: float = CHUNK_BYTES,
        dry: bool = False,
        kind: type[Recipe] = Recipe,
    ) -> None:
        """A `dry` plan is only looked at, and spares the rough solve that chooses the times."""
        if not 0 < chunk_bytes <= usable_memory():
            raise StudyError(f"give from 1 to {usable_memory():,} bytes", "chunk_bytes")
        self.study = study
        self.space = space = Space(study)
        self.optimizes = kind.optimizes
        self.recipe = kind.of(study, space)
        self.solver = solver = self.recipe.solver()
        outline = self.recipe.outline
        for name in set(space.swept) & {*solver.labels, *solver.variables}:
            raise StudyError(
                f"results use the name {name!r} themselves; rename the parameter", "sweep"
            )
        self.point_bytes = 1 + sum(8 * math.prod(self.shape_of(name)) for name in solver.variables)
        self.result_bytes = space.size * self.point_bytes

        self._shared = shared = shared_axes(space, solver.shared)
        others = [axis for axis in range(len(space.shape)) if axis not in shared]
        lanes = min(math.prod(space.shape[axis] for axis in others), _FEWEST_LANES)
        most_requests = chunk_bytes / (_COPIES * self.point_bytes * lanes)
        heights = fit_box([space.shape[axis] for axis in shared], most_requests)
        requests = math.prod(heights)

        self.offer = offer = solver.offer(space.probe(), requests)
        if offer.is_too_large:
            how = "" if caveat_of([offer.method]) else " exactly"
            raise StudyError(
                f"the model is too large to solve{how}: it {offer.too_large}", "classes"
            )
        if "time" in outline.report and study.report.times is None and not dry:
            report = {**outline.report, "time": fitting_times(study, space)}
            self.recipe = dataclasses.replace(self.recipe, outline=outline._replace(report=report))
            self.solver = self.recipe.solver()
        lane_bytes = _COPIES * self.point_bytes * requests + offer.lane_bytes
        quick_lanes = max(
            _CHUNK_OPERATIONS / offer.lane_operations, offer.fewest_lanes, _FEWEST_LANES
        )
        most_lanes = min(chunk_bytes / lane_bytes, quick_lanes)
        widths = fit_box([space.shape[axis] for axis in others], most_lanes)
        extents = dict(zip([*shared, *others], heights + widths, strict=True))
        # A store that is resumed puts its own in place of this.
        self.box = tuple(extents[axis] for axis in range(len(space.shape)))
        self._width = math.prod(widths)
        self.worker_bytes = lane_bytes * self._width + offer.workspace_bytes
        # A smaller budget was asked for, and counts for more than the number of files.
        if chunk_bytes >= CHUNK_BYTES:
            self._widen(others, requests)
        self._lanes = space.size / requests

    def _widen(self, others: list[int], requests: int) -> None:
        """Each chunk is a file for each array. One that is wider is solved in several goes."""
        files, lanes = len(self.solver.variables) + len(self.space.swept) + 2, self._width
        shape, lane_bytes = [self.space.shape[axis] for axis in others], requests * self.point_bytes
        most = min(math.prod(shape), _WIDEST_BYTES / lane_bytes)
        while self.chunk_count * files > MOST_FILES and lanes < most:
            lanes = int(min(1.3 * lanes + 1, most + 1))
            widths = dict(zip(others, fit_box(shape, lanes), strict=True))
            self.box = tuple(widths.get(axis, own) for axis, own in enumerate(self.box))
        self.worker_bytes += 2 * lane_bytes * (lanes - self._width)

    def shape_of(self, variable: str) -> tuple[int, ...]:
        """At one point."""
        return tuple(
            len(self.solver.labels[each]) for each in self.solver.variables[variable].dimensions
        )

    @property
    def workers(self) -> int:
        """Every core, unless there are fewer chunks or too little memory."""
        return max(1, min(cores(), self.chunk_count, int(usable_memory() // self.worker_bytes)))

    @property
    def seconds(self) -> tuple[float, float]:
        """Foreseen: of solving and storing, and of compiling if the programs are not cached."""
        offer = self.offer
        each = self._lanes * offer.lane_operations + _BYTE_OPERATIONS * self.result_bytes
        return (offer.setup + each / self.workers) / 1e9, offer.compiling / 1e9

    @property
    def peak_bytes(self) -> float:
        """Foreseen, without the result."""
        return _PROCESS_BYTES + self.workers * self.worker_bytes

    @property
    def chunk_count(self) -> int:
        pairs = zip(self.space.shape, self.box, strict=True)
        return math.prod(-(-size // step) for size, step in pairs)

    def approximation(self, methods: Collection[str] = ()) -> str:
        """Why answers by these methods, or else by those foreseen, are not exact, if so."""
        caveat = caveat_of(methods or self.offer.method.split(", "))
        return "; ".join(filter(None, (caveat, self.solver.approximation)))

    @property
    def queues(self) -> list[bool]:
        """Which stations are no delay."""
        return [name not in self.solver.delay_stations for name in self.study.stations]

    @functools.cached_property
    def fingerprint(self) -> str:
        """The same for two plans only if they give the same result."""
        return self._fingerprint(self.study.model_dump_json(exclude_defaults=True))

    def wrote(self, attributes: Mapping[str, Any]) -> bool:
        """Whether a store is this plan's. Release eba31c7 left out another default of `events`."""
        study, events, found = self.study, self.study.solver.events, attributes.get("fingerprint")
        swapped = {_RELEASED_EVENTS: DEFAULT_EVENTS, DEFAULT_EVENTS: _RELEASED_EVENTS}
        if found in (None, self.fingerprint) or events not in swapped:
            return found == self.fingerprint
        solver = study.solver.model_copy(update={"events": type(events)(swapped[int(events)])})
        text = study.model_copy(update={"solver": solver}).model_dump_json(exclude_defaults=True)
        return found == self._fingerprint(
            text.replace(f'"events":{_RELEASED_EVENTS}', f'"events":{DEFAULT_EVENTS}')
        )

    def _fingerprint(self, text: str) -> str:
        for file in files_of(self.study).values():
            with Path(file).open("rb") as content:
                text = text.replace(
                    json.dumps(file, ensure_ascii=False),
                    hashlib.file_digest(content, "sha256").hexdigest(),
                )
        return fingerprint_of(text, self.optimizes)

    def chunks(self, skip: Container[str] = ()) -> Iterator[Chunk]:
        return chunks_of(self.space, self.box, self._shared, skip, self._width)

    def chunk_names(self) -> Iterator[str]:
        return map(name_of, corners(self.space, self.box))
