"""The server's side of a PUBLISH (RFC 3903)."""

import secrets

from ..rules.request import Refusal
from .message import Headers, Message
from .received import Received, number
from .transaction import Transaction

MAX_EXPIRES_S = 2_147_483
"""Clients ask for 2^32 - 1 s, but MCOP keeps the granted time in 32 bits of milliseconds."""


def expires_s(request: Received) -> int:
    """The lifetime that we grant. It is 0 if the client removes what it has published."""
    asked_s = number(request.header("Expires"))
    return MAX_EXPIRES_S if asked_s is None else min(asked_s, MAX_EXPIRES_S)


class Publication:
    """One kind of state that a device publishes. The state has no timer, and lasts while the user is logged on."""

    def __init__(self) -> None:
        self.publish_id = ""
        """The `p-id` of the last PUBLISH, which the NOTIFYs repeat."""
        self._tag = ""

    def is_named_by(self, request: Received) -> bool:
        return request.header("SIP-If-Match") == self._tag != ""

    def is_refresh(self, request: Received, state_type: str = "") -> bool:
        """Whether the request only renews the state, which is in a body of `state_type`, or else in any body.

        The entity tag is checked only then. A body is the whole state, and MCOP sends one with a tag that has ended.
        """
        has_state = state_type in request.parts if state_type else bool(request.parts)
        if has_state or not expires_s(request):
            return False
        if not request.header("SIP-If-Match"):
            raise Refusal(400, f"the PUBLISH has no body {state_type}".strip())
        if not self.is_named_by(request):
            raise Refusal(412, "publish the whole state again")
        return True

    def accept(self, transaction: Transaction, headers: Headers | None = None) -> None:
        granted_s = expires_s(transaction.message)
        tag = secrets.token_hex(8)
        self._tag = tag if granted_s else ""
        transaction.reply(200, Message({"SIP-ETag": tag, "Expires": str(granted_s), **(headers or {})}))
