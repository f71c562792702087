"""Waiting for a condition, while the handsets go on with what they do unasked."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
PATIENCE_S = 15

chores: list[Callable[[], None]] = []


def until(what: str, found: Callable[[], T | None], patience_s: float = PATIENCE_S) -> T:
    began = time.monotonic()
    while (waited_s := time.monotonic() - began) < patience_s:
        for chore in chores:
            chore()
        if result := found():
            return result
        # Most waits are short. The long ones should not take the processor from what they wait for.
        time.sleep(min(0.002 + waited_s / 10, 0.02))
    raise TimeoutError(f"waited in vain for {what}")
