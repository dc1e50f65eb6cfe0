"""Two exponential servers behind a dispatcher whose choices follow a policy line."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Counts, is_traced, largest, over_points, row, with_row


class TwoQueues(NamedTuple):
    jobs: Array  # [queue, point]
    busy: Array  # [queue, point]
    full: Array  # [point]: the chance of the line's last state
    decay: Array  # [point]: the mean ratio of neighbouring states in the outer half of the line


class _Peeled(NamedTuple):
    edges: Array  # [jobs, queue, point]: the last edge that each queue has shed
    partial: Array  # their running sums
    work: Array
    scales: Array  # [queue, point]: those edges' units, now that the corner is 1
    corner: Array  # [queue, point]
    sums: Array  # jobs and busy at each queue; all states; the first corner
    middle: Array  # the first corner over the one halfway down


def policy_line(
    arrival_rate: Array,  # [point]
    service_rates: Array,  # [queue, point]
    line: Counts,  # [step, point]: 1 where that arrival joins the second queue
    steps: Counts,  # [point]: the length of the line, which is the most jobs
) -> TwoQueues:
    """Chow's recursion (1977, 4.3.3 and 5.3), restated without subtraction.

    Arrivals alone lead from the empty state along the line, and from anywhere else back toward
    it. So the rectangle below a state of the line is left only at its corner. Peel the rectangles
    from the outside: if the last step joined queue a, the edge to peel holds j = 0..m jobs at the
    other queue b. Its corner is known, and what comes from outside is too, so the edge is a
    tridiagonal system. With g = rate[a] at j = 0:

        d[j] = arrival_rate + g[j],  g[j + 1] = rate[a] + rate[b] * g[j] / d[j]
        y[j] = (rate[a] * outside[j] + arrival_rate * y[j - 1]) / d[j]
        p[j] = y[j] + rate[b] / d[j] * p[j + 1]

    All that flows into the smaller rectangle, from this edge and from the other queue's last one,
    leaves by an arrival at its corner, which gives that corner. It is rescaled to 1 at each step.
    It costs O(states), in O(steps) memory.
    """
    service_rates = over_points(service_rates, arrival_rate, line, steps)
    points = service_rates.shape[-1]
    longest = largest(steps)
    active = jnp.arange(len(line))[:, None] < steps
    seconds = jnp.where(active, line, 0)
    corner = jnp.stack([(active - seconds).sum(axis=0), seconds.sum(axis=0)]).astype(jnp.int32)
    corner = over_points(corner, service_rates)

    def peel(index: Array, state: _Peeled) -> _Peeled:
        step = longest - 1 - index
        second, peeling = row(seconds, step) == 1, step < steps
        joined = jnp.stack([~second, second]) & peeling

        def own_and_other(pair: Array) -> tuple[Array, Array]:
            return jnp.where(second, pair[1], pair[0]), jnp.where(second, pair[0], pair[1])

        own_rate, other_rate = own_and_other(service_rates)
        own_scale, other_scale = own_and_other(state.scales)
        own_jobs, length = own_and_other(state.corner)
        length = jnp.where(peeling, length, 0)
        bound = largest(length) if is_traced(steps) else longest

        def forward(j: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            work, (g, y) = carried
            per_d = 1 / (arrival_rate + g)
            outside = own_scale * own_and_other(row(state.edges, j))[0]
            y, back = (own_rate * outside + arrival_rate * y) * per_d, other_rate * per_d
            return with_row(work, j, jnp.stack([y, back])), jnp.stack([own_rate + back * g, y])

        first = jnp.stack([own_rate, 0 * own_rate])
        work = lax.fori_loop(0, bound, forward, (state.work, first))[0]

        def backward(done: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            edges, (later, busy, jobs) = carried
            j = bound - 1 - done
            y, back = row(work, j)
            inside = j < length
            p = jnp.where(inside, y + back * later, later)
            edges = with_row(edges, j, jnp.where(joined & inside, p, row(edges, j)))
            busy = busy + jnp.where(inside, later, 0.0)
            return edges, jnp.stack([p, busy, jobs + jnp.where(inside, busy, 0.0)])

        at_corner = jnp.zeros((3, points)).at[0].set(1.0)
        edges, (idle, busy, jobs) = lax.fori_loop(0, bound, backward, (state.edges, at_corner))

        def accumulate(j: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            partial, so_far = carried
            so_far = so_far + row(edges, j)
            return with_row(partial, j, jnp.where(joined, so_far, row(partial, j))), so_far

        partial = lax.fori_loop(0, bound, accumulate, (state.partial, 0 * state.scales))[0]
        alongside = partial[jnp.maximum(own_jobs - 1, 0), 1 - second, jnp.arange(points)]
        mass = idle + busy
        inflow = own_rate * mass + other_rate * other_scale * alongside
        shrink = jnp.where(peeling, arrival_rate / inflow, 1.0)

        own, other = jnp.stack([own_jobs * mass, mass]), jnp.stack([jobs, busy])
        by_queue = jnp.where(joined[:, None], own, other).reshape(4, -1)
        added = jnp.concatenate([by_queue, jnp.stack([mass, 1.0 * (step == steps - 1)])])
        sums = (state.sums + jnp.where(peeling, added, 0.0)) * shrink
        middle = jnp.where(step == steps // 2, sums[-1], state.middle)
        scales = jnp.where(joined, 1.0, state.scales) * shrink
        return _Peeled(edges, partial, work, scales, state.corner - joined, sums, middle)

    table, zeros = jnp.zeros((len(line), 2, points)), jnp.zeros((6, points))
    start = _Peeled(table, table, table, zeros[:2], corner, zeros, zeros[0])
    end = lax.fori_loop(0, longest, peel, start)
    # What is left is the empty state, with weight 1.
    means = end.sums / (end.sums[4] + 1)
    decay = lax.stop_gradient(end.middle) ** (1 / (steps - steps // 2))
    return TwoQueues(means[0:4:2], means[1:4:2], means[5], decay)
