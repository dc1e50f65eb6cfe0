"""Lets long work in another thread hear that its sweep has been interrupted."""

import threading
from contextvars import ContextVar

# An executor sets it in each of its threads.
STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)
