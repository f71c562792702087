"""Moves one group call onto MBMS bearers and off them again (TS 23.379 10.10).

    enough members listen on a bearer        PUT    the mapping; the node repeats Map Group To Bearer
    a member reports that it hears the call  PATCH  its leg with `bearer`, which stops its unicast
    it reports that it does not, or restarts PATCH  its leg without `bearer`
    too few members have listened a while    page the group, PATCH their legs, and DELETE the mapping

Listening on the general purpose subchannel is never enough to move a leg, since the client may have missed the Map.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from ..loop import Timer, after
from ..nodes.api import Json
from ..rules.request import Refusal
from .bearers import NodeBearer
from .clients import Client
from .party import Party

if TYPE_CHECKING:
    from .group import GroupCall

log = logging.getLogger(__name__)

RETRY_S = 0.2
"""How soon a call tries again when a bearer is full, or its node has failed a request."""


@dataclass
class _Member:
    hears_on: NodeBearer | None = None
    """The bearer on which the client has reported that it hears this call, since the call was last mapped there."""
    misses_on: set[NodeBearer] = field(default_factory=set)
    """The bearers on which it has reported that it does not hear this call."""
    counted_on: NodeBearer | None = None
    """The one bearer among whose listeners it is counted."""
    leg_bearer: NodeBearer | None = None
    """The `bearer` that its leg has on the node."""


class Mappings:
    """Changes are only noted as they come. They go to the node together, in the next turn of the event loop."""

    def __init__(self, call: GroupCall) -> None:
        self.call = call
        self._listeners = call.system.listeners
        self._settings = call.profile.mbms
        self._enabled = call.group.mbms and bool(self._listeners.bearers)
        self._forbidden = False
        self._members: dict[Party, _Member] = {}
        self._changed: set[Party] = set()
        self._counts: Counter[NodeBearer] = Counter()
        self._subchannels: dict[NodeBearer, int] = {}
        """The bearers to which the call is mapped, each with its subchannel."""
        self._unmap_timers: dict[NodeBearer, Timer] = {}
        self._obstacles: dict[NodeBearer, str] = {}
        """Why the call could not be mapped at the last try. It keeps the log from repeating that."""
        self._review_timer: Timer | None = None
        self._retry_timer: Timer | None = None

    def page(self, clients: Iterable[Client]) -> None:
        """Pages the group on each bearer on which one of the devices listens."""
        if self._enabled:
            for bearer in {bearer for client in clients for bearer in self._listeners.bearers_of(client)}:
                bearer.page(self.call.group)

    def offer_fields(self, client: Client) -> Json:
        """The fields that offer a listener on a bearer the initiator's format, if that is an announced one.

        A listener with another payload type than the talker's gets the speech both ways, and MCOP then plays both.
        """
        initiator = self.call.initiator
        is_listener = self._enabled and self._listeners.bearers_of(client)
        return self._announced_format(initiator) if is_listener and initiator else {}

    def add(self, party: Party) -> None:
        if self._enabled and party.client.mcptt:
            self._members[party] = _Member()
            self._listeners.follow(party, self)
            self.update(party)

    def remove(self, party: Party) -> None:
        if member := self._members.pop(party, None):
            self._listeners.unfollow(party)
            self._changed.discard(party)
            self._count(member, None)
            self._review_soon()

    def update(self, party: Party) -> None:
        """Notes that a party has answered, or that its client listens on other bearers than before."""
        if party in self._members:
            self._changed.add(party)
            self._review_soon()

    def on_report(self, party: Party, bearers: Sequence[NodeBearer], *, listening: bool) -> None:
        """Takes a client's report about this call."""
        member = self._members[party]
        if listening:
            member.misses_on.difference_update(bearers)
            member.hears_on = next((bearer for bearer in bearers if bearer in self._subchannels), member.hears_on)
        else:
            member.misses_on.update(bearer for bearer in bearers if bearer in self._subchannels)
            if member.hears_on in bearers:
                member.hears_on = None
        self.update(party)

    def on_bearers_left(self, party: Party, bearers: Sequence[NodeBearer]) -> None:
        """Forgets what a client has reported about this call on bearers that it no longer receives."""
        member = self._members[party]
        member.misses_on.difference_update(bearers)
        if member.hears_on in bearers:
            member.hears_on = None
        self.update(party)

    def on_lost(self, bearer_id: str) -> None:
        """Gives up a mapping that a restarted node has refused."""
        for bearer in [bearer for bearer in self._subchannels if bearer.id == bearer_id]:
            self._unmap(bearer)

    def forbid(self, forbidden: bool) -> None:
        """Keeps the call off all bearers, as while it carries the speech of a group that has opted out."""
        self._forbidden = forbidden
        if forbidden:
            for bearer in list(self._subchannels):
                self._unmap(bearer)
        self._review_soon()

    def close(self) -> None:
        """Frees the subchannels of a call that has been deleted. The node has sent Unmap."""
        for timer in filter(None, (self._review_timer, self._retry_timer, *self._unmap_timers.values())):
            timer.cancel()
        for bearer, index in self._subchannels.items():
            bearer.free.append(index)
        self._subchannels.clear()

    def _review_soon(self) -> None:
        if self._enabled and not (self._review_timer or self.call.released):
            self._review_timer = after(0, self.call.guarded(self._review))

    def _retry_later(self) -> None:
        if self._retry_timer:
            self._retry_timer.cancel()
        self._retry_timer = after(RETRY_S, self._review_soon)

    def _review(self) -> None:
        self._review_timer = None
        self._update_legs()
        for bearer in self._listeners.bearers:
            count = self._counts[bearer]
            if bearer not in self._subchannels:
                # A leg that still names the bearer would go on it before its client has heard the new Map.
                if count >= self._settings.map_at and not (self._forbidden or self._changed):
                    self._map(bearer)
            elif count >= self._settings.unmap_below:
                self._cancel_unmapping(bearer)
            elif bearer not in self._unmap_timers:
                unmap = self.call.guarded(partial(self._unmap, bearer))
                self._unmap_timers[bearer] = after(self._settings.unmap_s, unmap)

    def _update_legs(self) -> None:
        """Counts the parties that have changed, and moves their legs. Those that fail are left in `_changed`."""
        moves: dict[Party, NodeBearer | None] = {}
        for party in self._changed:
            member = self._members[party]
            counted_on = self._best_bearer(party, member)
            self._count(member, counted_on)
            wanted = member.hears_on if counted_on else None
            if wanted is not member.leg_bearer:
                moves[party] = wanted
        self._changed.clear()
        requests = [("PATCH", self.call.leg_path(party), _leg_fields(bearer)) for party, bearer in moves.items()]
        results = self.call.node.current.write_many(requests, retry=False)
        for (party, bearer), result in zip(moves.items(), results, strict=True):
            if isinstance(result, Refusal):
                self._changed.add(party)
            else:
                self._members[party].leg_bearer = bearer
        if self._changed:
            self._retry_later()

    def _best_bearer(self, party: Party, member: _Member) -> NodeBearer | None:
        if party.invited or not self._announced_format(party):
            return None
        usable = (
            bearer
            for bearer in self._listeners.bearers_of(party.client)
            if bearer.node is self.call.node.current and bearer not in member.misses_on
        )
        return member.hears_on or next(usable, None)

    def _announced_format(self, party: Party) -> Json:
        """The codec and payload type of a party's leg. It is empty unless the announcement has them too.

        With both, the client can decode the bearer's speech whichever SDP it goes by. The node sends a leg on a bearer
        a unicast copy of any speech that is not in the leg's own format.
        """
        leg = self.call.node.current.recorded(party.session.path if party.session else self.call.leg_path(party))
        if leg.get("codec") != self._settings.codec or leg.get("payload_type") not in self._settings.payload_types:
            return {}
        return {"codec": leg["codec"], "payload_type": leg["payload_type"]}

    def _count(self, member: _Member, bearer: NodeBearer | None) -> None:
        if member.counted_on:
            self._counts[member.counted_on] -= 1
        if bearer:
            self._counts[bearer] += 1
        member.counted_on = bearer

    def _map(self, bearer: NodeBearer) -> None:
        try:
            if not (bearer.exists and bearer.free):
                raise Refusal(503, "it is full" if bearer.exists else "it is not on its node")
            self.call.node.pin()
            bearer.node.write("PUT", self.call.path + bearer.path, {"subchannel": bearer.free[0]}, retry=False)
        except Refusal as refusal:
            if self._obstacles.get(bearer) != refusal.cause:
                log.warning("%s: stays off the bearer %s for now: %r", self.call.id, bearer.name, refusal.cause)
            self._obstacles[bearer] = refusal.cause
            self._retry_later()
            return
        self._obstacles.pop(bearer, None)
        self._subchannels[bearer] = bearer.free.popleft()
        log.info("%s: mapped to the bearer %s, for %d listeners", self.call.id, bearer.name, self._counts[bearer])

    def _unmap(self, bearer: NodeBearer) -> None:
        self._cancel_unmapping(bearer)
        if any(member.leg_bearer is bearer for member in self._members.values()):
            bearer.page(self.call.group)
        for party in self._members:
            self.on_bearers_left(party, [bearer])
        # Move the legs first, since the node then tells each client the state of the floor.
        self._update_legs()
        bearer.node.delete(self.call.path + bearer.path)
        bearer.free.append(self._subchannels.pop(bearer))
        log.info("%s: unmapped from the bearer %s", self.call.id, bearer.name)

    def _cancel_unmapping(self, bearer: NodeBearer) -> None:
        if timer := self._unmap_timers.pop(bearer, None):
            timer.cancel()


def _leg_fields(bearer: NodeBearer | None) -> Json:
    """A bearer with a `floor_key` has a `control_key` too, so a client that has read its Map has been given keys."""
    return {"bearer": bearer.id if bearer else None, "bearer_key": bool(bearer and "floor_key" in bearer.settings.keys)}
