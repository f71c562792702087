"""Passes a call-back request or its cancellation to the other user, whose client keeps track of them (10.7.4)."""

import time

from ..rules import private
from ..rules.profile import Right
from ..rules.request import Refusal, Request
from ..sip import bodies, private_messages
from ..sip.private_messages import Kind
from ..sip.transaction import Transaction
from . import notices
from .system import System

RIGHTS = {Kind.CALL_BACK: Right.ASK_CALL_BACK, Kind.CANCEL_CALL_BACK: Right.CANCEL_CALL_BACK}


def relay(system: System, request: Request, kind: Kind, transaction: Transaction) -> None:
    """Answers the request once one of the other user's devices has taken it, or all have failed to."""
    profile = system.profile
    private.check_alias(profile, request)
    user = private.sole_target(profile, request, RIGHTS[kind])
    info = private_messages.call_back_request(kind, request, bodies.info(transaction.message))
    clients = notices.devices_of(system, user)
    unreachable = Refusal(480, f"{user} cannot be reached")
    if not clients:
        raise unreachable
    system.awaited.expect(kind, user, request.caller, len(clients), time.monotonic())
    failures = []

    def on_status(status: int) -> None:
        if status < 300:
            transaction.reply(200)
            return
        failures.append(status)
        if len(failures) == len(clients):
            transaction.refuse(unreachable)

    for client in clients:
        notices.send(system, request.caller, client, info, on_status)
