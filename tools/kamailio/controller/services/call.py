"""What every call does: it keeps one leg on the node for each party, and removes it when the party goes.

This is where SIP meets the node's API:

    a client's INVITE       PUT   the leg with its `sdp`; `local_sdp` is the answer
    our INVITE              PUT   the leg with `invite`; `local_sdp` is the offer
    the answer to that      PATCH the leg with its `sdp`, which makes it a member
    a re-INVITE             PATCH the leg with the new `sdp`
    BYE, CANCEL, a failure  DELETE the leg
"""

import logging
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import count
from operator import attrgetter
from typing import ParamSpec

from ..loop import in_slices
from ..nodes.api import Json
from ..nodes.node import Node
from ..nodes.placement import Placement
from ..rules.profile import Group
from ..rules.request import Refusal, Request, Urgency
from ..rules.sessions import Cause, cause_of
from ..sip import bodies, call_details, encoding
from ..sip.bodies import Info
from ..sip.invite import InviteDialog
from ..sip.message import Headers, Message
from ..sip.received import Received
from ..sip.transaction import Transaction, as_refusal
from . import call_notices, descriptions, emergency, leg_fields, locations
from .clients import Client
from .invitations import Invitations
from .party import Arrival, Parties, Party, media_fields
from .session import Session, with_cause
from .session_parties import SessionParties
from .system import System

log = logging.getLogger(__name__)

P = ParamSpec("P")
WARNINGS = {"floor.revoke_soon": "the talk limit is reached", "call.inactive_soon": "the hang time runs out"}


class Call(ABC):
    group: Group | None = None
    arbitrates = True
    """Whether our node controls the floor.

    It does not in a call without floor control, or in one that a partner controls.
    """

    def __init__(
        self, system: System, request: Request, urgency: Urgency, settings: Json, near: Iterable[Node] = ()
    ) -> None:
        self.system = system
        self.profile = system.profile
        self.node = Placement(system.nodes, near)
        self.request = request
        self.urgency = urgency
        self.parties = Parties()
        self.invitations = Invitations(self)
        self.sessions = SessionParties(self)
        self.connected = False
        self.ended_by: Refusal | None = None
        self._expiry: Cause | None = None
        """The timer that has ended the call, as Disconnect names it."""
        self.identity = f"{request.service}-{secrets.token_hex(6)}@{self.profile.domain}"
        """The session identity, which is our Contact, and by which a client rejoins."""
        self.id = system.id_of(self.identity)
        self.path = f"/calls/{self.id}"
        self._leg_numbers = count(1)
        self.end_to_end = settings["end_to_end"]
        self.node.put(self.path, settings | {"session_uri": f"sip:{self.identity}", "urgency": urgency.name.lower()})
        system.calls[self.id] = self
        system.calls_by_caller.setdefault(request.caller, set()).add(self)
        log.info("%s: %s calls %s", self.id, request.caller, request.target)

    @property
    def released(self) -> bool:
        return self.ended_by is not None

    @property
    def is_urgent(self) -> bool:
        """Whether nothing may end or pre-empt the call. An alert puts a party in an emergency, but not its call."""
        return bool(self.urgency) or any(map(self.parties.of, self.system.emergencies.users_in(self.group)))

    @abstractmethod
    def on_ringing(self, party: Party) -> None: ...

    @abstractmethod
    def on_answer(self, party: Party) -> None: ...

    @abstractmethod
    def on_failure(self, party: Party, response: Received) -> None:
        """An invited party has refused, or cannot be reached. It has been dropped."""

    @abstractmethod
    def on_no_answer(self, party: Party) -> None:
        """An invited party's time has run out. It has been dropped."""

    @abstractmethod
    def on_leave(self, party: Party, bye: Received | None) -> None:
        """A party has hung up or vanished. It has been dropped."""

    def on_other_call(self, party: Party, *, calls: bool) -> None:  # noqa: B027
        """The party's user is about to get a leg in another call, which it makes or joins itself if `calls` is set."""

    def on_request(self, party: Party, transaction: Transaction) -> None:
        self.serve_offer(party, transaction, {})

    def serve_offer(self, party: Party, transaction: Transaction, further_info: Info) -> None:
        """Serves a re-INVITE or an UPDATE."""
        message = transaction.message
        if message.method not in ("INVITE", "UPDATE") or not party.dialog:
            raise Refusal(405, f"this call takes no {message.method}")

        def take_offer() -> None:
            if bodies.SDP in message.parts:
                self.node.patch(self.leg_path(party), descriptions.take_offer(party, message))

        info = further_info | self.serve_indicators(party, message, take_offer)
        has_sdp = message.method == "INVITE" or bodies.SDP in message.parts
        party.dialog.accept_offer(
            transaction, bodies.compose({}, info, descriptions.for_party(self, party) if has_sdp else "")
        )

    def serve_indicators(self, party: Party, message: Received, take_offer: Callable[[], None] = lambda: None) -> Info:
        """Carries out the upgrade or cancellation in a party's request, and returns the mcptt-info for its answer.

        `take_offer` runs only if the request is allowed, and before the floor is requested.
        """
        request = encoding.read(message, party.user, self.request.target)
        if request.has_indicators and not party.has_leg:
            raise Refusal(491, "the call is not answered yet")
        with emergency.showing_state(self.system, request, self.group, self.urgency):
            urgency = emergency.on_change(self.system, request, self.urgency, self.group)
            if not self.group and Urgency.EMERGENCY not in request.cancels:
                for user in {other.user for other in self.parties} - {party.user}:
                    emergency.alert_callee(self.system, request, user)
            take_offer()
            self.apply_urgency(party, request, urgency)
        if not request.has_indicators:
            return {}
        outcome = emergency.outcome_info(self.system, request, self.group)
        return outcome | encoding.urgency_info(Urgency.NORMAL, self.urgency)

    def on_event(self, event: Json) -> None:
        """Releases the call when one of its timers runs out. The node only reports that, and does not end calls."""
        if event["type"].startswith("session."):
            self.sessions.on_event(event)
        elif event["type"] == "call.inactive" and self.connected:
            self._expiry = Cause.INACTIVITY
            self.release(Refusal(200, "the hang time ran out"))
        elif event["type"] == "call.max_duration":
            self._expiry = Cause.GROUP_CALL_EXPIRED if self.group else Cause.PRIVATE_CALL_EXPIRED
            self.release(Refusal(200 if self.connected else 408, "the call reached its longest duration"))
        elif event["type"] in WARNINGS:
            # The standard defines no message that would warn a client.
            log.info("%s: %s in %s ms", self.id, WARNINGS[event["type"]], event.get("remaining_ms"))

    def leg_path(self, party: Party) -> str:
        return f"{self.path}/legs/{party.leg}"

    def new_party(
        self, client: Client, dialog: InviteDialog | None, session: Session | None = None, *, calls: bool = False
    ) -> Party:
        """Every way into a call leads through here before the party has a leg. `calls` means that it asked to come."""
        for other, call in self.system.parties_of(client.user):
            if call is not self and not call.released:
                call.on_other_call(other, calls=calls)
        leg = f"{client.user.partition('@')[0]}-{next(self._leg_numbers)}"
        return Party(client.user, client, leg, dialog, session, reads_info=client.mcptt or session is not None)

    def fields_of(self, party: Party) -> Json:
        fields = leg_fields.of_user(self.profile, party.user, self.group) | self._emergency_class(party)
        fields |= locations.hiding_fields(self.system, party.user)
        if party.session:
            return fields | party.session.leg_fields(self.group)
        if not (party.client.mcptt or self.end_to_end):
            fields |= leg_fields.of_phone(self.profile, party.user)
        return fields | leg_fields.of_device(self.profile, party.user)

    def invitation_info(self, party: Party, request: Request) -> Info:
        return call_details.invitation_info(request, party.user, self.group.id if self.group else None)

    def offer_fields(self, party: Party) -> Json:
        """Further fields for the leg of a party to whom we send an INVITE."""
        return {}

    def enter(self, party: Party) -> None:
        """Takes in a new party whose leg has been created."""
        self.parties.add(party)
        if party.user in self.profile.users:
            self.system.parties_by_user.setdefault(party.user, {})[party] = self
            self.system.parties_by_identity.setdefault(party.client.address.identity, {})[party] = self
        if party.session:
            party.session.calls[party] = self
        if dialog := party.dialog:
            dialog.contact = encoding.contact(self.identity, mcptt=party.reads_info)
            dialog.new_flow = party.client.flow_tracker()
            dialog.on_request = lambda transaction: self.on_request(party, transaction)
            dialog.on_answer = self.guarded(lambda message: self._on_later_answer(party, message))
            dialog.on_end = self.guarded(lambda bye: self.leave(party, bye))

    def admit(self, arrival: Arrival, fields: Json) -> Party:
        """Adds a party that has asked to be in the call."""
        party = self.new_party(arrival.client, arrival.dialog, arrival.session, calls=True)
        party.reads_info |= bodies.INFO in arrival.invite.parts
        if arrival.session:
            self.node.pin()
            fields = fields | self.sessions.connect_fields({})
        elif arrival.offer:
            fields = fields | descriptions.take_offer(party, arrival.invite)
        else:
            # Our 200 has the offer, and its ACK the answer.
            fields = fields | {"invite": True}
            party.has_media = False
        fields = fields | locations.talker_fields(self.system, party.user)
        self.node.put(self.leg_path(party), self.fields_of(party) | fields)
        self.enter(party)
        return party

    def accept(self, party: Party, headers: Headers, info: Info) -> None:
        """Answers a party's INVITE."""
        if party.dialog:
            info = info | self.indicators_for(party)
            party.dialog.accept(
                bodies.compose(headers, info if party.reads_info else {}, descriptions.for_party(self, party))
            )

    def indicators_for(self, party: Party) -> Info:
        """The indicators in the answer to a party that has asked to be in the call."""
        return party.outcome | encoding.urgency_info(Urgency.NORMAL, self.urgency)

    def apply_urgency(self, party: Party, request: Request, urgency: Urgency) -> None:
        """Sets the call's urgency first, so that the floor request of the party who raised it pre-empts the talker."""
        self.set_urgency(urgency, party.client, request)
        if self.arbitrates and urgency and request.raises == urgency:
            self.request_floor(party, {"class": urgency.name.lower()} | self._emergency_class(party))

    def request_floor(self, party: Party, fields: Json | None = None) -> None:
        """Makes an implicit floor request for a party that has its leg."""
        request = {"request_floor": True} | locations.talker_fields(self.system, party.user)
        self.node.patch(self.leg_path(party), request | (fields or {}))

    def set_urgency(self, urgency: Urgency, by: Client | None, request: Request | None = None) -> None:
        """Tells the parties too. If `by` made the `request` within the call, it learns the outcome from its answer."""
        before = self.urgency
        if urgency == before:
            return
        # Change the call after its legs, so that a cancellation that fails halfway can be repeated.
        if urgency < before:
            self.reset_classes(self.parties)
        self.node.patch(self.path, {"urgency": urgency.name.lower()})
        self.urgency = urgency
        others = [party for party in self.parties if not (request and party.client is by)]
        call_notices.tell(
            self, others, encoding.change_info(before, urgency, by.user_in_calls if by else None), request
        )

    def reset_classes(self, parties: Iterable[Party]) -> None:
        """Gives each leg the class of its user's rank, or the emergency class while the user is in that state."""
        resets = []
        for party in filter(attrgetter("has_leg"), parties):
            rank = leg_fields.of_user(self.profile, party.user, self.group).get("class", "ordinary")
            resets.append(("PATCH", self.leg_path(party), {"class": rank} | self._emergency_class(party)))
        for result in self.node.write_many(resets):
            if isinstance(result, Refusal):
                raise result

    def priority_header(self) -> Headers:
        return {"Resource-Priority": self.profile.resource_priority[self.urgency]}

    def leave(self, party: Party, bye: Received | None = None) -> None:
        self.drop(party, Refusal(200, f"{party.user} has left"))
        self.on_leave(party, bye)

    def expel(self, party: Party, why: Refusal) -> None:
        """Removes a party that has not chosen to leave, and lets the call end if it cannot go on without it."""
        self.drop(party, why)
        self.guarded(self.on_leave)(party, None)

    def drop(self, party: Party, why: Refusal, message: Message | None = None) -> None:
        """Removes a party. Its leg is deleted before its dialog ends, so that it gets no media after the BYE."""
        self._exit(party)
        if party.has_leg:
            self.node.delete(self.leg_path(party))
        if party.dialog:
            party.dialog.end(why, message)

    def release(self, why: Refusal) -> None:
        if self.released:
            return
        self.ended_by = why
        del self.system.calls[self.id]
        own = self.system.calls_by_caller[self.request.caller]
        own.remove(self)
        if not own:
            del self.system.calls_by_caller[self.request.caller]
        log.info("%s: released: %r", self.id, why.cause)
        self.node.delete(with_cause(self.path, self._expiry or cause_of(why)))
        dialogs = [party.dialog for party in self.parties if party.dialog]
        for party in list(self.parties):
            self._exit(party)
            if party.session and party.awaits_connect and not party.has_leg:
                party.session.report_failure(self.identity, why)

        def end(some: Sequence[InviteDialog]) -> None:
            for dialog in some:
                dialog.end(why)

        in_slices(dialogs, end)

    def guarded(self, step: Callable[P, None]) -> Callable[P, None]:
        """Wraps a step so that its failure releases the call. That leaves no leg behind, and tells every party why."""
        return partial(self._run_guarded, step)

    def abandon(self, error: Exception) -> Refusal:
        why = as_refusal(error)
        self.release(why)
        return why

    def _run_guarded(self, step: Callable[..., None], *arguments: object, **named: object) -> None:
        try:
            step(*arguments, **named)
        except Exception as error:
            self.abandon(error)

    def _exit(self, party: Party) -> None:
        self.parties.remove(party)
        self.system.parties_by_user.get(party.user, {}).pop(party, None)
        self.system.parties_by_identity.get(party.client.address.identity, {}).pop(party, None)
        if party.timer:
            party.timer.cancel()
        self.sessions.on_exit(party)
        if party.dialog:
            party.dialog.disown()

    def _emergency_class(self, party: Party) -> Json:
        holds = self.arbitrates and self.system.emergencies.holds_in(party.user, self.group)
        return {"class": "emergency"} if holds else {}

    def _on_later_answer(self, party: Party, message: Received) -> None:
        """An answer that the node refuses leaves a member's media as they were. A party without media must go."""
        try:
            self.node.patch(self.leg_path(party), media_fields(message))
            party.has_media = True
        except Refusal as refusal:
            if not party.has_media:
                self.expel(party, refusal)
