"""Stop what is left of a local Ray once its driver is gone, even after `kill -9`.

Run as a script, it follows the processes that it is given and all their descendants. It ends them,
and removes a folder, when its standard input closes.
"""

import contextlib
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator

import psutil

_SECONDS_BETWEEN_LOOKS = 0.5


@contextlib.contextmanager
def reaping(started: Iterable[psutil.Process], folder: str) -> Iterator[None]:
    # Isolated, so that its folder shadows no module; in a session of its own, to outlive the group.
    command = [sys.executable, "-P", __file__, folder, *(str(each.pid) for each in started)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield


def _reap(folder: str, *numbers: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    watched: set[psutil.Process] = set()
    for number in numbers:
        with contextlib.suppress(psutil.Error):
            watched.add(psutil.Process(int(number)))
    waiting = threading.Thread(target=sys.stdin.read)
    waiting.start()
    roots = list(watched)
    while waiting.is_alive():
        for each in roots:
            with contextlib.suppress(psutil.Error):
                watched.update(each.children(recursive=True))
        waiting.join(_SECONDS_BETWEEN_LOOKS)
    for each in watched:
        # psutil refuses a number that another process has taken since.
        with contextlib.suppress(psutil.Error):
            each.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _reap(*sys.argv[1:])
