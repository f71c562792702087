"""The event loop. All of the controller runs on it, so nothing needs a lock, and nothing may block for long."""

import asyncio
import socket
from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")
Timer = asyncio.Handle

SLICE = 20
SLICE_PAUSE_S = 0.005
"""In this pause, Kamailio and the services catch up with the responses to a slice, and with other calls' SIP."""

_loop = asyncio.new_event_loop()
_unfinished_jobs = 0


def ignore(*_arguments: object) -> None:
    """A callback that does nothing."""


def after(seconds: float, action: Callable[[], None]) -> Timer:
    return _loop.call_later(seconds, action)


def from_thread(action: Callable[[], None]) -> None:
    _loop.call_soon_threadsafe(action)


def when_readable(source: socket.socket, action: Callable[[], None]) -> None:
    _loop.add_reader(source, action)


def in_slices(items: Sequence[T], action: Callable[[Sequence[T]], None]) -> None:
    """Passes the items to the action a few at a time, so that a large group does not hold up other calls.

    The first slice is done before this returns.
    """
    global _unfinished_jobs

    def step(start: int) -> None:
        global _unfinished_jobs
        try:
            action(items[start : start + SLICE])
        finally:
            if start + SLICE < len(items):
                after(SLICE_PAUSE_S, lambda: step(start + SLICE))
            else:
                _unfinished_jobs -= 1

    if items:
        _unfinished_jobs += 1
        step(0)


def run(seconds: float) -> None:
    _loop.run_until_complete(asyncio.sleep(seconds))


def finish() -> None:
    """Runs until every job of `in_slices` is done."""
    while _unfinished_jobs:
        run(SLICE_PAUSE_S)
