"""Start the server in its folder."""

import shutil
import socket
from collections.abc import Callable

import filelock
import uvicorn

from qsweep.model.errors import StudyError
from qsweep.service.jobs import Jobs
from qsweep.service.routes import create_app
from qsweep.service.settings import Settings


def serve(settings: Settings, port: int, announce: Callable[[str], object]) -> None:
    """Until it is stopped. Port 0 is any that is free."""
    settings.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    lock = filelock.FileLock(settings.folder / "lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise StudyError(
            "another server uses this folder; stop it, or choose another", "--folder"
        ) from None
    jobs = Jobs(settings.folder / "jobs.sqlite")
    shutil.rmtree(settings.folder / "downloads", ignore_errors=True)
    (settings.folder / "downloads").mkdir()
    is_six = ":" in settings.host
    family = socket.AF_INET6 if is_six else socket.AF_INET
    with socket.create_server((settings.host, port), family=family, backlog=1024) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        host = f"[{settings.host}]" if is_six else settings.host
        announce(f"http://{host}:{listener.getsockname()[1]}")
        config = uvicorn.Config(
            create_app(settings, jobs), log_level="warning", timeout_graceful_shutdown=5
        )
        uvicorn.Server(config).run([listener])
