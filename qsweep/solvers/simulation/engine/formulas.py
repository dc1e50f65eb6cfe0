"""Expressions that read the state, as steps on a stack. They follow `model/expressions.py`."""

import math

import numpy as np

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.jit import Sim, apart, compiled


@compiled
def evaluate(sim: Sim, formula: int, jobs: int, position: int) -> float:
    """One that reads only the jobs remembers its values for the first few numbers of them."""
    own = sim.formulas[formula]
    if jobs >= own.known:
        return _run_steps(sim, formula, jobs, position)
    if math.isnan(sim.numbers[own.first_known + jobs]):
        sim.numbers[own.first_known + jobs] = _run_steps(sim, formula, jobs, position)
    return sim.numbers[own.first_known + jobs]


@apart
def _run_steps(sim: Sim, formula: int, jobs: int, position: int) -> float:
    at, top, value = sim.formulas[formula].start, 0, 0.0
    while True:
        step = sim.steps[at]
        at += 1
        if step.operation == layout.END:
            return value
        if step.operation < layout.NEGATIVE:
            sim.stack[top] = value
            top += 1
            value = _operand(sim, at - 1, jobs, position)
        elif step.operation < layout.ADD:
            value = _of_one(step.operation, value)
        elif step.operation < layout.WHERE:
            top -= 1
            value = _of_two(step.operation, sim.stack[top], value)
        else:
            top -= 2
            condition = sim.stack[top]
            value = (
                condition if math.isnan(condition) else sim.stack[top + 1] if condition else value
            )


@compiled
def speed_of(sim: Sim, formula: int, jobs: int) -> float:
    found = evaluate(sim, formula, jobs, 0)
    return found if _require(sim, formula, 0 < found < np.inf) else 1.0


@compiled
def rate_of(sim: Sim, formula: int, jobs: int) -> float:
    found = evaluate(sim, formula, jobs, 0)
    return found if _require(sim, formula, 0 <= found < np.inf) else 0.0


@compiled
def chance_of(sim: Sim, formula: int, jobs: int) -> float:
    found = evaluate(sim, formula, jobs, 0)
    return found if _require(sim, formula, -1e-12 <= found <= 1 + 1e-12) else 0.0


@compiled
def _require(sim: Sim, formula: int, holds: bool) -> bool:
    if not holds:
        sim.state.fault = sim.formulas[formula].fault
    return holds


@compiled
def _operand(sim: Sim, at: int, jobs: int, position: int) -> float:
    step = sim.steps[at]
    if step.operation == layout.NUMBER:
        return step.number
    if step.operation == layout.JOBS:
        return jobs
    if step.operation == layout.POSITION:
        return position
    if step.operation == layout.JOBS_AT:
        return sim.stations[step.index].jobs
    return sim.numbers[step.index + min(jobs, int(step.number)) - 1]


@apart
def _of_one(operation: int, value: float) -> float:
    if operation == layout.NEGATIVE:
        return -value
    if operation == layout.ABS:
        return abs(value)
    if operation == layout.EXP:
        return math.exp(value)
    if operation == layout.LOG:
        return math.log(value)
    if operation == layout.LOG1P:
        return math.log1p(value)
    if operation == layout.SQRT:
        return math.sqrt(value)
    return np.ceil(value) if operation == layout.CEIL else np.floor(value)


@apart
def _of_two(operation: int, first: float, second: float) -> float:
    if operation == layout.ADD:
        return first + second
    if operation == layout.SUBTRACT:
        return first - second
    if operation == layout.MULTIPLY:
        return first * second
    if operation == layout.DIVIDE:
        return first / second
    if operation == layout.POWER:
        return first**second
    if operation <= layout.MODULO:
        rest = np.fmod(first, second)
        rest += second if rest and (rest < 0) != (second < 0) else 0.0
        return rest if operation == layout.MODULO else np.rint((first - rest) / second)
    if math.isnan(first) or math.isnan(second):
        return np.nan
    if operation <= layout.MAXIMUM:
        return min(first, second) if operation == layout.MINIMUM else max(first, second)
    if first == second:
        return operation == layout.AT_MOST or layout.AT_LEAST <= operation <= layout.EQUAL
    if first < second:
        return operation <= layout.AT_MOST or operation == layout.UNEQUAL
    return operation >= layout.GREATER and operation != layout.EQUAL
