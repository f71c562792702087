"""Starts or joins what a new INVITE, or a session's REFER, asks for."""

import time
from dataclasses import replace

from ..rules import answer_mode, private
from ..rules.request import Refusal, Request, Service, Urgency, Warn
from ..sip import encoding
from ..sip.invite import InviteDialog
from ..sip.received import Received
from ..sip.transaction import as_refusal
from . import ad_hoc, ambient, group_entry
from .group_ids import SESSION_IDENTITY
from .partner import requests as partner_requests
from .party import Arrival
from .private import PrivateCall
from .system import System
from .transfer import Transfer
from .two_party import FirstToAnswerCall, TwoPartyCall


def on_invite(system: System, dialog: InviteDialog, invite: Received) -> None:
    profile = system.profile
    client = system.clients.sender_of(invite)
    request = system.marks.verify(encoding.read_request(profile, invite, client.user), time.monotonic())
    if profile.at_partner(client.user) and partner_requests.is_group_call(system, request):
        partner_requests.on_invite(system, request, dialog, invite)
    else:
        dial(system, ad_hoc.with_group_id(system, request), Arrival(client, invite, dialog))


def dial(system: System, request: Request, arrival: Arrival) -> TwoPartyCall | None:
    """Returns the call if it is a private or a first-to-answer call. The request's mark must have been verified."""
    profile = system.profile
    if names_call(system, addressed := encoding.addressee(profile, arrival.invite)):
        _rejoin(system, addressed, request, arrival)
    elif request.service is Service.PRIVATE and request.target not in system.groups:
        return _start_private_call(system, request, arrival)
    else:
        _check_caller(system, request)
        if request.service is Service.FIRST_TO_ANSWER:
            callees = private.first_to_answer(profile, request)
            race = FirstToAnswerCall(system, request, arrival)
            race.guarded(race.start)(callees)
            return race
        if request.service is Service.AMBIENT:
            ambient.start(system, request, arrival)
        elif request.service is Service.AD_HOC and request.target not in system.groups:
            ad_hoc.start(system, request, arrival)
        else:
            group_entry.enter(system, request.unmarked(), arrival)
    return None


def _rejoin(system: System, identity: str, request: Request, arrival: Arrival) -> None:
    call = system.calls.get(system.id_of(identity))
    if not (call and call.group) or system.profile.at_partner(request.caller):
        raise Refusal(404, "that group call is over", Warn.NO_SUCH_CALL)
    private.check_alias(system.profile, request)
    group_entry.enter(system, replace(request.unmarked(), target=call.group.id, broadcast=False), arrival)


def _start_private_call(system: System, request: Request, arrival: Arrival) -> PrivateCall:
    transfer = Transfer.carried_out_by(system, request)
    try:
        _check_caller(system, request)
        callee = private.callee(system.profile, request)
        call = PrivateCall(system, answer_mode.checked(system.profile, request), arrival)
    except Exception as error:
        refusal = as_refusal(error)
        if transfer:
            transfer.finish(refusal.status, refusal.cause)
        raise refusal from None
    call.guarded(call.start)(callee, transfer)
    return call


def _check_caller(system: System, request: Request) -> None:
    profile = system.profile
    private.check_alias(profile, request)
    # A group has only one call at a time, so the limit applies only to other calls.
    if request.target in system.groups and request.service is not Service.FIRST_TO_ANSWER:
        return
    own = system.calls_by_caller.get(request.caller, ())
    started = sum(not call.group or call.group.ad_hoc for call in own)
    # Ordinary calls that fill the limit must not keep an emergency call out.
    if started >= profile.max_calls_per_user + (request.raises is Urgency.EMERGENCY):
        raise Refusal(486, f"{request.caller} has {started} calls already", Warn.TOO_MANY_PRIVATE_CALLS)


def names_call(system: System, name: str) -> bool:
    """Whether the name is the session identity of a call, which may be over."""
    profile = system.profile
    is_ours = name.endswith(f"@{profile.domain}") and SESSION_IDENTITY.fullmatch(name) is not None
    return is_ours and not any(name in names for names in (profile.users, profile.aliases, system.groups))
