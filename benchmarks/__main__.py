"""Run the benchmarks named on the command line, or all but "gpu", each in a process of its own."""

import importlib
import os
import subprocess
import sys
import tempfile

ON_ONE_CORE: tuple[str, ...] = (
    "product_form",
    "kernel",
    "shares",
    "markov",
    "passages",
    "linear_routing",
    "optimization",
)
ON_ONE_CORE += ("stations", "first_answers", "simulation", "approximation", "fleets")
ON_EVERY_CORE = ("processes", "cluster", "driver", "service", "explorer", "accuracy", "prediction")


def run(name: str) -> None:
    if name in ON_ONE_CORE:
        # Before JAX and BLAS start, so that their threads are held to the core too.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as cache:
        os.environ["QSWEEP_CACHE_DIR"] = cache
        for row in importlib.import_module(f"benchmarks.{name}").rows():
            verdict = f"  [target {row.target}: {'met' if row.met else 'MISSED'}]"
            print(f"{row.what:<48}{row.measured}{verdict if row.target else ''}", flush=True)


def main(names: list[str]) -> None:
    known = ON_ONE_CORE + ON_EVERY_CORE
    if not set(names).issubset((*known, "gpu")):
        sys.exit(f"choose from {', '.join(known)}, gpu")
    if len(names) == 1:
        run(names[0])
        return
    for name in names or known:
        subprocess.run([sys.executable, "-m", "benchmarks", name], check=True)


main(sys.argv[1:])
