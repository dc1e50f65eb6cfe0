"""Ray when it has no workers, when it or its driver dies, and when it cannot be kept quiet."""

import json
import os
import signal
import subprocess
import sys
from importlib import metadata

import psutil
import pytest
import xarray as xr
from test_failures import NODE, SMALL, STUDY, nodes, watching

import qsweep
from qsweep.cluster import connection, executor, pool
from qsweep.cluster.worker import Worker
from qsweep.runtime import machine
from studies import ROOT, grid, repairman, until

pytestmark = [
    pytest.mark.usefixtures("real_compiling"),
    pytest.mark.filterwarnings(r"ignore:os\.fork\(\) was called"),
]


def test_three_nodes_one_late_one_killed_and_one_that_loses_the_store(tmp_path, monkeypatch):
    import ray.autoscaler.sdk

    class Unsteady(Worker):
        def prepare(self, orders, device):
            import ray

            facts = super().prepare(orders, device)
            own = next(
                e for e in ray.nodes() if e["NodeID"] == ray.get_runtime_context().get_node_id()
            )
            if "far" in own["Resources"]:
                self._writer.location = "/dev/null/a.zarr"
                self._writer.write = lambda *_: open(self._writer.location)  # noqa: SIM115, PTH123
            return facts

    asked, request, said, by_node = [], ray.autoscaler.sdk.request_resources, [], []
    monkeypatch.setattr(
        ray.autoscaler.sdk,
        "request_resources",
        lambda bundles: (asked.append(len(bundles)), request(bundles=bundles)),
    )
    monkeypatch.setattr(pool, "Worker", Unsteady)
    monkeypatch.setattr(executor, "PATIENCE", 0)
    with nodes(num_cpus=0) as cluster:
        added = []

        def react(record):
            said.append(record.getMessage())
            if "a node with a core" in said[-1] and not added:
                added.append(cluster.add_node(num_cpus=1, **NODE))
            if hasattr(record, "chunk"):
                by_node.append(record.node)
                if len(by_node) == 3:
                    cluster.remove_node(added[0], allow_graceful=False)
                    added.append(cluster.add_node(num_cpus=1, resources={"far": 1}, **NODE))

        with watching(react):
            found = qsweep.sweep(STUDY, tmp_path / "a.zarr", ray="auto", **SMALL)
        monkeypatch.setattr(executor, "VERSION", "0.0.1")
        with pytest.raises(qsweep.StudyError, match=r"and the driver 0\.0\.1"):
            qsweep.sweep(STUDY, ray="auto")
    xr.testing.assert_identical(found.load(), qsweep.sweep(STUDY, **SMALL))
    assert set(by_node) == {each.node_id for each in added}
    assert asked[0] > 0 == asked[1]


def test_deaths_are_told_in_a_line_and_leave_no_process(tmp_path):
    study = repairman(
        parameters={"users": 3000, "work": 1},
        sweep=grid(work={"start": 0.1, "stop": 1, "num": 50_000_000}),
        report={"metrics": ["response_time"]},
    )
    (tmp_path / "study.json").write_text(json.dumps(study))
    command = [
        sys.executable,
        "-m",
        "qsweep",
        "run",
        "study.json",
        "-o",
        "a.zarr",
        "--ray",
        "local",
        "-q",
    ]

    def progress():
        before = len(list(tmp_path.glob("a.zarr/progress/*.receipt")))
        until(lambda: len(list(tmp_path.glob("a.zarr/progress/*.receipt"))) > before + 1)

    def named(family, words):
        return next(
            each for each in family if each.is_running() and words in " ".join(each.cmdline())
        )

    for victim in ("driver", "gcs_server"):
        with subprocess.Popen(
            command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ) as run:
            try:
                progress()
                family = psutil.Process(run.pid).children(recursive=True)
                if victim != "driver":
                    named(family, "ray::Worker").kill()
                    progress()
                    named(family, "gcs/gcs_server").kill()
                    lines = run.communicate(timeout=100)[0].splitlines()
            finally:
                run.send_signal(signal.SIGKILL)
        until(lambda: not any(e.is_running() and e.status() != "zombie" for e in family), 20)  # noqa: B023
    assert "the run goes on" in lines[0] and "same command" in lines[-1]
    assert len(lines) <= 3, lines


def test_a_ray_that_cannot_be_kept_quiet_is_not_started(monkeypatch):
    import ray
    from ray._private import ray_constants

    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("it would start"))
    with connection.quiet_environment():
        assert os.environ["USERPROFILE"] == os.environ["HOME"]
    with monkeypatch.context() as patch, pytest.raises(qsweep.StudyError, match="cannot be kept"):
        patch.setattr(metadata, "version", lambda _: "3.0.0")
        qsweep.sweep(STUDY, ray="local")
    monkeypatch.delattr(ray_constants, "ENABLE_RAY_CLUSTER")
    with pytest.raises(qsweep.StudyError, match="cannot be kept"):
        qsweep.sweep(STUDY, ray="local")


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "50000 100000",
                "job/step/cpu.max": "max 100000",
                "job/memory.max": "2000",
            },
        ),
        (
            "2:cpu,cpuacct:/job\n1:memory:/job",
            {
                "cpu/job/cpu.cfs_quota_us": "50000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "2000",
            },
        ),
    ],
)
def test_a_containers_limits_are_kept(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "cpu_quota", machine.cpu_quota.__wrapped__)
    assert (machine.cores(), machine.usable_memory.__wrapped__()) == (1, 1000)


def test_the_slurm_script_under_stand_ins(tmp_path):
    for name in ("srun", "scontrol", "ray", "qsweep", "hostname"):
        answer = "echo 127.0.0.1" * (name == "hostname")
        (tmp_path / name).write_text(f'#!/bin/sh\necho "{name} $*" >> {tmp_path}/calls\n{answer}\n')
        (tmp_path / name).chmod(0o755)
    job = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "SLURM_JOB_NUM_NODES": "3",
        "SLURMD_NODENAME": "n1",
    }
    script = ROOT / "configs/clusters/slurm.sbatch"
    subprocess.run(
        ["bash", script, "a.toml", "a.zarr"], env=os.environ | job, check=True, capture_output=True
    )
    calls = dict(each.split(" ", 1) for each in (tmp_path / "calls").read_text().splitlines())
    assert calls["ray"].startswith("start --head --node-ip-address=127.0.0.1")
    assert all(
        each in calls["srun"]
        for each in ("--no-kill", "--nodes=2", "--exclude=n1", "127.0.0.1:6379")
    )
    assert calls["qsweep"] == "run a.toml -o a.zarr --ray 127.0.0.1:6379"
    assert all(f"#SBATCH {each}\n" in script.read_text() for each in ("--mem=0", "--no-kill"))
