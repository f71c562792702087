"""A pre-established session (TS 23.379 10.5): a dialog that holds a client's ports between group calls."""

import secrets
from contextlib import suppress

from ..nodes.placement import Placement
from ..rules import groups, private
from ..rules import urgency as urgency_rules
from ..rules.request import Refusal, Request, Urgency, Warn
from ..sip import bodies, encoding, session_refer
from ..sip.invite import InviteDialog
from ..sip.received import Received
from ..sip.transaction import Transaction
from . import emergency, group, leg_fields
from .call import Call
from .clients import Client
from .party import Arrival, Party, media_fields
from .system import System


class Session:
    def __init__(self, system: System, client: Client, dialog: InviteDialog, invite: Received) -> None:
        if client.user not in system.profile.users:
            raise Refusal(403, "sessions are not offered with a partner system", Warn.NOT_ALLOWED)
        if not system.clients.is_registered(client):
            raise Refusal(404, "a device must register before it opens a session", Warn.USER_UNKNOWN)
        self._system = system
        self.client = client
        self.current: tuple[Call, Party] | None = None
        """The call that the session is in, and its party there."""
        self.dialog = dialog
        identity = f"session-{secrets.token_hex(6)}@{system.profile.domain}"
        self.id = system.id_of(identity)
        self.path = f"/sessions/{self.id}"
        placement = Placement(system.nodes)
        session = placement.put(self.path, leg_fields.of_device(system.profile, client.user) | media_fields(invite))
        self.node = placement.current
        if client.session:
            client.session.end(Refusal(487, "replaced by the user's new session"))
        client.session = system.sessions[self.id] = self
        dialog.contact = encoding.contact(identity, mcptt=True)
        dialog.new_flow = client.flow_tracker()
        dialog.on_request = self._on_request
        dialog.on_answer = self._on_answer
        dialog.on_end = lambda _: self.end(Refusal(200, "the client has ended the session"))
        dialog.accept(bodies.compose({}, {}, session["local_sdp"]))

    def end(self, why: Refusal) -> None:
        # Delete the session first. That also deletes its leg, without sending Disconnect to a client that has left.
        self.node.delete(self.path)
        del self._system.sessions[self.id]
        self.client.session = None
        if self.current:
            call, party = self.current
            call.leave(party)
        self.dialog.end(why)

    def on_refer(self, transaction: Transaction) -> None:
        """Starts, joins, upgrades or leaves a call, or cancels its urgency."""
        refer = transaction.message
        target = refer.entry("Refer-To").value
        info: bodies.Info = {}
        if encoding.asks_to_remove(target.partition("?")[0]):
            self._leave(encoding.identity(target, "Refer-To"), refer)
        else:
            info = self._on_referred_invite(session_refer.referred_invite(refer))
        transaction.reply(200, bodies.compose({"Refer-Sub": "false"}, info))

    def _on_referred_invite(self, invite: Received) -> bodies.Info:
        """Returns the mcptt-info for the REFER's answer."""
        request = encoding.read(invite, self.client.user, encoding.identity(invite.uri, "the REFER"))
        if request.target in self._system.profile.users:
            raise Refusal(403, "a private call needs an INVITE of its own", Warn.NOT_ALLOWED)
        private.check_alias(self._system.profile, request)
        if self.current:
            call, party = self.current
            if call.group and request.target in (call.group.id, call.identity) and request.has_indicators:
                return call.serve_indicators(party, invite)
            self._check_may_change_calls(request)
            call.leave(party)
        group.enter(self._system, request.unmarked(), Arrival(self.client, invite, session=self))
        return self.current[0].indicators_for(self.current[1]) if self.current else {}

    def _check_may_change_calls(self, request: Request) -> None:
        """Only an emergency call takes the session out of another call, and not if it is going to be refused."""
        profile = self._system.profile
        target = self._system.groups.lasting(request.target)
        with emergency.showing_state(self._system, request, target):
            if not (target and request.raises is Urgency.EMERGENCY):
                raise Refusal(486, "the session is in a call already", Warn.TOO_MANY_GROUP_CALLS)
            groups.check_kind(target, request)
            if target.id in self._system.group_calls:
                groups.check_join(target, request)
            else:
                groups.check_start(profile, target, request)
            urgency_rules.after(profile, request, Urgency.NORMAL, target)

    def _on_request(self, transaction: Transaction) -> None:
        message = transaction.message
        if message.method == "REFER":
            self.on_refer(transaction)
        elif message.method not in ("INVITE", "UPDATE"):
            raise Refusal(405, f"a session takes no {message.method}")
        else:
            self._on_offer(transaction)

    def _on_offer(self, transaction: Transaction) -> None:
        """Serves a re-INVITE or an UPDATE. Its indicators apply to the call that the session is in."""
        message = transaction.message
        answer = self.dialog.local_sdp

        def take_offer() -> None:
            nonlocal answer
            if bodies.SDP in message.parts:
                answer = self.node.write("PATCH", self.path, media_fields(message))["local_sdp"]

        info: bodies.Info = {}
        if self.current:
            call, party = self.current
            info = call.serve_indicators(party, message, take_offer)
        else:
            request = encoding.read(message, self.client.user, self._system.profile.psi)
            if request.raises or request.alert:
                with emergency.showing_state(self._system, request, None):
                    raise Refusal(403, "the session is in no call; start one by REFER", Warn.NO_SUCH_CALL)
            take_offer()
        self.dialog.accept_offer(transaction, bodies.compose({}, info, answer))

    def _on_answer(self, message: Received) -> None:
        """Takes the answer to our re-INVITE. One that the node refuses leaves the media as they were."""
        with suppress(Refusal):
            self.node.write("PATCH", self.path, media_fields(message))

    def _leave(self, named: str, refer: Received) -> None:
        """Leaves a call. If that is on another node than the session, the client has a dialog of its own there."""
        call = self._system.calls.get(self._system.id_of(named)) or self._system.group_calls.get(named)
        party = call.parties.on(self.client) if call else None
        if not (call and party and (party.session is self or party.asked)):
            raise Refusal(404, "the session is not in that call", Warn.NO_SUCH_CALL)
        call.leave(party, refer)


def on_refer(system: System, transaction: Transaction) -> None:
    """Passes a REFER that is outside a dialog to the session that it is addressed to."""
    refer = transaction.message
    session = system.sessions.get(system.id_of(encoding.identity(refer.uri, "the request")))
    if not session or session.client.address.identity != encoding.sender_of(refer):
        raise Refusal(404, "there is no such session", Warn.NO_SUCH_CALL)
    session.on_refer(transaction)
