"""Run what is left of a plan into a store, and record how it went."""

import json
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr

from qsweep.model.metrics import NEEDS_TIME_SCALE, RESULT_FORMAT
from qsweep.sweeps.executor import Executor, Store, Work
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.receipts import VERSION, Receipt


def run_plan(
    plan: Plan,
    store: Store,
    executor: Executor,
    device: str = "auto",
    watch: Callable[[int], object] = lambda _: None,
    with_ranges: bool = False,
) -> tuple[xr.Dataset, Receipt]:
    """`watch` hears how many points are done, those of earlier runs included."""
    total, lock = Receipt(), threading.Lock()

    def receive(receipt: Receipt) -> None:
        with lock:
            total.add(receipt)
            watch(total.points)

    try:
        done = store.open(_attributes(plan, total))
        for receipt in (Receipt(), *done.values()):
            receive(receipt)
        if total.points < plan.space.size:
            queues = plan.queues if with_ranges else None
            executor(Work(plan, plan.chunks(skip=done), store, device, queues, receive))
        return store.finish(_attributes(plan, total), not total.is_pending), total
    finally:
        store.close()


def _attributes(plan: Plan, total: Receipt) -> dict[str, Any]:
    causes = [
        {"status": cause.status.label, "cause": cause.message, "points": count}
        for cause, count in sorted(total.failures.items())
    ]
    approximation, earlier = plan.approximation(total.methods), sorted(total.versions - {VERSION})
    if plan.study.solver.approximate and not total.points:
        approximation = approximation or "solver.approximate allows it"
    return {
        "format_version": RESULT_FORMAT,
        "method": ", ".join(sorted(total.methods)) or plan.offer.method,
        # NetCDF has no booleans, and a Dataset should save in any format.
        "exact": int(not approximation),
        **({"approximation": approximation} if approximation else {}),
        **({"note": NEEDS_TIME_SCALE} if plan.study.relative_times else {}),
        "failures": json.dumps(causes),
        "study": plan.study.model_dump_json(exclude_defaults=True),
        "fingerprint": plan.fingerprint,
        "qsweep_version": VERSION,
        **({"earlier_versions": ", ".join(earlier)} if earlier else {}),
        "jax_version": jax.__version__,
        "numpy_version": np.__version__,
    }
