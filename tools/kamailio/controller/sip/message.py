"""A SIP message, as far as the services care."""

from dataclasses import dataclass, field

from ..rules.request import Refusal

IN_DIALOG = "X-In-Dialog"
"""Kamailio adds this header where it has asked for no password, since the request claims to be in a dialog."""


@dataclass(frozen=True)
class Message:
    headers: dict[str, str] = field(default_factory=dict)
    """In a received message, names are in lower case, and a repeated header's values are joined by commas."""
    content_type: str = ""
    body: str = ""
    method: str = ""
    uri: str = ""
    status: int = 0


def quoted(text: str) -> str:
    """A cause may repeat what a client has sent, and must not break out of its header."""
    return '"' + "".join(c if " " <= c <= "~" and c not in '"\\' else "'" for c in text[:200]) + '"'


def warning(cause: str) -> dict[str, str]:
    return {"Warning": f"399 floorplane {quoted(cause)}"}


def reason(refusal: Refusal) -> dict[str, str]:
    """What a BYE or a CANCEL has in place of a warning (RFC 3326)."""
    return {"Reason": f"SIP;cause={refusal.status};text={quoted(refusal.cause)}"}
