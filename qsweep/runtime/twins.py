"""Choose between a Pallas kernel and its portable twin, by trying both on the GPU at hand."""

import contextlib
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar

import numpy as np

from qsweep.kernels.launches import PALLAS, PORTABLE
from qsweep.runtime.devices import device

# How kernels are run in the program that is being traced.
LAUNCH: ContextVar[str] = ContextVar("launch", default=PORTABLE)
# What to try on each kind of processor.
CANDIDATES = {"gpu": PALLAS}
# The two stop at different steps, so a passage agrees only to its tolerance.
_AGREEMENT = 1e-6

_verdicts: dict[Hashable, str] = {}
_lock = threading.Lock()


@contextlib.contextmanager
def launching(launch: str) -> Iterator[None]:
    token = LAUNCH.set(launch)
    try:
        yield
    finally:
        LAUNCH.reset(token)


def chosen(name: str, program: Hashable, first_tile: Callable[[], list[np.ndarray]]) -> str:
    """The launch for a program that holds the kernel `name`. The choice is made once a process."""
    if (candidate := CANDIDATES.get(device().platform)) is None:
        return PORTABLE
    with _lock:
        if (key := (program, device().device_kind)) not in _verdicts:
            fault = _fault(candidate, first_tile)
            _verdicts[key] = PORTABLE if fault else candidate
            if fault:
                message = f"the GPU kernel for {name} {fault}, so its portable twin is used"
                warnings.warn(message, stacklevel=1)
        return _verdicts[key]


def _fault(candidate: str, first_tile: Callable[[], list[np.ndarray]]) -> str:
    expected, usual = _timed(PORTABLE, first_tile)
    try:
        found, own = _timed(candidate, first_tile)
    except Exception as error:
        return f"does not compile or run here ({str(error).partition(chr(10))[0][:200]})"
    pairs = zip(found, expected, strict=True)
    if not all(
        np.allclose(a, b, _AGREEMENT, 1e-12 * np.nanmax(abs(b), initial=0), True) for a, b in pairs
    ):
        return "gives other answers"
    return f"takes {own / usual:.1f} times as long" if own > usual else ""


def _timed(
    launch: str, first_tile: Callable[[], list[np.ndarray]]
) -> tuple[list[np.ndarray], float]:
    with launching(launch):
        found = first_tile()
        started = time.perf_counter()
        first_tile()
        return found, time.perf_counter() - started
