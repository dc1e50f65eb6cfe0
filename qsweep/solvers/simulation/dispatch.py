"""The policies of `solvers/policies.py`, on the present state of each replication."""

import functools
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from qsweep.dynamics.policies import POLICIES, View
from qsweep.kernels.arrays import total
from qsweep.kernels.draws import by_weight, folded, uniform
from qsweep.kernels.slots import first, least, numbered, only, read
from qsweep.model.expressions import evaluate
from qsweep.model.network import JOBS, SERVICE_RATE
from qsweep.solvers.simulation.rates import Model, sums

_NODES = 128


class Choice(NamedTuple):
    option: Array
    place: Array
    copy: Array  # or -1, for any


def choice_of(
    model: Model, index: int, held: Array, job_class: Array, turn: Array, key: Array, is_here: Array
) -> Choice:
    """`held` is [cell], without the job that is moving."""
    chooser = model.blueprint.choosers[index]
    view = _View(model, index, held, job_class, turn, key)
    weights = POLICIES[chooser.policy].weights(cast(View, view))[0]
    weights = lax.optimization_barrier(
        jnp.broadcast_to(weights, (len(chooser.options), len(key))).astype(float)
    )
    whole = total(jnp.where(weights >= 0, weights, jnp.nan))
    model.require(~is_here | ((whole > 0) & (whole < jnp.inf)), chooser)
    option = by_weight(weights, uniform(key, 0))
    places = np.array([[each.place] for each in chooser.options])
    copies = np.array([[-1 if each.copy is None else each.copy] for each in chooser.options])
    return Choice(option, read(places, option), read(copies, option))


class _View:
    """What `policies.View` offers, for one state a lane."""

    xp, special = jnp, special

    def __init__(
        self, model: Model, index: int, held: Array, job_class: Array, turn: Array, key: Array
    ) -> None:
        self._model, self._job_class, self._key = model, job_class, key
        self._chooser = chooser = model.blueprint.choosers[index]
        self._settings, self._held = model.tables.settings[index], model.by_queue(held)
        seen = self._held
        if POLICIES[chooser.policy].sees == "own":
            seen = read(model.by_class(held).swapaxes(0, 1), job_class)
        self.options, self.turn = chooser.options, turn[None, None]
        self.jobs = sums(seen, chooser.sees)[None]
        self.table = dict(chooser.table), chooser.table_is_partial

    rates = property(lambda self: self.setting("rates"))
    arrival_rate = property(lambda self: self.setting("arrival_rate"))

    def setting(self, name: str) -> Array:
        return read(self._settings[name], self._job_class)[None]

    def least(self, array: Array) -> Array:
        return lax.optimization_barrier(least(array[0]))[None, None]

    def expression(self, name: str) -> Array:
        if not self._chooser.trees:
            return self.setting(name)
        known: dict[str, Any] = dict(self._model.tables.parameters)
        known |= {each: sums(self._held, [queues]) for each, queues in self._chooser.reads}
        if name == "score":
            known |= {JOBS: self.jobs[0], SERVICE_RATE: self.rates[0]}
        found = jnp.zeros(self.jobs.shape)
        trees = [self._chooser.trees[each.target] for each in self.options]
        for tree in dict.fromkeys(trees):
            is_own = np.array([each == tree for each in trees])[:, None]
            found = jnp.where(is_own, evaluate(tree, known, jnp), found)
        return found

    @functools.cached_property
    def sampled(self) -> Array:
        """The `d` options with the lowest random ranks."""
        count, wanted = len(self.options), self.setting("d")[0, 0]
        ranks = (folded(self._key, 1 + numbered(count)) >> 1).astype(jnp.int64)

        def draw(done: Array, drawn: Array) -> Array:
            return drawn | only(count, first(ranks, ~drawn)[0], done < wanted)

        most = jnp.minimum(wanted.max(), count).astype(int)
        return lax.fori_loop(0, most, draw, jnp.zeros(ranks.shape, bool))[None]

    def ends_last(self) -> Array:
        """As for a chain, but on a grid of fixed length: the error is about 1e-5."""
        jobs, rates = self.jobs[0], self.rates[0]
        reach = 6 * jnp.sqrt(jobs + 1)
        earliest = jnp.maximum(((jobs - reach) / rates).max(axis=0), 1e-6 / rates.max(axis=0))
        latest = ((jobs + reach + 10) / rates).max(axis=0)
        times = earliest * (latest / earliest) ** np.linspace(0, 1, _NODES)[:, None]
        work = rates * times[:, None]
        done = jnp.where(jobs > 0, special.gammainc(jnp.maximum(jobs, 1), work), 1.0)
        done = jnp.log(jnp.maximum(done, 1e-300))
        ending = special.xlogy(jobs + 1, work) - work - special.gammaln(jobs + 1)
        return jnp.exp(ending + done.sum(axis=1, keepdims=True) - done).sum(axis=0)[None]
