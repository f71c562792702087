"""Waiting for a condition, while the handsets go on with what they do unasked."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
PATIENCE_S = 15

chores: list[Callable[[], None]] = []


def until(what: str, found: Callable[[], T | None], patience_s: float = PATIENCE_S) -> T:
    deadline = time.monotonic() + patience_s
    while time.monotonic() < deadline:
        for chore in chores:
            chore()
        if result := found():
            return result
        time.sleep(0.002)
    raise TimeoutError(f"waited in vain for {what}")
