"""The parts of a transfer by REFER: the name of the call that it replaces, and the reports of its progress."""

import re

from ..rules.request import (
    Refusal,
)
from .message import Headers, Message, warning
from .received import Received


def read_transfer_status(notify: Received) -> int:
    if found := re.match(r"\s*SIP/2\.0 ([1-6]\d\d)", notify.body):
        return int(found[1])
    raise Refusal(400, "the NOTIFY has no status line")


def replaces_value(session_identity: str) -> str:
    """The value that stands for a call in an announced transfer.

    It names no real dialog, since whoever knows a dialog's tags can send requests within it.
    """
    return f"{session_identity};to-tag=0;from-tag=0"


def transfer_status(status: int, phrase: str, target: str, cause: str | None = None) -> Message:
    """The NOTIFY that reports a transfer's progress (RFC 3515)."""
    state = "active;expires=300" if status < 200 else "terminated;reason=noresource"
    headers: Headers = {"Event": "refer", "Subscription-State": state}
    fragment = f"SIP/2.0 {status} {phrase}\r\nTo: <sip:{target}>\r\n"
    return Message(headers | (warning(cause) if cause else {}), {"message/sipfrag": fragment})
