"""A real Ray of several nodes on this machine, on loopback, with failures in mid-sweep."""

import contextlib
import logging
import os
import signal
import time

import pytest
import xarray as xr

import qsweep
from qsweep.cluster import executor, pool
from qsweep.cluster.connection import quiet_environment
from qsweep.cluster.worker import Worker
from studies import causes, grid, repairman

pytestmark = [
    pytest.mark.usefixtures("real_compiling"),
    pytest.mark.filterwarnings(r"ignore:os\.fork\(\) was called"),
]
STUDY = repairman(sweep=grid(work={"start": -0.1, "stop": 2, "num": 600}, users=[1, 5, 30]))
SMALL = {"chunk_bytes": 10_000}
NODE = {"object_store_memory": 80 * 2**20}


@contextlib.contextmanager
def nodes(**head):
    with quiet_environment():
        import ray
        from ray.cluster_utils import Cluster

        # A node that is killed counts as dead after a second.
        checks = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 200}
        cluster = Cluster()
        try:
            cluster.add_node(include_dashboard=False, _system_config=checks, **NODE, **head)
            ray.init(cluster.address, logging_level=logging.ERROR, log_to_driver=False)
            yield cluster
        finally:
            ray.shutdown()
            cluster.shutdown()


@contextlib.contextmanager
def watching(react):
    """`react` sees each record of the scheduler, in its thread."""
    handler = logging.Handler()
    handler.emit = react
    pool.LOG.addHandler(handler)
    pool.LOG.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        pool.LOG.removeHandler(handler)
        pool.LOG.setLevel(logging.NOTSET)


def test_workers_and_nodes_come_and_go(tmp_path):
    workers, chunks = [], []
    with nodes(num_cpus=0) as cluster:
        doomed = cluster.add_node(num_cpus=1, **NODE)

        def react(record):
            if hasattr(record, "worker"):
                workers.append(record.worker)
            if hasattr(record, "chunk"):
                chunks.append((record.chunk, record.node))
                if len(chunks) == 2:
                    os.kill(workers[0]["pid"], signal.SIGKILL)
                if len(chunks) == 8:
                    cluster.remove_node(doomed, allow_graceful=False)
                    cluster.add_node(num_cpus=1, **NODE)

        with pytest.raises(qsweep.StudyError, match="the cluster has no GPU"):
            qsweep.sweep(STUDY, ray="auto", device="gpu")
        with watching(react):
            result = qsweep.sweep(STUDY, tmp_path / "a.zarr", ray="auto", **SMALL)

    xr.testing.assert_identical(result.load(), qsweep.sweep(STUDY, **SMALL))
    assert len({name for name, _ in chunks}) == len(chunks)
    assert [each["node"] == doomed.node_id for each in workers[:3]] == [True, True, False]
    assert all(each["writes"] for each in workers)


def test_a_chunk_that_keeps_failing_spoils_no_other(tmp_path, monkeypatch):
    class Faulty(Worker):
        def prepare(self, orders, device):
            facts = super().prepare(orders, device)
            self._writer = None  # as on a node that shares no storage
            return facts | {"visible": os.environ["CUDA_VISIBLE_DEVICES"]}

        def solve(self, chunk, pieces):
            time.sleep(0.05)  # so that neither worker is done before the other has started
            work = chunk.columns[0]["work"]
            if work.min() < 0.5 < work.max():
                raise ArithmeticError("a bad chunk")
            if work.min() < 1.5 < work.max() and pieces == 1:
                raise RuntimeError("too large in one piece")
            return super().solve(chunk, pieces)

    monkeypatch.setattr(pool, "Worker", Faulty)
    records, out = [], tmp_path / "a.zarr"
    with nodes(num_cpus=2, num_gpus=1), watching(records.append):
        result = qsweep.sweep(STUDY, out, ray="auto", **SMALL)
    # The GPU is only a number in Ray's books. Its worker takes one of the two cores.
    workers = [each.worker for each in records if hasattr(each, "worker")]
    assert sorted((each["has_gpu"], each["visible"]) for each in workers) == [(0, ""), (1, "0")]
    (cause,) = (each for each in causes(result) if "a bad chunk" in each)
    assert f"{executor.MOST_TRIES} times" in cause
    assert 0 < (result["status"] == 5).sum() == causes(result)[cause] < 100
    assert result["status"].sel(work=1.5, method="nearest").sum() == 0
    xr.testing.assert_allclose(qsweep.sweep(STUDY, out).load(), qsweep.sweep(STUDY), rtol=1e-13)
