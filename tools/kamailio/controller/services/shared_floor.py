"""Merges the calls that were running when their groups were regrouped (TS 23.379 10.9.1.4).

Each of them goes on until it ends, with its members' dialogs and ports, and the temporary group's own call joins them.
While there are several, a call without members controls the floor for all:

    a call on the same node   PUT a leg with `link`
    a call on another node    PUT an `upstream` leg in it and a `downstream` leg in the controlling call

If a partner hosts the temporary group, that group's call is the controlling call here, since it leads to the host.
"""

import logging
import secrets
from contextlib import suppress
from typing import TYPE_CHECKING

from ..loop import after
from ..nodes.api import Json
from ..nodes.node import Node
from ..nodes.placement import Placement
from ..rules.regroups import Regroup
from ..rules.request import Refusal, Urgency
from . import leg_fields
from .system import System

if TYPE_CHECKING:
    from .group import GroupCall

log = logging.getLogger(__name__)

ALL_RIGHTS: Json = {"priority": 255, "class": "emergency", "dispatcher": True}
"""The rights of a downstream leg. They restrict nothing, since each member's own leg has its real rights."""
REVIEW_S = 1
"""How often the nodes are checked, since they may fill up, drain or come back while no call starts or ends."""


class SharedFloor:
    def __init__(self, system: System, regroup: Regroup) -> None:
        """Joins all the running calls, or none."""
        self._system = system
        self._regroup = regroup
        self._group = regroup.group
        self._node: Node | None = None
        self._path = ""
        self._to_host: GroupCall | None = None
        self._urgency = Urgency.NORMAL
        self._legs: dict[GroupCall, list[tuple[Node, str]]] = {}
        """For each call that has joined, the legs that connect it to the controlling call."""
        self._apart: set[GroupCall] = set()
        """The calls that could not be joined at the last try."""
        try:
            for call in self._calls():
                self._join(call)
        except Refusal:
            self._close()
            raise
        self._timer = after(REVIEW_S, self._review)

    def merged(self) -> list["GroupCall"]:
        """The calls whose members hear each other. A broadcast call is left out, since it has its own listeners."""
        calls = (self._system.group_calls.get(group.id) for group in (self._group, *self._regroup.constituents))
        return [call for call in calls if call and not call.request.broadcast]

    def on_release(self, call: "GroupCall") -> None:
        """The devices of a call that is ending go over to the temporary group's call."""
        self.update()
        if successor := self._system.group_calls.get(self._group.id):
            devices = [party.client for party in call.parties]
            after(0, lambda: successor.members.bring_in(devices))

    def update(self) -> None:
        """Joins new calls and detaches ended ones.

        It never fails: a call that cannot be joined keeps its own floor for now.
        """
        if not any(group.id in self._system.group_calls for group in self._regroup.constituents):
            self.end()
            return
        own = self._system.group_calls.get(self._group.id)
        to_host = own if own and own.partners.host and own.connected and own in self.merged() else None
        if to_host is not self._to_host:
            self._close()
            self._to_host = to_host
        calls = self._calls()
        for ended in self._legs.keys() - calls:
            self._detach(ended)
        if self._node and not to_host and self._should_leave(self._node):
            self._close()
        were_apart = self._apart
        self._apart = set()
        for call in [call for call in calls if call not in self._legs]:
            try:
                self._join(call)
            except Refusal as refusal:
                self._detach(call)
                self._apart.add(call)
                if call not in were_apart:
                    log.warning("%s stays apart from %s: %r", call.id, self._group.id, refusal.cause)
            else:
                log.info("%s has joined %s", call.id, self._group.id)
        self.show_urgency()

    def show_urgency(self) -> None:
        """Floor messages show only the controlling call's urgency. If the node refuses, the next review tries again."""
        urgency = self._highest_urgency()
        if self._node and not self._to_host and urgency != self._urgency:
            with suppress(Refusal):
                self._node.write("PATCH", self._path, {"urgency": urgency.name.lower()})
                self._urgency = urgency

    def on_lost(self, path: str) -> None:
        if path == self._path or any(path == own for legs in self._legs.values() for _, own in legs):
            self._close()
            self.update()

    def end(self) -> None:
        del self._system.shared_floors[self._group.id]
        self._timer.cancel()
        self._close()

    def _review(self) -> None:
        self._timer = after(REVIEW_S, self._review)
        self.update()
        # A call whose last member has nobody left to talk to in the other calls must end too.
        for call in self.merged():
            call.release_if_too_few()

    def _calls(self) -> list["GroupCall"]:
        """The calls that should be joined to the controlling call now.

        A call that is not yet connected is left out. Its initiator would hold the shared floor while its members ring.
        A call that a partner hosts is joined there.
        """
        calls = [call for call in self.merged() if call.connected and not call.partners.host]
        return calls if len(calls) > 1 or self._to_host else []

    def _highest_urgency(self) -> Urgency:
        return max((call.urgency for call in self.merged()), default=Urgency.NORMAL)

    def _call_nodes(self) -> list[Node]:
        return [call.node.current for call in self._calls()]

    def _should_leave(self, node: Node) -> bool:
        """Whether the controlling call should move away from this node.

        It should be on a node that has one of the groups' calls. Elsewhere it would keep a node from draining, and be
        lost with that node. If the groups' nodes take no new calls, it moves only if its own node takes none either.
        """
        call_nodes = self._call_nodes()
        if node in call_nodes:
            return False
        return not call_nodes or any(
            other.takes_calls for other in (call_nodes if node.takes_calls else self._system.nodes)
        )

    def _join(self, call: "GroupCall") -> None:
        call.node.pin()
        call.mappings.forbid(not self._group.mbms)
        below = call.node.current
        path = f"{call.path}/legs/regroup"
        above = self._node or self._open()
        legs = self._legs[call] = [(below, path)]
        if above is below:
            below.write("PUT", path, {"link": self._path.removeprefix("/calls/")})
            return
        upper_path = f"{self._path}/legs/{call.id}"
        server = leg_fields.BETWEEN_NODES | {"user": f"sip:{self._group.id}"}
        legs.append((above, upper_path))
        upper = above.write("PUT", upper_path, server | ALL_RIGHTS | {"role": "downstream", "invite": True})
        lower = below.write("PUT", path, server | {"role": "upstream"} | _ports(upper))
        above.write("PATCH", upper_path, _ports(lower))

    def _open(self) -> Node:
        if self._to_host:
            self._path = self._to_host.path
            self._node = self._to_host.node.current
            return self._node
        group = self._group
        self._path = f"/calls/{self._system.profile.id_prefix}regroup-{secrets.token_hex(6)}"
        floor = {"mode": group.floor_mode, "max_talkers": group.max_talkers}
        placement = Placement(self._system.nodes, self._call_nodes())
        # Each group's own call does any recording.
        fields = leg_fields.of_call(group.options, 0, 0, floor) | {"group": f"sip:{self._group.id}", "record": False}
        self._urgency = self._highest_urgency()
        placement.put(self._path, fields | {"urgency": self._urgency.name.lower()})
        self._node = placement.current
        return self._node

    def _detach(self, call: "GroupCall") -> None:
        for node, path in self._legs.pop(call, ()):
            node.delete(path)
        call.mappings.forbid(False)

    def _close(self) -> None:
        for call in list(self._legs):
            self._detach(call)
        if self._node and not self._to_host:
            self._node.delete(self._path)
        self._node = None


def _ports(leg: Json) -> Json:
    return {channel: leg["local"][channel] for channel in ("media", "floor")}
