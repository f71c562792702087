"""Waits for a condition, and meanwhile lets the handsets send their automatic replies."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
TIMEOUT_S = 15

background_tasks: list[Callable[[], None]] = []


def until(what: str, found: Callable[[], T | None], timeout_s: float = TIMEOUT_S) -> T:
    began = time.monotonic()
    while (waited_s := time.monotonic() - began) < timeout_s:
        for task in background_tasks:
            task()
        if result := found():
            return result
        # Poll quickly at first, since most waits are short. Then slow down, to leave the CPU to the awaited process.
        time.sleep(min(0.002 + waited_s / 10, 0.02))
    raise TimeoutError(f"waited in vain for {what}")
