"""The changes that one call makes to the SDP of a pre-established session."""

import re

NO_FLOOR_CONTROL = "mc_no_floor_ctrl"
ORIGIN = re.compile(r"^(o=\S+ \S+ )(\d+)", re.MULTILINE)
FLOOR_LINE = re.compile(r"^(m=application .*?)(?=^m=|\Z)", re.MULTILINE | re.DOTALL)


def offers_multiplexing(offer: str) -> bool:
    return re.search(r"\bmc_floor_ssrc=\d", offer, re.IGNORECASE) is not None


def without_floor_control(description: str) -> str:
    """The floor line stays, since Connect and Disconnect need it."""
    if "a=fmtp:MCPTT " in description:
        return description.replace("a=fmtp:MCPTT ", f"a=fmtp:MCPTT {NO_FLOOR_CONTROL};", 1)
    return FLOOR_LINE.sub(rf"\1a=fmtp:MCPTT {NO_FLOOR_CONTROL}\r\n", description, count=1)


def with_floor_control(description: str) -> str:
    return re.sub(rf"[;:]{NO_FLOOR_CONTROL}|{NO_FLOOR_CONTROL}[;:]?", "", description, flags=re.IGNORECASE)


def following(previous: str, description: str) -> str:
    """Gives our SDP the version that follows from the one that we sent last (RFC 3264 8)."""
    origin = ORIGIN.search(previous)
    if not origin:
        return description
    if ORIGIN.sub(rf"\g<1>{origin[2]}", description, count=1) == previous:
        return previous
    return ORIGIN.sub(rf"\g<1>{int(origin[2]) + 1}", description, count=1)
