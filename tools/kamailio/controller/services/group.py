"""Chat, prearranged and broadcast group calls (TS 23.379 10.6.2).

A group has one call at a time, and that call is on one node. A session on another node, or one that differs in
end-to-end protection, cannot be connected to it, so such a member is sent an INVITE.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace

from ..loop import after
from ..nodes.api import Json
from ..rules import broadcasts, groups, set_up
from ..rules.profile import Group
from ..rules.request import Refusal, Request, Urgency, Warn
from ..sip import encoding
from ..sip.bodies import Info
from ..sip.message import Headers, Message, warning
from ..sip.received import Received
from . import broadcast, emergency, group_state, leg_fields, remote_affiliations
from .acknowledgements import Acknowledgements
from .broadcast import Broadcast
from .call import Call
from .clients import Client
from .conference import Conference
from .mappings import Mappings
from .members import Members
from .partner.links import Links
from .party import Arrival, Party
from .preemption import Preemption
from .system import System

log = logging.getLogger(__name__)


class GroupCall(Call):
    group: Group

    def __init__(self, system: System, request: Request, group: Group, caller: Client) -> None:
        urgency = emergency.on_arrival(system, request, group_state.urgency_of(system, group), group)
        settings = leg_fields.of_group(group) | {"kind": "broadcast" if request.broadcast else "group"}
        self.group = broadcasts.expanded(system.profile, group) if request.broadcast else group
        self.broadcast = Broadcast(self, system, request)
        called = [caller] if group.chat else self.members_devices(system)
        near = [session.node for client in called for session in client.sessions] + system.listeners.nodes_of(called)
        super().__init__(system, request, urgency, settings, near)
        self.mappings = Mappings(self)
        self.partners = Links(self)
        self.initiator: Party | None = None
        """There is none here if a partner's user has started the call."""
        self.has_called_members = False
        self.members = Members(self)
        self.drain_blocker: str | None = None
        """Why the call could not be ended for its node's draining at the last try.

        It keeps the log from repeating that.
        """
        self.conference = Conference(self)
        self.acknowledgements = Acknowledgements(self, self.connect)
        self.preemption = Preemption(self)
        system.group_calls[group.id] = self

    @property
    def user_count(self) -> int:
        """How many of our users are in the call, or are being called."""
        return self.parties.user_count + self.members.not_yet_rung

    def members_devices(self, system: System) -> list[Client]:
        """The devices that the call invites."""
        own = dict.fromkeys(system.clients.affiliated_to(self.group.id) + self.broadcast.devices_beneath())
        return [*own, *system.partner_affiliations.direct_members(self.group.id)]

    def merged_calls(self) -> list["GroupCall"]:
        """The other calls that share this call's floor in a regroup."""
        shared = self.system.shared_floor_of(self.group.id)
        calls = shared.merged() if shared else []
        return [call for call in calls if call is not self] if self in calls else []

    def start(self, arrival: Arrival) -> None:
        try:
            self._apply_rules_for_starting(arrival)
            self.initiator = self._admit(self.request, arrival, self.urgency, starts=True)
            self.broadcast.start(self.initiator.leg)
            if self.partners.host:
                self.partners.ask_host()
            else:
                self.call_members()
        except Exception as error:
            raise self.abandon(error) from None

    def call_members(self) -> None:
        """The second step of a start. In a partner's group, it waits for the host's answer."""
        self.has_called_members = True
        if self.group.chat or any(call.connected for call in self.merged_calls()):
            self.connect()
        if self.group.chat:
            return
        devices = self.members_devices(self.system)
        self.mappings.page(filter(self.members.is_wanted, devices))
        self.partners.invite_all()
        self.members.bring_in(devices)
        self.release_if_too_few()
        if self.group.buffer_ms and not self.released:
            self.connect({"P-Answer-State": "Unconfirmed"})

    def join(self, request: Request, arrival: Arrival) -> None:
        groups.check_join(self.group, request)
        request = self.broadcast.checked(request)
        urgency = emergency.on_arrival(self.system, request, self.urgency, self.group)
        if urgency:
            self.acknowledgements.give_way()
        earlier = self.parties.on(arrival.client)
        party = self._admit(request, arrival, urgency, starts=False)
        if earlier and earlier in self.parties:
            self.drop(earlier, Refusal(487, "replaced by the user's new call"))
        if party.asked:
            return
        try:
            self._accept(party, {} if self.group.chat else warning("the call was already running", Warn.CALL_EXISTS))
        except Refusal as refusal:
            # Drop only the new party. A short outage of the node must not end the call for the others.
            self.drop(party, refusal)
            self.release_if_too_few()
        else:
            self.guarded(self.connect)()

    def take_from_merged_calls(self, client: Client) -> None:
        """Removes a device that has joined this call from the merged ones, where it would hear everything twice."""
        for call in self.merged_calls():
            if party := call.parties.on(client):
                call.drop(party, Refusal(487, "replaced by the user's new call"))
                call.release_if_too_few()

    def fields_of(self, party: Party) -> Json:
        return super().fields_of(party) | self.acknowledgements.leg_fields()

    def invitation_info(self, party: Party, request: Request) -> Info:
        return super().invitation_info(party, request) | self.acknowledgements.invitation_info(party.user)

    def answer_info(self, party: Party) -> Info:
        return {"mcptt-calling-group-id": f"sip:{self.group.id}"}

    def offer_fields(self, party: Party) -> Json:
        return self.mappings.offer_fields(party.client)

    def enter(self, party: Party) -> None:
        super().enter(party)
        self.mappings.add(party)
        self.partners.on_change()
        self.acknowledgements.on_change()
        self.conference.on_change()
        self._limit_devices(party)

    def serve_indicators(self, party: Party, message: Received, take_offer: Callable[[], None] = lambda: None) -> Info:
        """A broadcast begins only once the rest of the request has been accepted."""
        request = self.broadcast.read_reinvite(party, message)
        info = super().serve_indicators(party, message, take_offer)
        self.broadcast.on_join(party, request)
        return info

    def on_ringing(self, party: Party) -> None:
        initiator = self.initiator
        if initiator and initiator.dialog and not (self.connected or initiator.asked or initiator.ringing):
            initiator.ringing = True
            initiator.dialog.progress(180, Message())

    def on_answer(self, party: Party) -> None:
        self.mappings.update(party)
        self.acknowledgements.on_change()
        self.conference.on_change()
        self.members.untold.discard(party.client)
        if party.asked:
            try:
                self._ask_for_floor(party, party.asked)
            except Refusal as refusal:
                log.warning("%s: %s must ask for the floor again: %r", self.id, party.user, refusal.cause)
        if party is not self.initiator:
            self.connect()

    def on_failure(self, party: Party, response: Received) -> None:
        if encoding.is_declined(response):
            self.members.excluded.add(party.user)
        self.on_no_answer(party)

    def on_no_answer(self, party: Party) -> None:
        self.members.tell_absent([party.client])
        if party is self.initiator:
            self.on_leave(party, None)
        else:
            self.release_if_too_few()

    def on_leave(self, party: Party, bye: Received | None) -> None:
        # A member who has lost its coverage has not chosen to leave, and is called again when it registers.
        if bye:
            self.members.excluded.add(party.user)
        if party is self.initiator and self.request.broadcast:
            self.release(Refusal(200, broadcast.OVER))
        elif why := self._reason_to_end(party):
            self.release(why)
        else:
            self.release_if_too_few()

    def on_event(self, event: Json) -> None:
        match event["type"]:
            case "call.inactive" | "call.max_duration" | "floor.idle" if self.partners.outlasts_timers:
                pass
            case "floor.idle":
                self.broadcast.on_idle()
            case "call.max_duration" if self._emergency_user_may_be_talking():
                log.info("%s goes on beyond its longest duration, while a user in emergency talks", self.id)
                after(group_state.RETRY_S, self.guarded(lambda: None if self.released else self.on_event(event)))
            case _:
                super().on_event(event)

    def set_urgency(self, urgency: Urgency, by: Client | None, request: Request | None = None) -> None:
        if urgency:
            self.acknowledgements.give_way()
            self.preemption.on_urgency()
            self.partners.on_urgency()
        super().set_urgency(urgency, by, request)
        if shared := self.system.shared_floor_of(self.group.id):
            shared.show_urgency()
        invites_all = not (self.initiator or self.has_called_members or self.group.chat)
        if urgency != group_state.urgency_of(self.system, self.group):
            self.members.untold = set(self.members_devices(self.system)) - {by} if invites_all else set()
            group_state.record(self.system, self.group, urgency, by, announce=not invites_all)
        elif by and request and urgency and request.raises == urgency:
            group_state.raise_again(self.system, self.group, by, announce=not invites_all)
        self.broadcast.on_urgency(request)

    def reset_classes(self, parties: Iterable[Party]) -> None:
        """A user's emergency state may have begun, which ends the wait for acknowledgements."""
        super().reset_classes(parties)
        self.acknowledgements.on_change()

    def release(self, why: Refusal) -> None:
        if self.system.group_calls.get(self.group.id) is self:
            del self.system.group_calls[self.group.id]
        if shared := self.system.shared_floor_of(self.group.id):
            shared.on_release(self)
        self.conference.close(why)
        self.broadcast.close()
        super().release(why)
        self.partners.close(why)
        self.acknowledgements.close()
        self.members.tell_absent(list(self.members.untold))
        self.mappings.close()

    def _exit(self, party: Party) -> None:
        super()._exit(party)
        self.mappings.remove(party)
        self.partners.on_change()
        self.acknowledgements.on_change()
        self.preemption.on_exit(party.client)
        self.conference.on_exit(party)
        remote_affiliations.on_exit(self.system, party, self.group.id)

    def _limit_devices(self, new: Party) -> None:
        """Keeps one user from taking all of the node's ports, since a party outlasts its device's registration.

        The limit leaves room for a party whose earlier one is about to be dropped.
        """
        earlier = [party for party in self.parties.of(new.user) if party is not new]
        if len(earlier) > self.profile.max_devices:
            stalest = min(earlier, key=lambda party: self.system.clients.is_registered(party.client))
            self.drop(stalest, Refusal(487, "replaced by the user's new call"))

    def _users_on_floor(self) -> int:
        merged = sum(call.parties.user_count for call in self.merged_calls())
        return self.user_count + self.partners.user_count + merged

    def _apply_rules_for_starting(self, arrival: Arrival) -> None:
        if not (self.urgency or self.group.chat or self.group.undisclosed or self.partners.host or self.merged_calls()):
            users = {client.user for client in self.members_devices(self.system)}
            at_partners = self.system.partner_affiliations.all_users_in(self.group.id)
            set_up.check_affiliations(self.group, users | at_partners | {self.request.caller})
            self.acknowledgements.begin(arrival, users)

    def _reason_to_end(self, gone: Party) -> Refusal | None:
        if gone is self.initiator and self.acknowledgements.waits:
            return Refusal(487, "the initiator has given up the call")
        initiator_has_left = gone.user == self.request.caller and not self.parties.of(gone.user)
        why = set_up.reason_to_end(self.group, self._users_on_floor(), initiator_has_left=initiator_has_left)
        return None if self.is_urgent else why

    def _emergency_user_may_be_talking(self) -> bool:
        try:
            group_state.check_nobody_in_emergency_talks(self.system, self.group)
        except Refusal:
            return True
        return False

    def _admit(self, request: Request, arrival: Arrival, urgency: Urgency, *, starts: bool) -> Party:
        fields = leg_fields.of_alias(request)
        if self.profile.at_partner(request.caller):
            fields |= leg_fields.of_partners_user(arrival.invite)
        if arrival.session and not self.sessions.can_carry(arrival.session):
            self.set_urgency(urgency, arrival.client, request)
            [called] = self.invitations.ring([arrival.client], self.request, fields, expected=True)
            if isinstance(called, Refusal):
                raise called
            called.asked = request
            return called
        if arrival.session and not arrival.session.has_room:
            arrival.session.leave_least_urgent()
        # Joining a chat group is no request to talk.
        if self.group.chat or arrival.session:
            fields["request_floor"] = starts and not self.group.chat
        if self.acknowledgements.waits:
            fields["request_floor"] = False
        party = self.admit(arrival, fields)
        self.preemption.take_from_others([arrival.client])
        party.outcome = emergency.outcome_info(self.system, replace(request, cancels=frozenset()), self.group)
        try:
            self.apply_urgency(party, request, urgency)
            self.broadcast.on_join(party, request)
        except Refusal as refusal:
            self.drop(party, refusal)
            raise
        return party

    def _ask_for_floor(self, party: Party, request: Request) -> None:
        """Requests the floor for a party that we called back.

        `_admit` could not, since an invited leg is not yet a member.
        """
        self.broadcast.on_join(party, request)
        if self.urgency and request.raises == self.urgency:
            self.apply_urgency(party, request, self.urgency)
        elif party is self.initiator and not (self.group.chat or self.acknowledgements.waits):
            self.request_floor(party)

    def connect(self, headers: Headers | None = None) -> None:
        """Answers the initiator, now that there is someone to talk to, or the node buffers the speech."""
        if not (self.connected or self.acknowledgements.waits):
            self.connected = True
            self.partners.activate()
            self.partners.on_change()
            if shared := self.system.shared_floor_of(self.group.id):
                shared.update()
            if self.initiator and self.initiator in self.parties:
                self._accept(self.initiator, headers or self.acknowledgements.answer_headers())

    def _accept(self, party: Party, headers: Headers) -> None:
        if not party.asked:
            self.accept(party, headers, self.answer_info(party))

    def release_if_too_few(self) -> None:
        unwanted = not self.partners.want_call and all(party.invited and not party.asked for party in self.parties)
        is_alone = self._users_on_floor() < (1 if self.group.chat else 2)
        if is_alone and not unwanted and self.acknowledgements.waits:
            self.acknowledgements.abandon()
        elif is_alone or unwanted:
            self.release(Refusal(200 if self.connected else 480, "nobody else is in the call"))
