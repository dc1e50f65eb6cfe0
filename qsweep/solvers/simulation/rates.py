"""How fast jobs are served and clocks run, in the present state of each replication."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qsweep.kernels.arrays import total
from qsweep.kernels.slots import least, numbered, read
from qsweep.model.expressions import evaluate
from qsweep.model.network import JOBS
from qsweep.solvers.simulation.blueprint import Blueprint, Chooser, Indices, Rule, Timer
from qsweep.solvers.simulation.state import State
from qsweep.solvers.simulation.tables import DISCIPLINES, SHARED, Tables

# Placing a closed job and sending a task take no time: their clocks are this fast.
_PLACING, _FORKING = 1e100, 1e200


class Model:
    """A network inside a program. It collects the faults that one event meets."""

    def __init__(self, blueprint: Blueprint, tables: Tables) -> None:
        self.blueprint, self.tables = blueprint, tables
        self.fault: Array | int = 0

    def require(self, holds: Array, part: Rule | Chooser | Timer) -> None:
        if holds.ndim > 1:
            holds = least(holds)
        self.fault = jnp.where(holds, self.fault, self.blueprint.fault_of(part))

    def value(self, rule: Rule, jobs: Array) -> Array:
        found = evaluate(rule.tree, self.tables.parameters | {JOBS: jobs}, jnp)
        return jnp.broadcast_to(found, jobs.shape)

    def is_one_of(self, *disciplines: str) -> Array:
        """[queue]"""
        codes = [DISCIPLINES.index(each) for each in disciplines]
        own = self.tables.queues.discipline
        return (own >= min(codes)) & (own <= max(codes))

    def by_queue(self, cells: Array) -> Array:
        return total(self.by_class(cells).swapaxes(0, 1))

    def by_class(self, cells: Array) -> Array:
        """[queue, class]"""
        return cells.reshape(-1, self.blueprint.classes, cells.shape[-1])

    def up(self, state: State) -> Array:
        """[queue]: the servers that work."""
        servers = self.tables.queues.servers
        return servers - state.down if self.blueprint.has_failures else servers

    def room(self, state: State) -> Array:
        """[queue]: how many jobs can be in service."""
        if set(SHARED).isdisjoint(self.blueprint.disciplines):
            return self.up(state)
        return jnp.where(self.is_one_of(*SHARED), jnp.inf, self.up(state))


def sums(table: Array, groups: Sequence[Indices]) -> Array:
    """[group]: the sum of its rows."""
    if all(len(each) == 1 for each in groups):
        return rows_of(table, [each[0] for each in groups])
    return jnp.stack([total(rows_of(table, each)) for each in groups])


def rows_of(table: Array, rows: Sequence[int]) -> Array:
    is_run = list(rows) == list(range(rows[0], rows[0] + len(rows)))
    return table[rows[0] : rows[0] + len(rows)] if is_run else table[np.array(rows)]


class Speeds(NamedTuple):
    """Of each job in service; None where the network makes them all 1."""

    effort: Array | None  # [queue]: its share of one server
    progress: Array | None  # [cell]


def speeds_in(model: Model, state: State) -> Speeds:
    blueprint, queues = model.blueprint, model.tables.queues
    held = model.by_class(state.held)
    jobs = jnp.maximum(model.by_queue(state.held), 1)
    effort, factors = None, []

    def at(rows: Indices, values: Array) -> Array:
        mask = np.isin(np.arange(len(jobs)), rows).reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(mask, values, 1.0)

    def checked(rule: Rule, count: Array) -> Array:
        speed = at(rule.queues, model.value(rule, jnp.maximum(count, 1)))
        is_good = (speed > 0) & (speed < jnp.inf)
        model.require(is_good | (count == 0), rule)
        return jnp.where(is_good, speed, 1.0)

    if "ps" in blueprint.disciplines:
        effort = jnp.where(model.is_one_of("ps"), jnp.minimum(model.up(state) / jobs, 1), 1.0)
        factors.append(effort[:, None])
    busy = jnp.minimum(jobs, queues.servers)
    if length := queues.speeds.shape[1]:
        is_entry = numbered(length) + 1 == jnp.minimum(jobs, length)[:, None]
        listed = total(jnp.where(is_entry, queues.speeds, 0).swapaxes(0, 1))
        factors.append(jnp.where(jnp.isnan(listed), 1.0, listed / busy)[:, None])
    for rule in blueprint.speeds:
        speed = checked(rule, model.by_queue(state.held))
        factors.append(at(rule.queues, speed / busy)[:, None])
    for rule in blueprint.group_speeds:
        factors.append(checked(rule, sums(model.by_queue(state.held), [rule.queues]))[:, None])
    for rule in blueprint.class_speeds:
        is_own = numbered(blueprint.classes) == rule.job_class
        factors.append(jnp.where(is_own, checked(rule, held[:, rule.job_class])[:, None], 1.0))
    for (rows, classes, extents), rates in zip(
        blueprint.submodels, model.tables.submodels, strict=True
    ):
        own, factor = held[np.ix_(rows, classes)], jnp.ones_like(held)
        for row, counts in zip(rows, own, strict=True):
            cell = jnp.ravel_multi_index(tuple(counts.astype(int)), extents, mode="clip")
            shares = read(rates.swapaxes(0, 1), cell) * jobs[row] / jnp.maximum(counts, 1)
            factor = factor.at[row, np.array(classes)].set(shares)
        factors.append(factor)
    if not factors:
        return Speeds(None, None)
    progress = jnp.ones_like(held)
    for factor in factors:
        progress *= factor
    return Speeds(effort, progress.reshape(state.held.shape))


def chain_jobs(model: Model, state: State) -> Array:
    """[class]: the jobs of its chain, if its arrivals depend on them."""
    jobs = state.jobs
    for index, chain, _ in model.blueprint.throttled:
        jobs = jnp.where(numbered(len(jobs)) == index, sums(state.jobs, [chain]), jobs)
    return jobs


def clock_rates(model: Model, state: State) -> Array:
    blueprint, tables, queues = model.blueprint, model.tables, model.tables.queues
    arriving = jnp.where(state.started < tables.populations, _PLACING, tables.arrival_rates)
    for index, _, rule in blueprint.throttled:
        if rule:
            rate = model.value(rule, chain_jobs(model, state)[index])
            model.require((rate >= 0) & (rate < jnp.inf), rule)
            arriving = jnp.where(numbered(len(arriving)) == index, rate, arriving)
    rates = [arriving]
    if blueprint.has_forks:
        rates.append(jnp.where(state.forking[2:] > 0, _FORKING, 0.0))
    held, served = model.by_queue(state.held), model.by_queue(state.served)
    if blueprint.transfers:
        longer, shorter = np.array(blueprint.transfers).T
        is_due = (held[longer] - held[shorter] >= tables.gaps) & (held > model.up(state))[longer]
        rates.append(jnp.where(is_due, tables.transfer_rates, 0.0))
    if blueprint.has_failures:
        up = model.up(state)
        rates.append(
            queues.failure_rate * jnp.where(queues.fails_idle, up, jnp.minimum(up, served))
        )
        rates.append(queues.repair_rate * jnp.minimum(state.down, queues.repairers))
    return jnp.concatenate(rates)
