"""The server's side of a PUBLISH (RFC 3903)."""

import secrets

from ..rules.request import Refusal
from .message import Message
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
        self._tag = ""

    def is_refresh(self, request: Received) -> bool:
        """Whether the request only renews the state.

        The entity tag is checked only then. A body is the whole state, and MCOP sends one with a tag that has ended.
        """
        if request.parts or not expires_s(request):
            return False
        if not request.header("SIP-If-Match"):
            raise Refusal(400, "the PUBLISH has no body")
        if request.header("SIP-If-Match") != self._tag:
            raise Refusal(412, "publish the whole state again")
        return True

    def accept(self, transaction: Transaction) -> None:
        granted_s = expires_s(transaction.message)
        tag = secrets.token_hex(8)
        self._tag = tag if granted_s else ""
        transaction.reply(200, Message({"SIP-ETag": tag, "Expires": str(granted_s)}))
