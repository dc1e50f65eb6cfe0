"""The engine as machine code: compiled once for all models, kept in the program cache, and loaded.

Numba runs in a process of its own. Loading its result takes a tenth of the time that importing
Numba does, and the cache is keyed by all of the engine's sources, which Numba's own is not.
"""

import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from qsweep.runtime import cache_files
from qsweep.runtime.activity import doing
from qsweep.solvers.simulation.layout import FULL_VARIABLE, PLAIN

# By whether the model is plain.
ENTRIES = {False: "qsweep_run", True: "qsweep_run_plain"}
# Numba's convention: the result and an exception go to the first two pointers.
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64)
_lock = threading.Lock()


def engine(tables: Mapping[str, np.ndarray]) -> Callable[[int, int, int], int]:
    """`events.run` for such tables. It takes the address of their addresses, and frees the GIL."""
    is_full = bool(tables["state"]["is_full"][0])
    is_plain = not is_full and all(
        (tables[name][field] == value).all()
        for name in PLAIN
        for field, value in PLAIN[name].items()
    )
    with _lock:
        function = _SIGNATURE(_linker(is_full).get_function_address(ENTRIES[is_plain]))

    def run(addresses: int, events: int, occasion: int) -> int:
        done, exception = ctypes.c_int64(), ctypes.c_void_p()
        if function(ctypes.byref(done), ctypes.byref(exception), addresses, events, occasion):
            raise RuntimeError("the simulator's engine failed; please report the study")
        return done.value

    return run


def target_machine() -> Any:
    from llvmlite import binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    features = llvm.get_host_cpu_features().flatten()
    # The small code model would fail whenever code and constants are loaded over 2 GB apart.
    return target.create_target_machine(llvm.get_host_cpu_name(), features, 3, jit=True)


@functools.cache
def _linker(is_full: bool) -> Any:
    from llvmlite import binding as llvm

    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    linker.add_object_file(llvm.ObjectFileRef.from_data(_machine_code(is_full)))
    linker.finalize_object()
    return linker


def _machine_code(is_full: bool) -> bytes:
    from llvmlite import binding as llvm

    here, digest = Path(__file__).parent, hashlib.sha256()
    constants = here.parent.parent / "dynamics/policies.py", here.parent.parent / "model/network.py"
    for source in (
        *sorted(here.glob("engine/*.py")),
        here / "layout.py",
        Path(__file__),
        *constants,
    ):
        digest.update(source.read_bytes())
    machine = llvm.get_process_triple(), llvm.get_host_cpu_features().flatten()
    path = cache_files.path_for(
        (digest.hexdigest(), version("numba"), version("llvmlite"), machine, is_full)
    )
    if path and (code := cache_files.read(path)):
        return code
    import filelock

    with doing("compiling the simulator, which happens once"), contextlib.ExitStack() as held:
        # Processes that start together wait for the first. Without a lock they only repeat it.
        with contextlib.suppress(OSError):
            if path:
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                held.enter_context(filelock.FileLock(path.parent / f"simulator{int(is_full)}.lock"))
        if not (path and (code := cache_files.read(path))):
            code = _compiled(is_full)
            if path:
                cache_files.write(path, code)
    return code


def _compiled(is_full: bool) -> bytes:
    logging.getLogger("qsweep").warning(
        "Compiling the simulator. That happens once, in under a minute."
    )
    # Numba would optimise each function again in all that call it. A user's settings stay out.
    environment = {name: each for name, each in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    environment[FULL_VARIABLE] = "1" * is_full
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "engine.o")
        command = [sys.executable, "-m", f"{__package__}.engine.build", str(out)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise OSError(f"the simulator did not compile: {done.stderr.strip()[-2000:]}")
        return out.read_bytes()
