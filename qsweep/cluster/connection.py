"""Start Ray so that it contacts nothing but loopback, or join a cluster that the user runs."""

import contextlib
import importlib
import ipaddress
import logging
import os
import secrets
import site
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from qsweep.cluster.reaper import reaping
from qsweep.model.errors import StudyError
from qsweep.runtime.cache_files import CACHE_VARIABLE, cache_folder
from qsweep.runtime.machine import cores

_NO_REPORTS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/"}
_CONNECT_SECONDS = 5
_TRIED = "2.61."


@contextlib.contextmanager
def quiet_environment() -> Iterator[str]:
    """Ray started inside this stays on loopback. The caller's environment comes back after it.

    By default Ray finds its own address by way of a public DNS server, and its head asks cloud
    metadata addresses what it runs on, even with usage statistics off. The first stops when Ray
    believes that it cannot form a cluster, the second when HOME holds a cluster configuration.
    It gives that HOME.
    """
    with tempfile.TemporaryDirectory(prefix="qsweep-ray-", ignore_cleanup_errors=True) as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        # Ray would make this itself, and say so on standard error.
        Path(home, ".ray").mkdir(mode=0o700)
        Path(home, ".ray", "auth_token").touch(mode=0o600)
        Path(home, ".ray", "auth_token").write_text(secrets.token_hex(32))
        # Workers still need what lives under the real HOME.
        settings = {
            "HOME": home,
            "USERPROFILE": home,  # Windows reads this one
            "PYTHONUSERBASE": site.getuserbase(),
            CACHE_VARIABLE: str(cache_folder() or ""),
        }
        with _environment(_NO_REPORTS | settings), _on_loopback():
            # Ray keeps its token under HOME and remembers it. This cluster has one of its own.
            tokens = _private("ray._raylet", "AuthenticationTokenLoader").instance()
            if not (metadata.version("ray").startswith(_TRIED) and Path.home().samefile(home)):
                raise _unguarded()
            tokens.reset_cache()
            tokens.reset_cache()
            try:
                yield home
            finally:
                tokens.reset_cache()


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    """The `ray` module, connected. A connection that the caller has made is used and left open."""
    running = sys.modules.get("ray")
    if running is not None and running.is_initialized():
        current = running.get_runtime_context().gcs_address
        if address not in ("local", "auto", current) and not address.startswith("ray://"):
            raise StudyError(
                f'this process is connected to {current}; pass "auto", or call ray.shutdown()',
                "ray",
            )
        yield running
        return

    with contextlib.ExitStack() as stack:
        options: dict[str, Any] = {}
        if address == "local":
            home = stack.enter_context(quiet_environment())
            options = {"include_dashboard": False, "num_cpus": cores()}
        else:
            stack.enter_context(_environment(_NO_REPORTS))
            if address != "auto" and _is_loopback(_reachable_host(address)):
                stack.enter_context(_on_loopback())
        import ray

        before, leftovers = (
            set(psutil.Process().children()),
            stack.enter_context(contextlib.ExitStack()),
        )
        stack.callback(ray.shutdown)
        stack.enter_context(_without_messages())
        try:
            with warnings.catch_warnings():
                # JAX warns of every fork, but Ray's go straight on to exec.
                warnings.filterwarnings("ignore", r"os\.fork\(\) was called")
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
        except (OSError, RuntimeError, ValueError, ImportError, ray.exceptions.RayError) as error:
            raise StudyError(f"cannot use Ray at {address!r}: {error}", "ray") from None
        if address == "local":
            started = set(psutil.Process().children()) - before
            leftovers.enter_context(reaping(filter(_is_of_ray, started), home))
        yield ray


def is_listening(address: str) -> bool:
    """False only if the port is closed. A head that is slow to answer may yet be alive."""
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    except OSError as error:
        return not isinstance(error, ConnectionRefusedError)
    return True


def _is_of_ray(process: psutil.Process) -> bool:
    """Another thread of the caller may have started a process meanwhile."""
    with contextlib.suppress(psutil.Error):
        return any(f"{os.sep}ray{os.sep}" in each for each in process.cmdline()[:3])
    return False


def _private(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        raise _unguarded() from None


def _unguarded() -> StudyError:
    return StudyError(
        f"this Ray cannot be kept from contacting outside addresses; install Ray {_TRIED}x, or "
        "start a cluster yourself and give its address",
        "ray",
    )


@contextlib.contextmanager
def _without_messages() -> Iterator[None]:
    """Ray prints each death of a worker or a node at length. The scheduler says it in a line."""
    worker: Any = importlib.import_module("ray._private.worker")
    printing, worker.print_to_stdstream = (
        getattr(worker, "print_to_stdstream", None),
        lambda *_, **__: None,
    )
    try:
        yield
    finally:
        worker.print_to_stdstream = printing


@contextlib.contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    # All of it is restored, since Ray sets variables of its own.
    before = dict(os.environ)
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextlib.contextmanager
def _on_loopback() -> Iterator[None]:
    variable = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
    default = "1" if sys.platform == "linux" else "0"
    users_choice = os.environ.get(variable, default).lower() in ("1", "true")
    with _environment({variable: "0"}):
        # Ray reads the variable once, on import, which the caller may have done already.
        _private("ray._private.ray_constants", "ENABLE_RAY_CLUSTER")
        from ray._private import ray_constants

        ray_constants.ENABLE_RAY_CLUSTER = False
        try:
            yield
        finally:
            ray_constants.ENABLE_RAY_CLUSTER = users_choice


def _reachable_host(address: str) -> str:
    """Ray itself would retry a wrong address for many minutes."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise StudyError(f'{address!r} is no address; give "local", "auto" or HOST:PORT', "ray")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS) as link:
            return str(link.getpeername()[0])
    except OSError as error:
        raise StudyError(
            f'nothing answers at {address} ({error}); start the cluster, or use "local"', "ray"
        ) from None


def _is_loopback(host: str) -> bool:
    return ipaddress.ip_address(host).is_loopback
