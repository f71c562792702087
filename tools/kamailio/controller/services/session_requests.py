"""Serves what a client asks on a pre-established session: to start, join, change or leave a call."""

import time
from functools import partial

from ..rules import private
from ..rules.profile import Profile
from ..rules.request import Refusal, Service, Warn
from ..sip import bodies, encoding, session_refer
from ..sip.bodies import Info
from ..sip.invite import InviteDialog
from ..sip.received import Received
from ..sip.transaction import Transaction
from . import dialling, emergency
from .call import Call
from .party import Arrival, Party
from .session import Session
from .system import System


def asks_for_session(profile: Profile, invite: Received) -> bool:
    is_to_service = encoding.addressee(profile, invite) in (profile.psi, profile.session_psi)
    return is_to_service and bodies.INFO not in invite.parts and not bodies.listed(invite)


def on_invite(system: System, dialog: InviteDialog, invite: Received) -> None:
    session = Session(system, system.clients.sender_of(invite), dialog, invite)
    dialog.on_request = partial(_on_request, system, session)


def on_refer(system: System, transaction: Transaction) -> None:
    """Serves a REFER that is outside a dialog, and is addressed to a session."""
    refer = transaction.message
    session = system.sessions.get(system.id_of(encoding.identity(refer.uri, "the request")))
    if not session or session.client.address.identity != encoding.sender_of(refer):
        raise Refusal(404, "there is no such session", Warn.NO_SUCH_CALL)
    _on_request(system, session, transaction)


def _on_request(system: System, session: Session, transaction: Transaction) -> None:
    message = transaction.message
    if message.method in ("INVITE", "UPDATE"):
        _on_offer(system, session, transaction)
        return
    if message.method != "REFER":
        raise Refusal(405, f"a session takes no {message.method}")
    target = message.entry("Refer-To").value
    info: Info = {}
    if encoding.asks_to_remove(target.partition("?")[0]):
        _leave(system, session, encoding.identity(target, "Refer-To"), message)
    else:
        info = _on_referred_invite(system, session, message)
    transaction.reply(200, bodies.compose({"Refer-Sub": "false"}, info))


def _on_referred_invite(system: System, session: Session, refer: Received) -> Info:
    """Returns the mcptt-info for the REFER's answer."""
    profile = system.profile
    invite, request = session_refer.read(profile, refer, session.client.user)
    if request.service in (Service.AMBIENT, Service.AD_HOC) and request.target not in system.groups:
        raise Refusal(403, f"a call of the type {request.service} needs an INVITE of its own", Warn.NOT_ALLOWED)
    private.check_alias(profile, request)
    present = _named(session, request.target)
    if not present and request.raises:
        # The client may not know of a regroup or of its end, and so names another group than that of its call.
        own = system.regroups.fallback(request.target, request.caller, session.client.groups) or request.target
        present = _named(session, system.regroups.in_place_of(own))
    if present and request.has_indicators:
        party, call = present
        return call.serve_indicators(party, invite)
    if present:
        raise Refusal(486, "the session is in that call already", Warn.CALL_EXISTS)
    before = set(session.calls)
    request = system.marks.verify(request, time.monotonic())
    started = dialling.dial(system, request, Arrival(session.client, invite, session=session))
    if started and started.ended_by:
        raise started.ended_by
    if started:
        started.caller.awaits_connect = True
        return started.indicators_for(started.caller)
    return next((call.indicators_for(party) for party, call in session.calls.items() if party not in before), {})


def _on_offer(system: System, session: Session, transaction: Transaction) -> None:
    """Serves a re-INVITE or an UPDATE. Its indicators apply to the call that it names, or else to the only one."""
    message = transaction.message
    request = encoding.read(message, session.client.user, system.profile.psi)

    def take_offer() -> None:
        if bodies.SDP in message.parts:
            session.take_offer(message)

    info: Info = {}
    if present := _subject_of(session, message):
        party, call = present
        info = call.serve_indicators(party, message, take_offer)
    elif request.raises or request.alert or (request.cancels and session.calls):
        with emergency.showing_state(system, request, None):
            cause = "is in no call of that name" if session.calls else "is in no call; start one by REFER"
            raise Refusal(403, f"the session {cause}", Warn.NO_SUCH_CALL)
    else:
        take_offer()
    session.dialog.accept_offer(transaction, bodies.compose({}, info, session.answer()))


def _subject_of(session: Session, message: Received) -> tuple[Party, Call] | None:
    if session.is_simultaneous and (named := bodies.info(message).get("mcptt-request-uri")):
        return _named(session, encoding.identity(named, "mcptt-request-uri"))
    return next(iter(session.calls.items())) if len(session.calls) == 1 else None


def _named(session: Session, name: str) -> tuple[Party, Call] | None:
    return next(((party, call) for party, call in session.calls.items() if _is_name_of(party, call, name)), None)


def _is_name_of(party: Party, call: Call, name: str) -> bool:
    """A client names a call by its session identity, by its group, or by the other user."""
    if call.group:
        return name in (call.identity, call.group.id)
    return name in (call.identity, call.request.target, *(other.user for other in call.parties if other is not party))


def _leave(system: System, session: Session, named: str, refer: Received) -> None:
    """Leaves a call, or gives up one that is not answered yet. The client may have been called back into it."""
    for party, call in system.parties_of(session.client.user):
        is_own = party.session is session or (party.asked and party.client is session.client)
        if is_own and _is_name_of(party, call, named):
            call.leave(party, refer)
            return
    raise Refusal(404, "the session is not in that call", Warn.NO_SUCH_CALL)
