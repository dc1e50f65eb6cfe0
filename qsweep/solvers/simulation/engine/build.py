"""Compile the engine, and write its machine code to the file that the command line names."""

import dis
import inspect
import sys
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core.dispatcher import Dispatcher

from qsweep.solvers.simulation.engine.events import run
from qsweep.solvers.simulation.engine.jit import APART, FULL, FULL_ONLY, IS_PLAIN
from qsweep.solvers.simulation.native import ENTRIES, target_machine

_TYPES: dict[Any, Any] = {
    int: numba.int64,
    float: numba.float64,
    bool: numba.boolean,
    np.uint64: numba.uint64,
    None: numba.void,
}


def _compile(function: Any) -> None:
    """Those that it calls come first, so that each has only the one version."""
    if function.signatures or (not FULL and function in FULL_ONLY):
        return
    source = function.py_func
    for name in (
        each.argval for each in dis.get_instructions(source) if each.opname == "LOAD_GLOBAL"
    ):
        if isinstance(called := source.__globals__.get(name), Dispatcher):
            _compile(called)
    *arguments, result = (
        _TYPES.get(each, each) for each in inspect.get_annotations(source).values()
    )
    function.compile(numba.core.typing.signature(result, *arguments))
    function.disable_compile()


def machine_code(entry: Any) -> bytes:
    """Numba leaves the functions apart. As one module they are inlined and optimised only once."""
    # Numba links a version of its own, which never runs.
    llvm.add_symbol(IS_PLAIN, 1)
    _compile(entry)
    if llvm.get_process_triple().startswith("x86"):
        # It would turn choices between random numbers into branches.
        llvm.set_option("", "-x86-cmov-converter=false")
    ((signature, found),) = entry.overloads.items()
    source = entry.inspect_llvm(signature)
    module = _form(source, found.fndesc.mangled_name, False)
    if not FULL:
        module.link_in(_form(source, found.fndesc.mangled_name, True))
    machine, tuning = target_machine(), llvm.create_pipeline_tuning_options(speed_level=3)
    # The loops are short, so preparing them for many rounds costs more than it saves.
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


def _form(source: str, entry: str, is_plain: bool) -> Any:
    module = llvm.parse_assembly(source)
    flag = llvm.parse_assembly(f"@{IS_PLAIN} = constant i1 {int(is_plain)}")
    flag.triple, flag.data_layout = module.triple, module.data_layout
    module.link_in(flag)
    apart = {own.fndesc.mangled_name for each in APART for own in each.overloads.values()}
    for each in (*module.functions, *module.global_variables):
        if each.name == entry:
            each.name = ENTRIES[is_plain]
        elif not each.is_declaration and not each.name.startswith("llvm."):
            each.linkage = "internal"
            # Inlining all of the full engine would take minutes, so the optimiser chooses there.
            if each.is_function and not FULL:
                each.add_function_attribute("noinline" if each.name in apart else "alwaysinline")
    return module


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(machine_code(run))
