"""What the solvers are busy with between two chunks, for a progress display to show."""

import contextlib
import threading
from collections.abc import Callable, Iterator

_by_thread: dict[int, list[str]] = {}


@contextlib.contextmanager
def doing(text: str) -> Iterator[Callable[[str], None]]:
    """Call what it gives to change the text."""
    own = _by_thread.setdefault(threading.get_ident(), [])
    own.append(text)
    try:
        yield lambda changed: own.__setitem__(-1, changed)
    finally:
        own.pop()
        if not own:
            del _by_thread[threading.get_ident()]


def activity() -> str:
    return ", ".join(
        dict.fromkeys(text for own in list(_by_thread.values()) for text in own[-1:] if text)
    )
