"""The parts of a SIP message that the services use."""

from dataclasses import dataclass, field

from ..rules.request import Refusal

IN_DIALOG = "X-In-Dialog"
"""Kamailio adds this header to a request that claims to be in a dialog, which it therefore has not authenticated."""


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
    """Quotes text for a header. It may come from a client, so characters that could end the quotes are replaced."""
    return '"' + "".join(c if " " <= c <= "~" and c not in '"\\' else "'" for c in text[:200]) + '"'


def warning(cause: str) -> dict[str, str]:
    return {"Warning": f"399 floorplane {quoted(cause)}"}


def reason(refusal: Refusal) -> dict[str, str]:
    """The header with which a BYE or a CANCEL gives its cause (RFC 3326)."""
    return {"Reason": f"SIP;cause={refusal.status};text={quoted(refusal.cause)}"}
