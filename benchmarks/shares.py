"""The share of a large warm sweep that is in compiled programs: all that a GPU could speed up."""

import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import qsweep
from benchmarks.studies import Study, families
from benchmarks.timing import Row, seconds
from qsweep.runtime import compiled

TARGET = 0.9


def rows() -> Iterator[Row]:
    for name, study in families().items():
        qsweep.sweep(study)
        share = np.median([share_of(study) for _ in range(3)])
        yield Row(name, f"{share:.0%} in compiled programs", f"{TARGET:.0%}", bool(share >= TARGET))


def share_of(study: Study) -> float:
    spent, executable_of = list[float](), compiled._executable

    def timed(*key: Any) -> Any:
        def call(*arrays: Any) -> Any:
            started = time.perf_counter()
            found = jax.block_until_ready(executable(*arrays))
            spent.append(time.perf_counter() - started)
            return found

        executable = executable_of(*key)
        return call

    with mock.patch.object(compiled, "_executable", timed):
        whole = seconds(lambda: qsweep.sweep(study))
    return sum(spent) / whole
