"""Ray on loopback only: it is always started through `connected("local")`."""

import ipaddress
import os
import socket
import subprocess
import sys

import psutil
import pytest
import xarray as xr

import qsweep
from qsweep.cluster.connection import connected
from studies import grid, queue, repairman

pytestmark = pytest.mark.usefixtures("real_compiling")
STUDY = repairman(sweep=grid(work={"start": -0.1, "stop": 2, "num": 40}, users=[1, 5, 30]))


def test_embedded_ray_gives_the_same_numbers_and_leaves_no_trace(tmp_path):
    environment = dict(os.environ)
    on_ray = qsweep.sweep(STUDY, tmp_path / "result.zarr", ray="local", chunk_bytes=5000)
    in_process = qsweep.sweep(STUDY, chunk_bytes=5000)
    xr.testing.assert_equal(on_ray, in_process)
    assert on_ray.attrs == in_process.attrs
    assert dict(os.environ) == environment
    assert not sys.modules["ray"].is_initialized()


def test_a_running_cluster_stays_on_loopback_and_can_be_joined(tmp_path):
    with connected("local") as ray:
        address = ray.get_runtime_context().gcs_address
        script = f"import qsweep; qsweep.sweep({STUDY}, 'joined.nc', ray={address!r})"
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=200)
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "joined.nc"), qsweep.sweep(STUDY))

        # The caller's own connection is used, and left open.
        xr.testing.assert_equal(qsweep.sweep(STUDY, ray=address), qsweep.sweep(STUDY))
        assert ray.is_initialized()

        peers = set()
        for process in psutil.Process().children(recursive=True):
            try:
                peers |= {link.raddr.ip for link in process.net_connections() if link.raddr}
            except psutil.NoSuchProcess:
                continue
        assert peers
        assert all(ipaddress.ip_address(ip.removeprefix("::ffff:")).is_loopback for ip in peers)


def test_a_wrong_address_is_refused_at_once(tmp_path):
    with socket.socket() as ours:
        # Bound but not listening: the port is ours, and nothing answers on it.
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(qsweep.StudyError, match="nothing answers"):
            qsweep.sweep(STUDY, tmp_path / "a.zarr", ray=f"127.0.0.1:{ours.getsockname()[1]}")
    with pytest.raises(qsweep.StudyError, match="is no address"):
        qsweep.sweep(STUDY, ray="locale")
    assert not list(tmp_path.iterdir())


def test_a_simulation_gives_the_same_numbers_on_ray():
    study = queue(solver={"precision": 0.1}, sweep=grid(rate=[0.2, 0.4, 0.6]))
    here = qsweep.simulate(study)
    xr.testing.assert_allclose(qsweep.simulate(study, ray="local", chunk_bytes=1), here, rtol=1e-12)
