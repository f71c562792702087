"""The one loop of all handsets. It runs only while a test waits for a condition."""

import resource
import sched
import selectors
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
TIMEOUT_S = 15

selector = selectors.DefaultSelector()
"""Each socket is registered with the function that reads it."""
timers = sched.scheduler(time.monotonic, lambda _seconds: None)

# A handset in a call has three sockets, so a few hundred of them exceed the usual soft limit.
_, _MAX_FILES = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (_MAX_FILES, _MAX_FILES))


def after(seconds: float, action: Callable[[], None]) -> None:
    timers.enter(seconds, 0, action)


def serve(wait_s: float = 0) -> None:
    """Lets the handsets read what has arrived, and then runs their timers that are due."""
    for key, _ in selector.select(wait_s):
        key.data()
    timers.run(blocking=False)


def until(what: str, found: Callable[[], T | None], timeout_s: float = TIMEOUT_S) -> T:
    began = time.monotonic()
    serve()
    while not (result := found()):
        waited_s = time.monotonic() - began
        if waited_s > timeout_s:
            raise TimeoutError(f"waited in vain for {what}")
        # Poll quickly at first, since most waits are short. Then slow down, to leave the CPU to the awaited process.
        serve(min(0.002 + waited_s / 10, 0.02))
    return result
