import subprocess
import sys

import jax
import numpy as np
import pytest

import qsweep
from qsweep.runtime import compiled
from random_networks import random_network
from studies import grid, queue, repairman


@pytest.fixture
def calls(monkeypatch):
    """Each run of a program: (function, static, arrays)."""
    seen = []
    run = compiled.run

    def recording(function, static, *arrays, **options):
        seen.append((function, static, arrays))
        return run(function, static, *arrays, **options)

    monkeypatch.setattr(compiled, "run", recording)
    return seen


def programs(calls):
    return {repr((static, jax.tree.map(np.shape, arrays))) for _, static, arrays in calls}


def test_a_population_axis_is_one_recursion(calls):
    result = qsweep.sweep(repairman(sweep=grid(users=range(1, 3001))))
    assert [int(arrays[-1]) for _, _, arrays in calls] == [1]
    assert result["system_throughput"][-1].item() == pytest.approx(2)


def test_populations_and_servers_share_programs(calls):
    for users in range(1, 200, 7):
        qsweep.solve(repairman(), users=users)
    assert len(programs(calls)) == 1
    study = repairman(parameters={"users": 1, "work": 1, "c": 1})
    study["stations"]["cpu"]["servers"] = "c"
    study["sweep"] = grid(c=range(1, 33), users=range(1, 61))
    qsweep.sweep(study, chunk_bytes=100_000)
    assert len(calls) > 32
    assert len(programs(calls)) <= 4


@pytest.mark.usefixtures("real_compiling")
def test_programs_come_back_from_disk(tmp_path, monkeypatch):
    monkeypatch.setenv("QSWEEP_CACHE_DIR", str(tmp_path))

    def solve_afresh():
        compiled._executable.cache_clear()
        return qsweep.solve(queue())["response_time"].item()

    assert solve_afresh() == 2
    (stored,) = tmp_path.iterdir()
    with monkeypatch.context() as patch:
        patch.delattr(jax, "jit")
        assert solve_afresh() == 2
    stored.write_bytes(stored.read_bytes()[:-9])
    assert solve_afresh() == 2
    monkeypatch.setenv("QSWEEP_CACHE_DIR", str(stored / "not a folder"))
    assert solve_afresh() == 2


def test_the_users_jax_settings_stay():
    script = f"""
import sys, jax
before = dict(jax.config.values)
import qsweep
assert qsweep.solve({queue()})["response_time"].dtype == "float64"
changed = [name for name, value in before.items() if jax.config.values[name] != value]
assert not changed and jax.numpy.ones(1).dtype == "float32", changed
slow = {{"ray", "matplotlib", "scipy.sparse", "scipy.special", "scipy.optimize"}}
assert not slow & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize(
    "study",
    [
        random_network(3, {"x": 5}, pools=False),
        random_network(1, {"x": 6}),
        random_network(2, {"x": 2, "y": 1, "z": 2}, pools=False),
        random_network(5, {"x": {"arrival_rate": 1, "limit": 2}, "y": {"arrival_rate": 0.02}}),
    ],
)
def test_programs_lower_for_cuda(study, calls):
    qsweep.solve(study)
    function, static, arrays = calls[0]
    with jax.enable_x64(True):
        program = jax.jit(function, static_argnums=0)
        exported = jax.export.export(program, platforms=["cuda"])(static, *arrays)
    assert exported.platforms == ("cuda",)
    assert "xla_cpu" not in exported.mlir_module()
