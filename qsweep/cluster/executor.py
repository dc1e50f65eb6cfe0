"""Solve the chunks of a plan as Ray tasks. The driver stores what comes back."""

import functools
import pickle
from typing import Any

from qsweep.cluster.connection import connected
from qsweep.model.errors import StudyError
from qsweep.solvers.batch import Batch
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.executor import Deliver, Executor
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.recipes import PlanSolver

# One chunk being solved and one waiting, so that no worker idles while the driver writes.
_CHUNKS_PER_CORE = 2


def ray_executor(address: str) -> Executor:
    if not isinstance(address, str):
        raise StudyError('give "local", "auto" or HOST:PORT as text', "ray")
    return functools.partial(_run, address)


def _run(address: str, plan: Plan, deliver: Deliver) -> None:
    with connected(address) as ray:
        recipe = ray.put(pickle.dumps(plan.recipe))
        task = ray.remote(num_cpus=1)(_solve_chunk)
        most_running = _CHUNKS_PER_CORE * max(int(ray.cluster_resources().get("CPU", 0)), 1)
        if address == "local" and plan.workers < most_running // _CHUNKS_PER_CORE:
            most_running = plan.workers
        running: dict[Any, Chunk] = {}

        def collect() -> None:
            (done,), _ = ray.wait(list(running))
            deliver(running.pop(done), ray.get(done))

        try:
            for chunk in plan.chunks():
                running[task.remote(recipe, chunk)] = chunk
                if len(running) >= most_running:
                    collect()
            while running:
                collect()
        finally:
            for pending in running:
                ray.cancel(pending)


def _solve_chunk(recipe: bytes, chunk: Chunk) -> Batch:
    return _solver(recipe).solve(chunk.points())


@functools.lru_cache(maxsize=4)
def _solver(recipe: bytes) -> PlanSolver:
    return pickle.loads(recipe).solver()
