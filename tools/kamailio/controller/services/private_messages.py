"""Serves the MESSAGEs of call-back, transfer and forwarding. Each names the other user in its list."""

import time

from ..rules import diversion
from ..rules.request import Refusal, Request, Warn
from ..sip import bodies, private_messages
from ..sip.bodies import Info
from ..sip.private_messages import Kind
from ..sip.transaction import Transaction
from . import call_back, notices
from .clients import Client
from .private import PrivateCall
from .system import System
from .transfer import Transfer, TransferOrder

TYPES = {name for kind in Kind for name in (kind.request, kind.response)} - {Kind.SET_FORWARDING.response}


def is_for_us(transaction: Transaction) -> bool:
    return private_messages.type_of(bodies.info(transaction.message)) in TYPES


def serve(system: System, client: Client, request: Request, transaction: Transaction) -> None:
    profile = system.profile
    info = bodies.info(transaction.message)
    stem, _, role = private_messages.type_of(info).rpartition("-")
    kind = Kind(stem)
    if profile.at_partner(client.user):
        raise Refusal(403, f"{kind} is not offered by MESSAGE with a partner system", Warn.NOT_ALLOWED)
    if role == "response":
        _on_response(system, request, kind, info)
    elif kind is Kind.TRANSFER:
        _transfer(system, client, request.target, info, transaction)
    elif kind is Kind.FORWARD:
        _deflect(system, client, request.target, info)
    elif kind is Kind.SET_FORWARDING:
        asked = private_messages.read_forwarding(info)
        system.forwardings[client.user] = diversion.changed(profile, client.user, asked)
    else:
        call_back.relay(system, request, kind, transaction)
        return
    transaction.reply(200)


def _transfer(system: System, client: Client, other: str, info: Info, transaction: Transaction) -> None:
    named = private_messages.named(info, "mcptt-called-party-id")
    announced = "replaces-header-value" in info or bodies.is_true(info.get("transfer-announced-ind"))
    between = system.private_call_between(client.user, other)
    if not between:
        raise Refusal(403, f"{client.user} is in no private call with {other}", Warn.NO_TRANSFER)
    _, transferor, transferee = between
    Transfer.begin(system, transferor, transferee, TransferOrder(named, announced, client), transaction)


def _deflect(system: System, client: Client, caller: str, info: Info) -> None:
    target = private_messages.named(info, "forwarding-target-orig-id", "forwarding-target-id")
    for call in system.calls_by_caller.get(caller, ()):
        if isinstance(call, PrivateCall) and call.is_calling(client.user):
            call.on_deflection_request(client, system.profile.mcptt_id(target))
            return
    raise Refusal(403, f"no private call from {caller} is ringing", Warn.NO_FORWARDING)


def _on_response(system: System, request: Request, kind: Kind, received: Info) -> None:
    info = {"response-type": kind.response}
    if kind is Kind.TRANSFER:
        Transfer.on_report(system, request.caller, request.target, private_messages.read_outcome(kind, received))
        return
    if kind is Kind.FORWARD:
        success = private_messages.read_outcome(kind, received)
        info[private_messages.OUTCOMES[kind]] = "success" if success else "fail"
    system.awaited.take(kind, request.caller, request.target, time.monotonic())
    for client in notices.devices_of(system, request.target):
        notices.send(system, request.caller, client, info)
