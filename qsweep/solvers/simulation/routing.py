"""Where a job goes from a routing row, and whether it gets in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.draws import folded, uniform
from qsweep.kernels.slots import numbered, read
from qsweep.solvers.simulation.dispatch import choice_of
from qsweep.solvers.simulation.rates import Model
from qsweep.solvers.simulation.tables import NOWHERE

_SLACK = 1e-12


class Route(NamedTuple):
    dispatchers: list[Array]  # for each in order, its place if the job passes it, else `NOWHERE`
    place: Array  # a station, a fork or the sink
    queue: Array  # if it is a station
    job_class: Array
    completes: Array
    turns: Array


def route_from(
    model: Model, row: Array, job_class: Array, held: Array, turns: Array, key: Array, goes: Array
) -> Route:
    blueprint, routes, services = model.blueprint, model.tables.routes, model.tables.services
    move, last, chance = read(routes.first, row), read(routes.last, row), uniform(key, 0)
    for power in reversed(range((blueprint.widest_row - 1).bit_length())):
        further = move + (1 << power)
        move = jnp.where(
            (further <= last) & (read(routes.edges, further - 1) < chance), further, move
        )
    place, copy = jnp.where(goes, read(routes.target, move), NOWHERE), jnp.full_like(move, -1)
    if blueprint.classes > 1:
        switched = read(routes.job_class, move)
        job_class = jnp.where(switched < 0, job_class, switched)

    passed = []
    for index, chooser in enumerate(blueprint.choosers):
        is_here, own_key = place == chooser.place, folded(key, 2 + index)
        choice = choice_of(model, index, held, job_class, turns[index], own_key, is_here)
        passed.append(jnp.where(is_here, place, NOWHERE))
        place, copy = jnp.where(is_here, choice.place, place), jnp.where(is_here, choice.copy, copy)
        if chooser.policy == "round-robin":
            is_turning = is_here & (numbered(len(turns)) == index)
            turns = jnp.where(is_turning, (choice.option + 1) % len(chooser.options), turns)

    queue = place
    if blueprint.queue_count > len(blueprint.queues):
        any_copy = (uniform(key, 1) * read(services.copies, place)).astype(int)
        queue = read(services.first_queue, place) + jnp.where(copy < 0, any_copy, copy)
    completes = read(routes.completes, move) > 0
    return lax.optimization_barrier(Route(passed, place, queue, job_class, completes, turns))


def is_admitted(model: Model, route: Route, held: Array, key: Array, asks: Array) -> Array:
    """At the route's station. Only a job that `asks` is subject to chance."""
    classes, tables = model.blueprint.classes, model.tables
    own = read(held, route.queue * classes + route.job_class)
    every = read(model.by_queue(held), route.queue)
    has_room = every < read(tables.queues.capacity, route.queue)
    has_room &= own < read(tables.services.capacity, route.place * classes + route.job_class)
    chance = jnp.ones_like(own)
    for rule in model.blueprint.accepts:
        applies = (
            asks & has_room & (route.queue >= rule.queues[0]) & (route.queue <= rule.queues[-1])
        )
        if rule.job_class is not None:
            applies &= route.job_class == rule.job_class
        found = model.value(rule, every if rule.job_class is None else own)
        model.require(~applies | (abs(found - 0.5) <= 0.5 + _SLACK), rule)
        chance *= jnp.where(applies, found, 1.0)
    return has_room & (uniform(key, 0) < chance)
