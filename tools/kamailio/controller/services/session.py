"""A pre-established session (TS 23.379 10.5): a dialog that holds a client's ports between calls.

A simultaneous session (10.8) is in several calls at once. The node tells them apart by SSRCs that it chooses itself.
"""

from __future__ import annotations

import secrets
from contextlib import suppress
from typing import TYPE_CHECKING

from ..nodes.api import Json
from ..nodes.placement import Placement
from ..rules import sessions as rules
from ..rules.call_options import MAX_SIMULTANEOUS_CALLS, LegOptions
from ..rules.profile import Group
from ..rules.request import Refusal, Request, Urgency, Warn
from ..sip import bodies, encoding, session_sdp
from ..sip.invite import InviteDialog
from ..sip.message import warning_text
from ..sip.received import Received
from . import leg_fields
from .clients import Client
from .party import Party, media_fields
from .system import System

if TYPE_CHECKING:
    from .call import Call


class Session:
    def __init__(self, system: System, client: Client, dialog: InviteDialog, invite: Received) -> None:
        if client.user not in system.profile.users:
            raise Refusal(403, "sessions are not offered with a partner system", Warn.NOT_ALLOWED)
        if not system.clients.is_registered(client):
            raise Refusal(404, "a device must register before it opens a session", Warn.USER_UNKNOWN)
        self._system = system
        self.client = client
        self.dialog = dialog
        self.calls: dict[Party, Call] = {}
        """The session's party in each call that it is in, is rung for, or has asked for."""
        identity = f"session-{secrets.token_hex(6)}@{system.profile.domain}"
        self.id = system.id_of(identity)
        self.path = f"/sessions/{self.id}"
        placement = Placement(system.nodes)
        fields = leg_fields.of_device(system.profile, client.user) | media_fields(invite)
        self._note_kind(placement.put(self.path, fields | self._multiplex_fields(invite)))
        self.node = placement.current
        self.clients_sdp = bodies.sdp(invite)
        self._make_room()
        client.sessions.append(self)
        system.sessions[self.id] = self
        dialog.contact = encoding.contact(identity, mcptt=True)
        dialog.new_flow = client.flow_tracker()
        dialog.on_answer = self._on_answer
        dialog.on_end = lambda _: self.end(Refusal(200, "the client has ended the session"))
        dialog.accept(bodies.compose({}, {}, self.answer()))

    @property
    def has_room(self) -> bool:
        return not self.dialog.closed and len(self.calls) < (MAX_SIMULTANEOUS_CALLS if self.is_simultaneous else 1)

    @property
    def resource(self) -> Json:
        """The session as its node last returned it."""
        return self.node.recorded(self.path)

    def leg_fields(self, group: Group | None) -> Json:
        """The fields with which a leg names this session."""
        ranking = {"hearing_priority": rules.hearing_priority(group)} if self.is_simultaneous else {}
        return {"session": self.id} | ranking

    def check_room(self, request: Request, group: Group) -> None:
        """Only an emergency takes the session out of another call, for a group call that it asks for."""
        is_emergency = request.raises is Urgency.EMERGENCY or self._system.emergencies.holds_in(request.caller, group)
        if not (self.has_room or is_emergency):
            raise Refusal(486, "the session is in a call already", Warn.TOO_MANY_GROUP_CALLS)

    def leave_least_urgent(self) -> None:
        party, call = min(self.calls.items(), key=lambda entry: entry[1].urgency)
        call.guarded(call.sessions.on_lost)(party, Refusal(486, f"{party.user} makes an emergency call"))

    def take_offer(self, message: Received) -> None:
        """A session that is in no call becomes simultaneous, or ceases to be, by its new offer."""
        self._take_sdp(message, {} if self.calls else self._multiplex_fields(message))

    def answer(self) -> str:
        return session_sdp.following(self.dialog.local_sdp, self.resource["local_sdp"])

    def offer(self, *, has_floor_control: bool, key_management: str = "") -> str:
        """Our SDP for a re-INVITE about one call."""
        description = bodies.with_session_attribute(bodies.as_later_offer(self.resource["local_sdp"]), key_management)
        if not has_floor_control:
            description = session_sdp.without_floor_control(description)
        return session_sdp.following(self.dialog.local_sdp, description)

    def report_failure(self, identity: str, why: Refusal) -> None:
        """Tells a client that waits for Connect that its call has failed.

        The node sends Disconnect only after Connect, so the session enters and leaves an empty call with that session
        identity. The Connect is unconfirmed, and has the warning text for which Disconnect has no field.
        """
        if not self.has_room:
            return
        path = f"/calls/{self._system.id_of(f'failed-{secrets.token_hex(6)}@{self._system.profile.domain}')}"
        call = {"kind": "private", "session_uri": f"sip:{identity}", "end_to_end": self.is_end_to_end}
        connect = {"answer_state": "unconfirmed", "warning": warning_text(why.cause, why.warning)}
        leg = {"session": self.id, "connect": connect, "legacy": self._options.legacy}
        _, result = self.node.write_many([("PUT", path, call), ("PUT", f"{path}/legs/caller", leg)], retry=False)
        self.node.delete(with_cause(path, rules.cause_of(why)))
        if isinstance(result, Refusal):
            self.end(why)  # The BYE is the only way that is left to tell the client.

    def end(self, why: Refusal) -> None:
        """Releases the session. The BYE gives the reason, which TS 23.379 10.5 requires."""
        if not self._system.sessions.pop(self.id, None):
            return
        # Delete the session first. That also deletes its legs, without sending Disconnect to a client that has left.
        self.node.delete(self.path)
        self.client.sessions.remove(self)
        self.dialog.end(why)
        for party, call in list(self.calls.items()):
            if party in call.parties:
                call.guarded(call.sessions.on_lost)(party, Refusal(480, "the session has ended"))

    @property
    def _options(self) -> LegOptions:
        return self._system.profile.users[self.client.user].options

    def _multiplex_fields(self, offer: Received) -> Json:
        if self.client.multiplexes and session_sdp.offers_multiplexing(bodies.sdp(offer)):
            return {"multiplex": True, "max_heard": self._options.max_heard}
        return {"multiplex": False, "max_heard": None}

    def _take_sdp(self, message: Received, fields: Json) -> None:
        """The lack of floor control belongs to one call, and so is kept from the node's session."""
        description = session_sdp.with_floor_control(bodies.sdp(message))
        self._note_kind(self.node.write("PATCH", self.path, media_fields(message) | {"sdp": description} | fields))
        self.clients_sdp = description

    def _note_kind(self, resource: Json) -> None:
        """Keeps at hand what a large group's call asks of each session before it sends the first Connect."""
        self.is_simultaneous = bool(resource.get("multiplex"))
        self.is_end_to_end = bodies.is_end_to_end(resource["local_sdp"])

    def _make_room(self) -> None:
        """Keeps the device within its limit, and finds the sessions that it has forgotten in a restart."""
        older = self.client.sessions
        limit = self._system.profile.max_sessions
        if len(older) >= limit:
            oldest = min(older, key=lambda session: bool(session.calls))
            oldest.end(Refusal(487, f"replaced by a new session, since a device may have {limit}"))
        for session in older:
            session.dialog.probe()

    def _on_answer(self, message: Received) -> None:
        """Takes the answer to our re-INVITE. One that the node refuses leaves the media as they were."""
        with suppress(Refusal):
            self._take_sdp(message, {})


def with_cause(path: str, cause: rules.Cause | None) -> str:
    """The path with which a DELETE gives Disconnect its Reason Cause."""
    return path if cause is None else f"{path}?cause={cause:d}"
