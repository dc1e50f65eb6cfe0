"""A large sweep is one program, which has to agree with the host's way for a small one."""

import itertools
import os
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
import xarray as xr

import qsweep
from families import FAMILIES, TWINS, swept
from qsweep.kernels import launches, mva_pallas
from qsweep.runtime import compiled, program_cache, programs, twins
from studies import causes


def assert_same(found, expected, rtol=1e-7):
    found, expected = (
        each.drop_vars("error_estimate", errors="ignore") for each in (found, expected)
    )
    xr.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-12)
    assert causes(found) == causes(expected)


@pytest.fixture
def functions(monkeypatch):
    """Of the programs that run."""
    seen, run = [], compiled.run

    def recording(function, static, *arrays, **options):
        if not any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves(arrays)):
            seen.append((function, static))
        return run(function, static, *arrays, **options)

    monkeypatch.setattr(compiled, "run", recording)
    return seen


@pytest.mark.parametrize("name", FAMILIES)
def test_one_program_gives_what_the_host_gives(name, as_if_large, functions):
    study = swept(name, [-1, 0, *np.linspace(0.1, 0.9, 30), 1, 40])
    expected = qsweep.sweep(study)
    assert (expected["status"][2:-2] == 0).all() and expected["status"][0] == 2
    as_if_large()
    functions.clear()
    assert_same(qsweep.sweep(study), expected)
    assert programs._tiled in dict(functions)


@pytest.mark.parametrize("name", ["single-class MVA", "linear routing", "chain", "passage"])
def test_changing_a_number_compiles_nothing(name, as_if_large, functions):
    as_if_large()
    study, digests = swept(name), []
    for y, time in ((0.7, "1.1 + 0.2 * x"), (0.75, "1.3 + 0.25 * x")):
        functions.clear()
        changed = study | {"parameters": {"x": 0.5, "y": y}}
        changed["stations"] = study["stations"] | {"b": {"service_time": time}}
        found = qsweep.sweep(changed)
        digests.append({static.digest for each, static in functions if each is programs._tiled})
        busy = found["throughput"].sel(station="b") * eval(time, {"x": found["x"]})
        np.testing.assert_allclose(
            found["useful_utilization" if "linear" in name else "utilization"].sel(station="b"),
            busy,
            rtol=1e-9,
        )
    assert digests[0] == digests[1] != set()


def test_a_trace_comes_back_from_disk(as_if_large, monkeypatch):
    as_if_large()
    expected = qsweep.sweep(swept("pools"))
    programs._traces.clear()
    monkeypatch.delattr(jax, "make_jaxpr")
    xr.testing.assert_equal(qsweep.sweep(swept("pools")), expected)


@pytest.fixture
def trying_pallas(monkeypatch, as_if_large):
    """Call it with the seconds that the portable twin and the kernel are to take."""

    def begin(*seconds, launch=launches.INTERPRETED):
        clock = itertools.accumulate(itertools.cycle([0, seconds[0], 0, seconds[1]]))
        monkeypatch.setattr(twins, "time", types.SimpleNamespace(perf_counter=clock.__next__))
        monkeypatch.setattr(twins, "CANDIDATES", {"cpu": launch})
        monkeypatch.setattr(twins, "_verdicts", {})
        as_if_large()

    return begin


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", TWINS)
def test_pallas_kernels_agree_with_their_twins(name, trying_pallas):
    expected = qsweep.sweep(swept(name))
    trying_pallas(2, 1)
    assert_same(qsweep.sweep(swept(name)), expected, 1e-7 if name == "passage" else 1e-12)
    assert set(twins._verdicts.values()) == {launches.INTERPRETED}


@pytest.mark.parametrize("fault", ["does not compile", "gives other answers", "takes 3.0 times"])
def test_a_pallas_kernel_that_fails_gives_way_to_its_twin(fault, trying_pallas, monkeypatch):
    study = swept("single-class MVA")
    # Shapes of its own, so that no program with a sound kernel is reused.
    spares = {f"spare{at}": {"service_time": 0.1} for at in range(len(fault))}
    study["stations"] = study["stations"] | spares
    study["classes"] = {"jobs": {"population": 5, "visits": dict.fromkeys(study["stations"], 1)}}
    expected, recurrence = qsweep.sweep(study), mva_pallas.recurrence
    if fault == "gives other answers":
        monkeypatch.setattr(
            mva_pallas, "recurrence", lambda a, b, jobs, c: recurrence(a, b, jobs + 1, c)
        )
    # A CPU has no compiler for Pallas.
    trying_pallas(1, 3, launch=launches.PALLAS if "compile" in fault else launches.INTERPRETED)
    with pytest.warns(UserWarning, match=f"single-class MVA {fault}.* portable twin is used"):
        assert_same(qsweep.sweep(study), expected)


def test_one_process_uses_every_device_and_pilots_obey():
    script = f"""
import jax, qsweep
from qsweep.runtime import compiled, devices

seen, run = set(), compiled.run
def recording(*arguments, **options):
    seen.add(devices.device().id)
    return run(*arguments, **options)
compiled.run = recording
study = {swept("pools", np.linspace(0.1, 0.9, 400).tolist())}
spread = qsweep.sweep(study, chunk_bytes=1)
assert seen == {{0, 1, 2}}, seen
seen.clear()
with jax.default_device(jax.devices()[2]):
    assert qsweep.sweep(study, chunk_bytes=1).equals(spread)
    trip = dict(passages={FAMILIES["passage"]["passages"]}, report=dict(metrics=["passage_cdf"]))
    qsweep.solve(study | trip)
assert seen == {{2}}, seen
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    assert subprocess.run([sys.executable, "-c", script], env=os.environ | flags).returncode == 0


def test_a_program_loads_onto_its_own_backend(tmp_path, monkeypatch):
    """JAX would take its default one, which is the GPU wherever there is one."""
    seen, cpu = {}, jax.devices("cpu")[0]
    program_cache.store(tmp_path / "one", jax.jit(lambda: 1).lower().compile())
    loading = program_cache.serialize_executable
    monkeypatch.setattr(loading, "deserialize_and_load", lambda *_, **keys: seen.update(keys))
    program_cache.load(tmp_path / "one", cpu)
    assert seen == {"backend": cpu.client, "execution_devices": [cpu]}


def test_our_own_processes_leave_room_on_a_gpu():
    script = "from qsweep.cluster.worker import Worker; Worker(True); import os; print(os.environ)"
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "'XLA_PYTHON_CLIENT_PREALLOCATE': 'false'" in found.stdout
