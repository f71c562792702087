"""Brings parties into one call on their pre-established sessions, and follows each Connect to its outcome.

The node sends Connect when a leg is created. So a party has no leg while it is rung, or waits for its callee.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..nodes.api import Json
from ..rules import sessions as rules
from ..rules.request import Refusal, Request, Urgency
from ..rules.sessions import Way
from ..sip import bodies, encoding
from ..sip.received import Received
from . import call_notices, descriptions
from .clients import Client
from .party import Party
from .session import Session

if TYPE_CHECKING:
    from .call import Call

log = logging.getLogger(__name__)

NOT_TAKEN_ON_SESSION = (405, 415, 420, 481, 488, 491, 501)
"""The responses to a re-INVITE that refuse the session as the way, and not the call."""


class SessionParties:
    def __init__(self, call: Call) -> None:
        self._call = call
        self._invitations: dict[Party, Request] = {}
        """The request with which each callee of a private call is invited, in case it needs an INVITE after all."""

    def can_carry(self, session: Session) -> bool:
        """Whether the session could take the call, if it had room."""
        return session.node is self._call.node.current and session.is_end_to_end == self._call.end_to_end

    def suits(self, session: Session) -> bool:
        return session.has_room and self.can_carry(session)

    def free_session(self, client: Client) -> Session | None:
        """The newest session that can take the call, since an older one is more likely to have been forgotten."""
        return next(filter(self.suits, reversed(client.sessions)), None)

    def connect_members(self, clients: Sequence[Client]) -> list[Client]:
        """Sends Connect to the members of a group. Returns those who need an INVITE."""
        call = self._call
        sessions = {client: self.free_session(client) for client in clients}
        if any(sessions.values()):
            call.node.pin()
        parties = [call.new_party(client, None, session) for client, session in sessions.items() if session]
        connect = {"inviting_user": f"sip:{call.request.caller}"}
        legs = call.invitations.put_legs(parties, lambda _: self.connect_fields(connect))
        refused = [party.client for party, leg in zip(parties, legs, strict=True) if isinstance(leg, Refusal)]
        return [client for client, session in sessions.items() if not session] + refused

    def connect_fields(self, fields: Json) -> Json:
        group = self._call.group
        return {"connect": fields | ({"session_type": "chat"} if group and group.chat else {})}

    def call_privately(self, client: Client, request: Request) -> bool:
        """Calls a device on one of its sessions. Returns False if it needs an INVITE."""
        call = self._call
        invitation = call.invitations.request_for(client, request)
        way = rules.way_of_private_call(request, invitation.answer_mode, has_floor_control=call.arbitrates)
        session = self.free_session(client) if self._takes_private_call(client) else None
        if not session or way is Way.INVITE or (way is Way.REINVITE and not session.dialog.may_invite):
            return False
        call.node.pin()
        party = call.new_party(client, None, session)
        if way is Way.REINVITE:
            self._ring(party, session, invitation)
        elif isinstance(call.invitations.put_legs([party], self._callee_fields)[0], Refusal):
            return False
        self._invitations[party] = request
        call.invitations.await_answer(party)
        return True

    def add_leg(self, party: Party, fields: Json) -> None:
        """Sends Connect to a party that has had no leg so far."""
        self._call.node.put(self._call.leg_path(party), self._call.fields_of(party) | fields)
        party.has_leg = True

    def on_event(self, event: Json) -> None:
        party = self._call.parties.with_leg(event.get("leg") or "")
        if not party:
            return
        match event["type"]:
            case "session.connected" if party.invited:
                self._on_answer(party)
                if self._call.urgency and party in self._call.parties:
                    # Connect has no place for the urgency.
                    call = self._call
                    call_notices.tell(call, [party], encoding.urgency_info(Urgency.NORMAL, call.urgency), call.request)
            case "session.unanswered" if party in self._invitations:
                self._invite_instead(party)
            case "session.refused" | "session.unanswered":
                status = 486 if event.get("reason") == "busy" else 480
                self.on_lost(party, Refusal(status, "the session did not connect"))

    def on_lost(self, party: Party, why: Refusal) -> None:
        """The session does not take the call, or can no longer be in it."""
        if party.invited:
            self._call.invitations.fail(party, why)
        else:
            self._call.leave(party)

    def on_events_lost(self) -> None:
        """Reads the state of each session that awaits its answer to Connect.

        That answer is reported in only one event, which may be lost. The timers' events are repeated, and need no
        check. A simultaneous session counts as connected if any of its calls is. If this one is not, the node will
        still report that.
        """
        call = self._call
        for party in [party for party in call.parties if party.invited and party.has_leg]:
            if not party.session or party not in call.parties:
                continue
            try:
                now = call.node.get(party.session.path)
            except Refusal:
                return  # If the node is away again, it will report the loss again.
            if not any((leg["call"], leg["leg"]) == (call.id, party.leg) for leg in now["legs"]):
                self.on_event({"type": "session.unanswered", "leg": party.leg})
            elif now["state"] == "connected":
                self.on_event({"type": "session.connected", "leg": party.leg})

    def on_exit(self, party: Party) -> None:
        self._invitations.pop(party, None)
        if party.session:
            del party.session.calls[party]
            party.stop_ringing()
            party.session.dialog.withdraw(self._call.id)

    def _takes_private_call(self, client: Client) -> bool:
        """A client shows that it follows TS 24.379 by publishing its answer mode.

        Any other might take our re-INVITE for a refresh, and accept it without ringing.
        """
        call = self._call
        if client.answers_automatically is None or not client.mcptt or call.profile.at_partner(call.request.caller):
            return False
        # A client of Release 13 cannot read a key in Connect.
        return not (call.end_to_end and call.profile.is_legacy(client.user))

    def _callee_fields(self, party: Party) -> Json:
        connect = {"inviting_user": f"sip:{self._call.request.caller}"}
        key = bodies.key_message(descriptions.peers_key(self._call, party))
        return self.connect_fields(connect | ({"key_message": key.hex()} if key else {}))

    def _ring(self, party: Party, session: Session, invitation: Request) -> None:
        call = self._call
        party.invited = True
        party.has_leg = False
        call.enter(party)
        offer = session.offer(has_floor_control=call.arbitrates, key_management=descriptions.peers_key(call, party))
        _, message = call.invitations.compose(party, invitation, offer)
        on_response = call.guarded(lambda response: self._on_response(party, session, response))
        party.stop_ringing = session.dialog.ring(message, on_response)

    def _on_response(self, party: Party, session: Session, response: Received) -> None:
        call = self._call
        if party not in call.parties:
            if 200 <= response.status < 300:
                session.report_failure(call.identity, Refusal(487, "the answer came too late"))
        elif response.status in NOT_TAKEN_ON_SESSION:
            self._invite_instead(party)
        elif response.status >= 300:
            call.invitations.fail(party, Refusal(response.status, "refused"), response)
        elif response.status >= 200:
            try:
                self.add_leg(party, self._callee_fields(party))
            except Refusal as refusal:
                log.info("%s: the session of %s cannot take it: %r", call.id, party.user, refusal.cause)
                self._invite_instead(party, has_answered=True)
            else:
                self._on_answer(party)
        elif response.status in (180, 183):
            party.ringing = True
            call.on_ringing(party)

    def _on_answer(self, party: Party) -> None:
        self._invitations.pop(party, None)
        party.invited = False
        if party.timer:
            party.timer.cancel()
        self._call.on_answer(party)

    def _invite_instead(self, party: Party, *, has_answered: bool = False) -> None:
        call = self._call
        request = self._invitations[party]
        call.drop(party, Refusal(480, "the session did not connect"))
        [outcome] = call.invitations.ring([party.client], request, expected=has_answered)
        if isinstance(outcome, Refusal):
            call.on_failure(party, Received(status=outcome.status))
