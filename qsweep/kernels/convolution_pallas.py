"""The GPU twin of `convolution.py`: all of its passes over the lattice in one launch."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qsweep.kernels.arrays import Counts
from qsweep.kernels.convolution import Constants, Speeds, gathered, schedule, waiting_tail
from qsweep.kernels.lattice import Lattice
from qsweep.kernels.launches import BLOCK, launched, rows_of
from qsweep.kernels.scaled import Scaled, add


class _Tables:
    """Numbered tables [table, row, point] over the lattice, whose last row stays 0."""

    def __init__(self, mantissas: Any, exponents: Any, previous: Any, cells: Array) -> None:
        self._parts, self._previous, self._cells = (mantissas, exponents), previous, cells

    def at(self, table: Any, cell: Any) -> Scaled:
        return Scaled(*(part[table, cell, :] for part in self._parts))

    def store(self, table: Any, cell: Any, value: Scaled) -> None:
        self._parts[0][table, cell, :], self._parts[1][table, cell, :] = (
            value.mantissa,
            value.exponent,
        )

    def fill(
        self, table: Any, value_at: Callable[[Array], Scaled], is_downward: bool = False
    ) -> None:
        def step(index: Array, _: None) -> None:
            cell = self._cells - 1 - index if is_downward else index
            self.store(table, cell, value_at(cell))

        _loop(self._cells, step)

    def recur(
        self, source: Any, table: Any, demands: list[Array], speed: Callable[[Array], Any]
    ) -> None:
        """h = source + L h / speed. The source may be the table itself."""

        def value_at(cell: Array) -> Scaled:
            factors = [Scaled(each.mantissa / speed(cell), each.exponent) for each in scaled]
            return gathered(self.at(source, cell), self._earlier(table, cell), factors)

        scaled = list(map(Scaled.of, demands))
        self.fill(table, value_at)

    def horner(
        self,
        source: Any,
        table: Any,
        weight: Callable[[Array], Array],
        demands: list[Array],
        speed: Callable[[Array], Array],
        depth: Array,
    ) -> None:
        """As the twin's, from the tail in `table`. Going down, it reads only unchanged cells."""

        def step(index: Array, _: None) -> None:
            jobs = depth - 2 - index
            own, factors = (
                Scaled.of(weight(jobs)),
                [Scaled.of(each / speed(jobs)) for each in demands],
            )
            self.fill(
                table,
                lambda cell: gathered(
                    self.at(source, cell) * own, self._earlier(table, cell), factors
                ),
                True,
            )

        _loop(depth - 1, step)

    def _earlier(self, table: Any, cell: Array) -> list[Scaled]:
        return [
            self.at(table, self._previous[cell, each]) for each in range(self._previous.shape[1])
        ]


def constants_pallas(
    launch: str,
    demands: Array,
    think_times: Array,
    copies: Counts,
    speeds: Speeds | None,
    lattice: Lattice,
) -> Constants:
    stations, varying = len(demands), len(speeds.speed) if speeds else 0
    fixed, has_busy = stations - varying, bool(speeds and speeds.busy_share is not None)
    # The networks come first, the whole one last among them. Then come the answers, and a spare.
    stretches, shares = varying + 1, varying + 1 + stations
    spare = shares + varying * has_busy
    steps = schedule(fixed, varying)

    def kernel(
        demands: Any, thinking: Any, copies: Any, speed: Any, busy_share: Any, *others: Any
    ) -> None:
        steps, depths, totals, previous, cells, *parts = others
        parts += [previous, cells[0]]
        tables, ones = _Tables(*parts), jnp.ones(BLOCK)
        nothing, nowhere = Scaled.zeros((BLOCK,)), previous.shape[0] - 1
        _loop(spare + 1, lambda table, _: tables.store(table, nowhere, nothing))
        tables.fill(0, lambda _: nothing)
        tables.store(0, 0, Scaled.of(ones))
        tables.recur(0, 0, rows_of(thinking), lambda cell: totals[cell])

        def add_station(index: Array, _: None) -> None:
            source, target, station, once = (steps[index, each] for each in range(4))
            is_fixed, pool = station < fixed, jnp.maximum(station - fixed, 0)
            repeats = jnp.where(once > 0, 1, copies[station, :] - jnp.where(is_fixed, 0, 1))
            depth = jnp.where(is_fixed, 1, depths[pool])

            def speed_at(jobs: Array) -> Array:
                return jnp.where(is_fixed, 1.0, speed[pool, jobs, :])

            def add_copy(copy: Array, _: None) -> None:
                own = [jnp.where(copy < repeats, each, 0.0) for each in rows_of(demands, station)]
                tables.fill(spare, lambda cell: tables.at(target, cell))
                tables.recur(
                    spare, target, [each / speed_at(depth - 1) for each in own], lambda _: 1.0
                )
                tables.horner(spare, target, lambda _: ones, own, speed_at, depth)

            tables.fill(target, lambda cell: tables.at(source, cell))
            _loop(repeats.max(), add_copy)

        def read_out(pool: Array, _: None) -> None:
            own, depth, waiting = (
                rows_of(demands, fixed + pool),
                depths[pool],
                stretches + fixed + pool,
            )
            last = speed[pool, depth - 1, :]

            def speed_at(jobs: Array) -> Array:
                return speed[pool, jobs, :]

            def share_at(jobs: Array) -> Array:
                return busy_share[pool, jobs, :] / speed_at(jobs)

            for source, table in ((pool, spare), (spare, waiting)):
                tables.recur(source, table, [each / last for each in own], lambda _: 1.0)
            tables.fill(
                waiting,
                lambda cell: waiting_tail(
                    tables.at(spare, cell), tables.at(waiting, cell), depth, last
                ),
            )
            tables.horner(
                pool, waiting, lambda jobs: (jobs + 1) / speed_at(jobs), own, speed_at, depth
            )
            if has_busy:
                tail = Scaled.of(share_at(depth - 1))
                tables.fill(shares + pool, lambda cell: add([tables.at(spare, cell) * tail]))
                tables.horner(pool, shares + pool, share_at, own, speed_at, depth)

        _loop(steps.shape[0], add_station)
        _loop(
            fixed,
            lambda at, _: tables.recur(
                varying, stretches + at, rows_of(demands, at), lambda _: 1.0
            ),
        )
        _loop(varying, read_out)

    speed, busy_share, depths = speeds or (np.ones((1, 1, 1)), None, np.ones((1, 1)))
    inputs = [
        demands,
        think_times,
        jnp.asarray(copies, jnp.int32),
        speed,
        speed if busy_share is None else busy_share,
    ]
    totals = jnp.maximum(lattice.jobs.sum(axis=1), 1)
    shared = [
        steps,
        jnp.asarray(depths, jnp.int32)[:, 0],
        totals,
        lattice.previous,
        jnp.full(1, lattice.cells, jnp.int32),
    ]
    shape = spare + 1, len(lattice.jobs)
    found = Scaled(*launched(kernel, inputs, shared, [(shape, float), (shape, jnp.int64)], launch))
    by_row = found.map(lambda part: part.swapaxes(0, 1))
    return Constants(
        found[varying], by_row[:, stretches:shares], by_row[:, shares:spare] if has_busy else None
    )


def _loop(count: Any, step: Callable[[Array, None], None]) -> None:
    if not isinstance(count, int) or count:
        lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), step, None)
