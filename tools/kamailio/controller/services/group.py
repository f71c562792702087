"""Chat, prearranged and broadcast group calls (TS 23.379 10.6.2).

A group has one call at a time, and that call is on one node. A session on another node cannot be connected to it, so
such a member is sent an INVITE.
"""

import logging
from dataclasses import replace

from ..nodes.api import Json
from ..rules import groups
from ..rules import urgency as urgency_rules
from ..rules.profile import Group
from ..rules.request import Refusal, Request, Service, Urgency
from ..sip import bodies
from ..sip.dialog import Dialog
from ..sip.message import Message
from . import group_state, regroup
from .call import Call, Party, alias_field, timers_ms
from .system import System

log = logging.getLogger(__name__)


def enter(system: System, request: Request, dialog: Dialog | None, media: Json) -> None:
    """Joins the group's call, or starts it. `media` is the leg's `sdp`, or else its `session`."""
    if call := system.group_calls.get(request.target):
        call.join(request, dialog, media)
    elif group := system.profile.groups.get(request.target):
        groups.check_start(system.profile, group, request)
        service = Service.CHAT if group.chat else Service.PREARRANGED
        GroupCall(system, replace(request, service=service), group).start(dialog, media)
    else:
        raise Refusal(404, f"{request.target} is not a known group")


class GroupCall(Call):
    group: Group

    def __init__(self, system: System, request: Request, group: Group) -> None:
        # Some clients set the emergency indicator to false in every INVITE. That must not cancel the group's emergency.
        request = replace(request, cancels=frozenset())
        urgency = urgency_rules.after(system.profile, request, group_state.urgency_of(system, group), group)
        settings = {
            "kind": "broadcast" if request.broadcast else "group",
            "group": f"sip:{group.id}",
            "session_uri": f"sip:{group.id}",
            "floor": {"mode": group.floor_mode, "max_talkers": group.max_talkers},
            "timers_ms": timers_ms(0, 0) if group.chat else timers_ms(group.hang_s, group.longest_call_s),
        }
        called = [request.caller] if group.chat else group.members
        near = [system.sessions[user].node for user in called if user in system.sessions]
        super().__init__(system, request, urgency, settings, near)
        self.group = group
        self.initiator: Party | None = None
        self.excluded: set[str] = set()
        """Members who have left or declined, and whom late entry must not call again."""
        self.drain_blocker: str | None = None
        """Why the call could not be ended for its node's draining at the last try.

        It keeps the log from repeating that.
        """
        system.group_calls[group.id] = self

    def start(self, dialog: Dialog | None, media: Json) -> None:
        try:
            self.initiator = self._admit(self.request, dialog, media, self.urgency)
            if self.request.broadcast:
                self.node.patch(self.path, {"talker": self.initiator.leg})
            if self.group.chat:
                self._connect()
            else:
                for member in self.group.members:
                    self.bring_in(member)
                self._release_if_too_few()
        except Exception as error:
            raise self.abandon(error) from None

    def join(self, request: Request, dialog: Dialog | None, media: Json) -> None:
        groups.check_join(self.group, request)
        urgency = urgency_rules.after(self.profile, replace(request, cancels=frozenset()), self.urgency, self.group)
        earlier = self.party_of(request.caller)
        party = self._admit(request, dialog, media, urgency)
        if earlier:
            self.drop(earlier, Refusal(487, "replaced by the user's new call"))
        if party.asked:
            return
        try:
            self._accept(party)
        except Refusal as refusal:
            # Drop only the new party. A short outage of the node must not end the call for the others.
            self.drop(party, refusal)
            self._release_if_too_few()
        else:
            self.guarded(self._connect)()

    def bring_in(self, user: str) -> None:
        """Calls a member who is not in the call: at its start, or later when the member registers."""
        if self.group.chat or user not in self.group.members or user in self.excluded or self.party_of(user):
            return
        session = self.system.sessions.get(user)
        try:
            if session and session.node is self.node.current and not session.current_call():
                self.node.pin()
                # A leg that names a session makes the node send Connect, and report the outcome as an event.
                connect = {"inviting_user": f"sip:{self.request.caller}"}
                party, _ = self.add(user, None, self._rights(user) | {"session": session.id, "connect": connect})
                party.invited = True
            else:
                self.invite(user, self.request, self._rights(user))
        except Refusal as refusal:
            log.warning("%s: %s is left out: %r", self.id, user, refusal.cause)

    def party_of(self, user: str) -> Party | None:
        return next((party for party in self.parties if party.user == user), None)

    def on_ringing(self, party: Party) -> None:
        if not self.connected and self.initiator and self.initiator.dialog and not self.initiator.asked:
            self.initiator.dialog.progress(180, Message())

    def on_answer(self, party: Party) -> None:
        if party.asked:
            try:
                self._ask_for_floor(party, party.asked)
            except Refusal as refusal:
                log.warning("%s: %s must ask for the floor again: %r", self.id, party.user, refusal.cause)
        if party is not self.initiator:
            self._connect()

    def on_failure(self, party: Party, response: Message) -> None:
        if response.status == 603:
            self.excluded.add(party.user)
        self.on_no_answer(party)

    def on_no_answer(self, party: Party) -> None:
        if party is self.initiator:
            self.on_leave(party)
        else:
            self._release_if_too_few()

    def on_leave(self, party: Party) -> None:
        self.excluded.add(party.user)
        if party is self.initiator and self.request.broadcast:
            self.release(Refusal(200, "the broadcast is over"))
        else:
            self._release_if_too_few()

    def on_event(self, event: Json) -> None:
        party = next((party for party in self.parties if party.leg == event.get("leg")), None)
        match event["type"]:
            case "session.connected" if party and party.invited:
                party.invited = False
                self._connect()
            case "session.refused" | "session.unanswered" if party:
                self.drop(party, Refusal(480, "the session did not connect"))
                self._release_if_too_few()
            case "floor.released" if self.request.broadcast:
                self.release(Refusal(200, "the broadcast is over"))
            case _:
                super().on_event(event)

    def on_events_lost(self) -> None:
        """Reads the state of each session that awaits its answer to Connect.

        That answer is reported in only one event, which may be lost. The timers' events are repeated, and need no
        check.
        """
        for party in [party for party in self.parties if party.invited and not party.dialog]:
            session = self.system.sessions.get(party.user)
            if not session or party not in self.parties:
                continue
            try:
                now = self.node.get(session.path)
            except Refusal:
                return  # If the node is away again, it will report the loss again.
            if now.get("leg") != party.leg:
                self.on_event({"type": "session.unanswered", "leg": party.leg})
            elif now["state"] == "connected":
                self.on_event({"type": "session.connected", "leg": party.leg})

    def set_urgency(self, urgency: Urgency, by: Party | None) -> None:
        super().set_urgency(urgency, by)
        group_state.record(self.system, self.group, urgency)

    def release(self, why: Refusal) -> None:
        if self.system.group_calls.get(self.group.id) is self:
            del self.system.group_calls[self.group.id]
        regroup.update(self.system, self.group)
        super().release(why)

    def _admit(self, request: Request, dialog: Dialog | None, media: Json, urgency: Urgency) -> Party:
        fields = self._rights(request.caller) | alias_field(request)
        if not dialog:
            if self.system.sessions[request.caller].node is not self.node.current:
                self.set_urgency(urgency, None)
                party = self.invite(request.caller, self.request, fields, expected=True)
                party.asked = request
                return party
            self.node.pin()
        fields |= media
        if self.group.chat:
            # Joining a chat group is no request to talk.
            fields["request_floor"] = False
        party, _ = self.add(request.caller, dialog, fields)
        try:
            self.apply_urgency(party, request, urgency)
        except Refusal as refusal:
            self.drop(party, refusal)
            raise
        return party

    def _ask_for_floor(self, party: Party, request: Request) -> None:
        """Requests the floor for a party that we called back.

        `_admit` could not, since an invited leg is not yet a member.
        """
        if self.urgency and request.raises == self.urgency:
            self.apply_urgency(party, request, self.urgency)
        elif party is self.initiator and not self.group.chat:
            self.node.patch(self.leg_path(party), {"request_floor": True})

    def _rights(self, user: str) -> Json:
        return {"priority": self.group.members[user], "receive_only": user in self.group.receive_only}

    def _connect(self) -> None:
        """Answers the initiator, now that there is someone to talk to."""
        if not self.connected:
            self.connected = True
            regroup.update(self.system, self.group)
            if self.initiator and self.initiator in self.parties:
                self._accept(self.initiator)

    def _accept(self, party: Party) -> None:
        if party.dialog and not party.asked:
            info = {"mcptt-calling-group-id": f"sip:{self.group.id}"}
            party.dialog.accept(bodies.compose({}, info, self.answer_for(party)))

    def _release_if_too_few(self) -> None:
        unwanted = all(party.invited and not party.asked for party in self.parties)
        if unwanted or len(self.parties) < (1 if self.group.chat else 2):
            self.release(Refusal(480, "nobody else is in the call"))
