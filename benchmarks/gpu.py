"""Each family of methods on this machine's GPUs, against all of its CPU cores."""

import functools
import warnings
from collections.abc import Iterator

import numpy as np

import qsweep
from benchmarks.studies import families
from benchmarks.timing import Row, ratio_row, seconds, typical_seconds
from qsweep.runtime.devices import devices_of

KIND = "gpu"


def rows() -> Iterator[Row]:
    try:
        devices = devices_of(KIND)
    except qsweep.StudyError as error:
        raise SystemExit(f"error: {error.problem}") from None
    yield Row("Devices", f"{len(devices)} x {devices[0].device_kind}")
    for name, study in families().items():
        on_gpu, on_cpu = (
            functools.partial(qsweep.sweep, study, device=each) for each in (KIND, "cpu")
        )
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always", UserWarning)
            cold = seconds(on_gpu)
        found, expected = on_gpu(), on_cpu()
        metrics = found.keys() - {"status", "error_estimate"}
        gap = max(
            float(abs(found[each] - expected[each]).max() / (abs(expected[each]).max() or 1))
            for each in metrics
        )
        ours, theirs = found["status"].size / np.array(typical_seconds(on_gpu, on_cpu, rounds=3))
        yield ratio_row(name, ours, "the CPU", theirs, gap, 0)
        yield Row("  first run, compiling", f"{cold:.1f} s")
        yield from (Row("  note", str(each.message)) for each in told)
