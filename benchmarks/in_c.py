"""The routines of mva.c, each as a function that solves its points. None without a C compiler."""

import ctypes
import functools
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

Peer = Callable[[], np.ndarray] | None


def single_class_mva(demands: np.ndarray, jobs: int, think: float) -> Peer:
    return _bound("mva", np.empty(demands.shape[1]), demands, jobs, ctypes.c_double(think))


def multiclass_mva(demands: np.ndarray, jobs: int) -> Peer:
    queues = np.empty((6, demands.shape[1]))
    return _bound("multiclass_mva", np.empty((3, demands.shape[1])), demands, jobs, queues)


def _bound(name: str, throughput: np.ndarray, demands: np.ndarray, *others: object) -> Peer:
    def solve() -> np.ndarray:
        given = (each.ctypes if isinstance(each, np.ndarray) else each for each in others)
        _library()[name](
            ctypes.c_size_t(demands.shape[1]), demands.ctypes, *given, throughput.ctypes
        )
        return throughput

    return solve if shutil.which("cc") else None


@functools.cache
def _library() -> ctypes.CDLL:
    flags = ["-O3", "-march=native", "-shared", "-fPIC"]
    if platform.machine() == "x86_64":
        flags.append("-mprefer-vector-width=512")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            ["cc", *flags, Path(__file__).with_name("mva.c"), "-o", f"{folder}/mva.so"], check=True
        )
        return ctypes.CDLL(f"{folder}/mva.so")
