"""Run a plan into a store, and record how it went."""

import json
import threading
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import xarray as xr

from qsweep.model.metrics import NEEDS_TIME_SCALE
from qsweep.solvers.batch import Batch, Cause
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.executor import Deliver, Executor
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.stores.contents import RESULT_FORMAT, Store


def run_plan(
    plan: Plan, store: Store, executor: Executor, observers: Sequence[Deliver] = ()
) -> xr.Dataset:
    """`observers` see every solved chunk, one at a time."""
    failures: Counter[Cause] = Counter()
    methods: set[str] = set()
    lock = threading.Lock()

    def deliver(chunk: Chunk, batch: Batch) -> None:
        store.write(chunk, batch)
        with lock:
            failures.update(batch.failures())
            methods.update(batch.methods)
            for observer in observers:
                observer(chunk, batch)

    try:
        store.open()
        executor(plan, deliver)
        return store.finish(_attributes(plan, methods, failures))
    except BaseException:
        store.discard()
        raise


def _attributes(plan: Plan, methods: set[str], failures: Counter[Cause]) -> dict[str, Any]:
    causes = [
        {"status": cause.status.label, "cause": cause.message, "points": count}
        for cause, count in sorted(failures.items())
    ]
    return {
        "format_version": RESULT_FORMAT,
        "method": ", ".join(sorted(methods)) or plan.estimate.method,
        # NetCDF has no booleans, and a Dataset should save in any format.
        "exact": int(not plan.solver.approximation),
        **({"approximation": plan.solver.approximation} if plan.solver.approximation else {}),
        **({"note": NEEDS_TIME_SCALE} if plan.study.relative_times else {}),
        "failures": json.dumps(causes),
        "study": plan.study.model_dump_json(exclude_defaults=True),
        "qsweep_version": version("qsweep"),
        "jax_version": jax.__version__,
        "numpy_version": np.__version__,
    }
