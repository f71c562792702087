"""What makes a group call a broadcast (TS 23.379 10.6.2.5, 10.6.2.11).

A prearranged broadcast is a call that ends with its talk burst. In a chat group the call goes on, and is a broadcast on
the node only for that burst. A broadcast to a hierarchy releases the ordinary prearranged calls beneath it. The chat
calls beneath it are silenced instead, since nobody would call their members back.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from ..loop import Timer, after
from ..nodes.api import Json
from ..rules import broadcasts
from ..rules.profile import Group
from ..rules.request import Refusal, Request, Urgency
from ..sip import bodies, encoding
from ..sip.received import Received
from .clients import Client
from .party import Party
from .system import System

if TYPE_CHECKING:
    from .group import GroupCall

log = logging.getLogger(__name__)

REVIEW_S = 1
"""How often a chat call's state is checked during a broadcast, in case an event or a request to the node was lost."""
OVER = "the broadcast is over"


def starting(system: System, group: Group, request: Request) -> Request:
    """Checks a request that starts a call, and returns it with the broadcast indicator that the call is to have."""
    is_urgent = system.emergencies.makes_urgent(request, group)
    above = _broadcast_above(system, group)
    if group.chat:
        # The first to join has no listeners.
        if request.broadcast:
            broadcasts.in_chat(system.profile, group, request, Urgency.NORMAL, is_busy=bool(above))
        return replace(request, broadcast=False)
    if above and not (is_urgent or group.id in system.group_states):
        raise Refusal(486, f"a broadcast to {above.group.id} is running")
    return replace(request, broadcast=True) if group.broadcast_kind and not is_urgent else request


class Broadcast:
    """Every group call has one, since any chat call can become a broadcast or be silenced by one."""

    def __init__(self, call: GroupCall, system: System, request: Request) -> None:
        self._call = call
        self._system = system
        self._subordinates: set[str] = set()
        """The groups whose affiliated devices are invited, besides those of the call's own group."""
        self.outranked: set[str] = set()
        """The groups whose ordinary calls give way."""
        self._chat_originator: Party | None = None
        self._chat_fields = _kind_fields(None, silenced=False)
        self._timer: Timer | None = None
        if request.broadcast:
            self._find_groups_beneath()

    def devices_beneath(self) -> list[Client]:
        return [client for group in self._subordinates for client in self._system.clients.affiliated_to(group)]

    def reaches(self, affiliations: Iterable[str]) -> bool:
        return not self._subordinates.isdisjoint(affiliations)

    def spares(self, client: Client) -> bool:
        """Whether the device is in an urgent call, which a broadcast to a hierarchy leaves alone."""
        if not (self._call.group.broadcast_kind and self._call.request.broadcast):
            return False
        return any(call.is_urgent and call is not self._call for _, call in self._system.parties_at(client))

    def start(self, originators_leg: str) -> None:
        """Gives the floor to the originator alone, and makes the calls beneath give way. It precedes any invitation."""
        call = self._call
        if call.request.broadcast:
            call.node.patch(call.path, {"talker": originators_leg})
            if self.outranked:
                self._system.broadcasts.add(call)
            for other in self._calls_beneath():
                if other.group.chat:
                    other.broadcast._review()
                elif not other.is_urgent:
                    other.release(Refusal(486, f"pre-empted by a broadcast to {call.group.id}"))

    def checked(self, request: Request) -> Request:
        """Checks a request to the running call, and returns it with the broadcast indicator that it is served with."""
        call = self._call
        if not (request.broadcast and call.group.chat):
            return request
        is_busy = self._chat_originator is not None or self._is_silenced()
        return broadcasts.in_chat(call.profile, call.group, request, call.urgency, is_busy=is_busy)

    def on_join(self, party: Party, request: Request) -> None:
        """Begins the broadcast that a member of a chat call has asked for."""
        call = self._call
        if request.broadcast and call.group.chat:
            self._chat_originator = party
            try:
                self._update_chat()
                call.request_floor(party)
            finally:
                self._review_later()

    def read_reinvite(self, party: Party, message: Received) -> Request:
        """A refresh may repeat the indicator of an earlier request, so only one that asks for the floor counts."""
        request = encoding.read(message, party.user, self._call.group.id)
        asks_for_floor = "mc_implicit_request" in message.parts.get(bodies.SDP, "")
        return self.checked(replace(request, broadcast=request.broadcast and asks_for_floor))

    def on_idle(self) -> None:
        """The floor is idle only after the burst of anyone who has overridden the originator too."""
        if self._call.request.broadcast:
            self._call.release(Refusal(200, OVER))
        elif self._chat_originator:
            self._review()

    def on_urgency(self, request: Request | None) -> None:
        """Call it for each arrival and each change of urgency. It silences or frees a chat call to match.

        A listener's emergency makes the broadcast an ordinary call, in which the others can answer.
        """
        call = self._call
        originator = self._chat_originator.user if self._chat_originator else call.request.caller
        is_from_listener = request is not None and request.caller != originator
        if request and is_from_listener and self._system.emergencies.holds_in(request.caller, call.group):
            self._chat_originator = None
            if call.request.broadcast:
                call.node.patch(call.path, _kind_fields(None, silenced=False))
                call.request = replace(call.request, broadcast=False)
                self.close()
        if call.group.chat:
            self._update_chat()
            self._review_later()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._call in self._system.broadcasts:
            self._system.broadcasts.remove(self._call)
            for other in self._calls_beneath():
                if other.group.chat:
                    other.broadcast._review()

    def _find_groups_beneath(self) -> None:
        system = self._system
        group = self._call.group
        regroup = system.regroups.named(group.id)
        below = {subordinate.id for subordinate in broadcasts.beneath(system.profile, group)}
        self.outranked = below | {old.id for old in (regroup.constituents if regroup else ())}
        for name in below:
            temporary = system.regroups.containing(name)
            if temporary and all(old.id in below for old in temporary.constituents):
                self.outranked.add(temporary.group.id)
            call = system.group_calls.get(name)
            if not (call and call.is_urgent):
                self._subordinates.add(name)

    def _calls_beneath(self) -> list[GroupCall]:
        return [call for name in self.outranked if (call := self._system.group_calls.get(name))]

    def _is_silenced(self) -> bool:
        return _broadcast_above(self._system, self._call.group) is not None and not self._call.is_urgent

    def _update_chat(self) -> None:
        if self._is_silenced():
            self._chat_originator = None
        fields = _kind_fields(self._chat_originator, silenced=self._is_silenced())
        if fields != self._chat_fields:
            self._call.node.patch(self._call.path, fields)
            self._chat_fields = fields

    def _review(self) -> None:
        """Ends a chat call's broadcast once its floor is idle, and silences the call while it is outranked."""
        call = self._call
        try:
            if self._chat_originator:
                floor = call.node.get(f"{call.path}/floor")
                if not (floor["talkers"] or floor["queue"]):
                    self._chat_originator = None
            self._update_chat()
        except Refusal as refusal:
            log.warning("%s does not follow a broadcast for now: %r", call.id, refusal.cause)
        self._review_later()

    def _review_later(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._chat_originator or self._is_silenced() or self._chat_fields["kind"] != "group":
            self._timer = after(REVIEW_S, self._review)


def _broadcast_above(system: System, group: Group) -> GroupCall | None:
    return next((call for call in system.broadcasts if group.id in call.broadcast.outranked), None)


def _kind_fields(originator: Party | None, *, silenced: bool) -> Json:
    """In a broadcast without a talker, the node grants the floor only to those who may override."""
    return {
        "kind": "broadcast" if originator or silenced else "group",
        "talker": originator.leg if originator else None,
    }
