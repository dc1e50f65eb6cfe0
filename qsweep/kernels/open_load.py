"""What open traffic leaves of a load-dependent station for the closed classes."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import over_points, row
from qsweep.kernels.scaled import Scaled, add


def effective_speeds(
    speed: Array,  # [station, jobs, point], from one job on; the last entry repeats
    busy_share: Array,  # [station, jobs, point]
    load: Array,  # [station, point]: arrival rate times demand, below the last speed
    entries: int,
) -> tuple[Array, Array]:
    """The first `entries` of both tables, against closed jobs alone.

    With f(k) = 1 / (speed(1) ... speed(k)), summing out the open jobs leaves m closed ones the
    weight F(m) = sum over j of C(m + j, j) * load**j * f(m + j), so they see the speed
    F(m - 1) / F(m) (the effective capacity of Bruell, Balbo and Afshari, 1984). F is the Taylor
    shift of f by the load: each pass of synthetic division, t(k) += load * t(k + 1), yields one
    coefficient, and the constant tail is a geometric series. The only subtraction is the spare
    capacity, last speed less load. It costs O(entries * jobs) a station.

    With one entry this is the open station itself: its stretch is 1 / speed.
    """
    by_jobs = over_points(speed, busy_share, load).swapaxes(0, 1)
    per_work = busy_share.swapaxes(0, 1) / by_jobs
    arriving = Scaled.of(load)
    tail = Scaled.of(by_jobs[-1] / (by_jobs[-1] - load))

    def divide(weight: Scaled, at: tuple[Array, Array]) -> tuple[Scaled, Scaled]:
        return add([weight * Scaled.of(1 / at[0])]), with_busy(weight, at[1])

    def with_busy(weight: Scaled, share: Array) -> Scaled:
        return weight * Scaled.of(jnp.stack([jnp.ones_like(share), share]))

    def gather(later: Scaled, own: Scaled) -> tuple[Scaled, Scaled]:
        summed = add([own, later * arriving])
        return summed, summed

    def shift(state: tuple[Scaled, Scaled], closed: Array) -> tuple[tuple[Scaled, Scaled], Scaled]:
        body, end = state
        end = add([end * tail])
        body = lax.scan(gather, end, body, reverse=True)[1]
        inside = jnp.minimum(closed, len(by_jobs) - 1)
        found = body.map(lambda a, b: jnp.where(closed == inside, row(a, inside), b), end)
        return (body, end), found

    end, body = lax.scan(divide, Scaled.of(jnp.ones_like(by_jobs[0])), (by_jobs, per_work))
    shifted = lax.scan(shift, (body, with_busy(end, per_work[-1])), jnp.arange(entries + 1))[1]
    before, after, busy = shifted[:-1, 0], shifted[1:, 0], shifted[:-1, 1]
    return jax.tree.map(lambda table: table.swapaxes(0, 1), (before / after, busy / after))
