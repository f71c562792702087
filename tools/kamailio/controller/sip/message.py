"""A SIP message to send, and the headers that give the cause of a refusal."""

import os
from dataclasses import dataclass, field

from ..rules.request import Refusal

IN_DIALOG = "X-In-Dialog"
"""Kamailio adds this header to a request that claims to be in a dialog, which it therefore has not authenticated."""
FLOW = "X-Flow"
"""The address and transport by which Kamailio reaches a client."""
NAT = "X-Nat"
"""The public IP address of a client that Kamailio has found to be behind a NAT."""

PHRASES = {
    100: "Trying",
    180: "Ringing",
    181: "Call Is Being Forwarded",
    200: "OK",
    202: "Accepted",
    302: "Moved Temporarily",
    400: "Bad Request",
    403: "Forbidden",
    404: "Not Found",
    405: "Method Not Allowed",
    408: "Request Timeout",
    412: "Conditional Request Failed",
    415: "Unsupported Media Type",
    422: "Session Interval Too Small",
    423: "Interval Too Brief",
    480: "Temporarily Unavailable",
    481: "Call/Transaction Does Not Exist",
    482: "Loop Detected",
    486: "Busy Here",
    487: "Request Terminated",
    488: "Not Acceptable Here",
    489: "Bad Event",
    491: "Request Pending",
    500: "Server Internal Error",
    502: "Bad Gateway",
    503: "Service Unavailable",
    603: "Decline",
}

Headers = dict[str, str | list[str]]
"""A list is sent as one header line for each value."""


@dataclass(frozen=True)
class Message:
    headers: Headers = field(default_factory=dict)
    parts: dict[str, str] = field(default_factory=dict)
    """The bodies by their content type. Several are sent as a multipart."""
    dispositions: dict[str, str] = field(default_factory=dict)
    """The Content-Disposition of those bodies that need one, by their content type."""

    def with_headers(self, headers: Headers) -> "Message":
        """Returns a copy with further headers. The message's own take precedence."""
        return Message(headers | self.headers, self.parts, self.dispositions)

    def encode(self, start_line: str) -> bytes:
        lines = [start_line]
        for name, values in self.headers.items():
            lines += [f"{name}: {value}" for value in ([values] if isinstance(values, str) else values)]
        body = ""
        if len(self.parts) == 1:
            [(content_type, body)] = self.parts.items()
            lines += self._content_headers(content_type)
        elif self.parts:
            boundary = os.urandom(12).hex()
            lines.append(f"Content-Type: multipart/mixed;boundary={boundary}")
            for content_type, text in self.parts.items():
                body += "\r\n".join([f"--{boundary}", *self._content_headers(content_type), "", text, ""])
            body += f"--{boundary}--\r\n"
        content = body.encode()
        return "\r\n".join([*lines, f"Content-Length: {len(content)}", "", ""]).encode() + content

    def _content_headers(self, content_type: str) -> list[str]:
        headers = [f"Content-Type: {content_type}"]
        if disposition := self.dispositions.get(content_type):
            headers.append(f"Content-Disposition: {disposition}")
        return headers


def phrase(status: int) -> str:
    return PHRASES.get(status, "Failed")


def quoted(text: str) -> str:
    """Quotes text for a header. It may come from a client, so characters that could end the quotes are replaced."""
    return f'"{_printable(text)}"'


def _printable(text: str) -> str:
    return "".join(c if " " <= c <= "~" and c not in '"\\' else "'" for c in text[:200])


def warning_text(cause: str, number: int | None) -> str:
    """TS 24.379 puts its own number at the start of the text."""
    return _printable(f"{number:d} {cause}" if number else cause)


def warning(cause: str, number: int | None = None) -> Headers:
    return {"Warning": f'399 floorplane "{warning_text(cause, number)}"'}


def reason(refusal: Refusal) -> Headers:
    """The header with which a BYE or a CANCEL gives its cause (RFC 3326)."""
    return {"Reason": f"SIP;cause={refusal.status};text={quoted(refusal.cause)}"}
