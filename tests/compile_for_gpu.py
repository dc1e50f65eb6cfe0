"""Compile each family's real program for an H100, on a machine without one: `python dev.py gpu`.

It fails if one does not compile, or if one with a Pallas kernel has a loop that the host drives.
"""

import functools
import sys

import jax
import numpy as np
from jax.experimental import topologies

import qsweep
from families import FAMILIES, TWINS, swept
from qsweep.kernels.launches import PALLAS
from qsweep.runtime import compiled, devices, programs, twins
from qsweep.runtime.tracing import tracing
from qsweep.solvers.interface import Problem

# From NVIDIA's data sheet.
H100 = """
platform_name: "CUDA" device_description_str: "H100"
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  device_memory_size: 84825604096 memory_bandwidth: 3350000000000
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}"""


class CompiledError(Exception):
    """Ends a sweep once its program is compiled."""


def compiling(run, passages, function, static, *arrays, **options):
    """In place of `compiled.run`. A passage's means come first, and are left to the CPU."""
    if function is not programs._tiled or (passages and twins.LAUNCH.get() != PALLAS):
        return run(function, static, *arrays, **options)
    (gpu,) = topologies.get_topology_desc(
        platform="cuda", target_config=H100, topology="1x1x1"
    ).devices
    there = jax.sharding.SingleDeviceSharding(gpu)
    shapes = jax.tree.map(
        lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=there), arrays
    )
    with tracing():
        raise CompiledError(
            jax.jit(functools.partial(function, static)).lower(*shapes).compile().as_text()
        )


def program_of(name):
    passages = name == "passage"
    twins.chosen = lambda kernel, *_: PALLAS if not passages or "passage" in kernel else "portable"
    run, compiled.run = compiled.run, functools.partial(compiling, compiled.run, passages)
    try:
        qsweep.sweep(swept(name, np.linspace(0.1, 0.9, 1024)))
    except CompiledError as error:
        return str(error).splitlines()
    finally:
        compiled.run = run
    raise AssertionError(f"{name} ran no program of its own")


def main(names):
    devices.is_cpu, Problem.is_large = lambda: False, lambda *_: True
    wrong = []
    for name in names or FAMILIES:
        lines = program_of(name)
        driven = sum(" while(" in each and "known_trip_count" not in each for each in lines)
        launches = sum("custom-call(" in each and "triton" in each for each in lines)
        print(
            f"{name:<18}{launches} Pallas launches, {driven} loops that the host drives", flush=True
        )
        wrong += [name] * (name in TWINS and (driven, launches) != (0, 1))
    sys.exit(f"not one launch without such a loop: {', '.join(wrong)}" if wrong else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
