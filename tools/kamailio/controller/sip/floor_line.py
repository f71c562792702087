"""Reads and replaces the address of the floor control line in SDP, for a call whose media go elsewhere."""

import re

from ..rules.request import Refusal

FLOOR_LINE = re.compile(r"m=application +([1-9][0-9]{0,4}) +udp +MCPTT", re.IGNORECASE)
AUDIO_LINE = re.compile(r"m=audio +([1-9][0-9]{0,4}) ")
CONNECTION = re.compile(r"^c=IN IP[46] ([0-9A-Fa-f.:]+)\s*$", re.MULTILINE)


def addresses(description: str) -> dict[str, str]:
    """The `media` and `floor` of a leg."""
    sections = _sections(description)
    found = {}
    for channel, line in (("media", AUDIO_LINE), ("floor", FLOOR_LINE)):
        index, port = _find(sections, line)
        host = CONNECTION.search(sections[index]) or CONNECTION.search(sections[0])
        if not host:
            raise Refusal(488, "the SDP has no IP address")
        found[channel] = f"[{host[1]}]:{port}" if ":" in host[1] else f"{host[1]}:{port}"
    return found


def moved_to(description: str, address: str) -> str:
    sections = _sections(description)
    index, _ = _find(sections, FLOOR_LINE)
    host, _, port = address.rpartition(":")
    first = [f"m=application {port} udp MCPTT", f"c=IN IP{6 if ':' in host else 4} {host.strip('[]')}"]
    rest = [line for line in sections[index].splitlines()[1:] if not line.startswith(("c=", "i="))]
    sections[index] = "\r\n".join([*first, *rest, ""])
    return "".join(sections)


def _sections(description: str) -> list[str]:
    lines = "".join(f"{line.strip()}\r\n" for line in description.splitlines() if line.strip())
    return re.split(r"^(?=m=)", lines, flags=re.MULTILINE)


def _find(sections: list[str], line: re.Pattern[str]) -> tuple[int, str]:
    for index, section in enumerate(sections):
        if found := line.match(section):
            return index, found[1]
    raise Refusal(488, "media straight to the host need SDP with both speech and floor control")
