"""Passes a call-back request or its cancellation to the other user, whose client keeps track of them (10.7.4)."""

from ..rules import private
from ..rules.profile import Right
from ..rules.request import Request
from ..sip import bodies, private_messages
from ..sip.private_messages import Kind
from ..sip.transaction import Transaction
from . import notices
from .system import System

RIGHTS = {Kind.CALL_BACK: Right.ASK_CALL_BACK, Kind.CANCEL_CALL_BACK: Right.CANCEL_CALL_BACK}


def relay(system: System, request: Request, kind: Kind, transaction: Transaction) -> None:
    profile = system.profile
    private.check_alias(profile, request)
    user = private.sole_target(profile, request, RIGHTS[kind])
    info = private_messages.call_back_request(kind, request, bodies.info(transaction.message))
    notices.relay(
        system, kind, (request.caller, user), dict.fromkeys(notices.devices_of(system, user), info), transaction
    )
