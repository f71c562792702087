"""The settings that the node applies to a call and to a user's legs, and how the profile gives them."""

import re
from dataclasses import dataclass, field

from .toml_table import Table

DAY_MS = 86_400_000
WARNINGS = ("t2_warning", "t4_warning")
TIMERS = ("t1", "t2", "t3", "t7", "t8", "t11", "t12", "t15", "t16", "t17", "t20", "t55", "t56", "queued", *WARNINGS)
"""The hang timer and the longest duration are missing here, since `hang_s` and `longest_call_s` set them."""
MAY_BE_ZERO = ("t3", "queued", "c17", *WARNINGS)
COUNTERS = ("c7", "c17", "c20", "c55", "c56")
MAX_SIMULTANEOUS_CALLS = 32
"""The most calls that the node lets one session be in."""
KEY_BYTES = {"key": 16, "salt": 12, "mki": 4}


@dataclass(frozen=True)
class CallOptions:
    """Those of `[system]` are for private and ad hoc calls, and are the defaults of each group."""

    record: bool = False
    end_to_end: bool = False
    queue_depth: int = 10
    ask_acks: bool = False
    timers_ms: dict[str, int] = field(default_factory=dict)
    counters: dict[str, int] = field(default_factory=dict)

    @classmethod
    def read(cls, table: Table, defaults: "CallOptions") -> "CallOptions":
        return cls(
            record=table.get("record", bool, defaults.record),
            end_to_end=table.get("end_to_end", bool, defaults.end_to_end),
            queue_depth=table.count("queue_depth", defaults.queue_depth, 0, 253),
            ask_acks=table.get("ask_acks", bool, defaults.ask_acks),
            timers_ms=defaults.timers_ms | _numbers(table.table("timers_ms"), TIMERS, 10, DAY_MS),
            counters=defaults.counters | _numbers(table.table("counters"), COUNTERS, 1, 255),
        )


@dataclass(frozen=True)
class LegOptions:
    """Those of one user, in every call."""

    legacy: bool
    shares_location: bool
    privacy: bool
    hears: str
    preemptive: bool
    """Whether the user pre-empts in private and ad hoc calls. Each group has its own list."""
    ptt: str
    """How the user asks for the floor from an ordinary phone."""
    max_heard: int
    """The most calls whose speech one of the user's simultaneous sessions is sent at once."""
    floor_key: dict[str, str] | None = field(repr=False)

    @classmethod
    def read(cls, table: Table) -> "LegOptions":
        return cls(
            legacy=table.get("legacy", bool, False),
            shares_location=table.get("shares_location", bool, False),
            privacy=table.get("privacy", bool, False),
            hears=table.choice("hears", "both", "overriding", "overridden"),
            preemptive=table.get("preemptive", bool, False),
            ptt=table.choice("ptt", "dtmf", "voice"),
            max_heard=table.count("max_heard", MAX_SIMULTANEOUS_CALLS, 1, MAX_SIMULTANEOUS_CALLS),
            floor_key=read_key(table, "floor_key"),
        )


def read_key(parent: Table, name: str) -> dict[str, str] | None:
    """Reads an SRTCP key in the form that the node takes."""
    table = parent.table(name)
    if name not in parent:
        return None
    key = {part: table.get(part, str) for part in KEY_BYTES}
    table.finish()
    for part, size in KEY_BYTES.items():
        if not re.fullmatch(f"[0-9a-fA-F]{{{2 * size}}}", key[part]):
            table.fail(part, f"must be {2 * size} hexadecimal digits")
    return key


def _numbers(table: Table, names: tuple[str, ...], least: int, most: int) -> dict[str, int]:
    """Reads only those that the table has, so that the node's defaults hold for the others."""
    numbers = {}
    for name in names:
        number = table.count(name, least, 0 if name in MAY_BE_ZERO else least, most)
        if name in table:
            numbers[name] = number
    table.finish()
    return numbers
