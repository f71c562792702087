"""Regrouping (TS 23.379 10.9.1.4): several groups share one floor, under a temporary group.

Each group keeps its own call, with its members' dialogs and ports. While any of them has one, the temporary group has
a call without members, which controls the floor for all:

    a call on the same node   PUT a leg with `link`
    a call on another node    PUT an `upstream` leg in it and a `downstream` leg in the temporary call
"""

import logging
import secrets
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..loop import after
from ..nodes.api import Json
from ..nodes.node import Node
from ..nodes.placement import Placement
from ..rules import groups
from ..rules.profile import Group
from ..rules.request import Refusal, Request
from . import leg_fields
from .system import System

if TYPE_CHECKING:
    from .group import GroupCall

log = logging.getLogger(__name__)

SERVER: Json = {"codec": "amr-wb", "payload_type": 97}
"""The format of speech between two nodes. Each node converts its own members' speech to and from it."""
ALL_RIGHTS: Json = {"priority": 255, "class": "emergency", "dispatcher": True}
"""The rights of a downstream leg. They restrict nothing, since each member's own leg has its real rights."""
REVIEW_S = 1
"""How often a regroup checks its nodes, which may fill up, drain or come back while no call starts or ends."""


def create(system: System, request: Request) -> None:
    regrouped = {group.id for regroup in system.regroups.values() for group in regroup.groups}
    listed = groups.to_regroup(system.profile, request, regrouped)
    if request.target in system.regroups or request.target in system.group_calls:
        raise Refusal(403, f"{request.target} is in use")
    system.regroups[request.target] = Regroup(system, request.target, listed)
    log.info("%s regroups %s as %s", request.caller, ", ".join(request.listed), request.target)


def cancel(system: System, request: Request) -> None:
    groups.check_may_regroup(system.profile, request.caller)
    if not (regroup := system.regroups.get(request.target)):
        raise Refusal(404, f"{request.target} is not a temporary group")
    regroup.end()
    log.info("%s cancels %s", request.caller, request.target)


def update(system: System, group: Group) -> None:
    """Updates the regroup that the group is in. Call it when the group's call has been connected or has ended."""
    for regroup in system.regroups.values():
        if group in regroup.groups:
            regroup.update()


class Regroup:
    def __init__(self, system: System, name: str, listed: Sequence[Group]) -> None:
        """Joins all the groups' calls, or none."""
        self.groups = listed
        self._system = system
        self._name = name
        self._node: Node | None = None
        self._path = ""
        self._legs: dict[GroupCall, list[tuple[Node, str]]] = {}
        """For each call that has joined, the legs that connect it to the temporary call. Its own leg comes first."""
        self._apart: set[GroupCall] = set()
        """The calls that could not be joined at the last try."""
        try:
            for call in self._calls():
                self._join(call)
        except Refusal:
            self._close()
            raise
        self._timer = after(REVIEW_S, self._review)

    def update(self) -> None:
        """Joins new calls and detaches ended ones.

        It never fails: a call that cannot be joined keeps its own floor for now.
        """
        calls = self._calls()
        for ended in self._legs.keys() - calls:
            self._detach(ended)
        if self._node and self._should_leave(self._node):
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
                    log.warning("%s stays apart from %s: %r", call.id, self._name, refusal.cause)
            else:
                log.info("%s has joined %s", call.id, self._name)

    def on_lost(self, path: str) -> None:
        if path == self._path or any(path == own for legs in self._legs.values() for _, own in legs):
            self._close()
            self.update()

    def end(self) -> None:
        del self._system.regroups[self._name]
        self._timer.cancel()
        self._close()

    def _review(self) -> None:
        self._timer = after(REVIEW_S, self._review)
        self.update()

    def _calls(self) -> list["GroupCall"]:
        """The calls that should share the floor. A broadcast is left out, since it stays within its own group.

        A call that is not yet connected is left out too. Its initiator would hold the shared floor while its members
        ring.
        """
        calls = (self._system.group_calls.get(group.id) for group in self.groups)
        return [call for call in calls if call and call.connected and not call.request.broadcast]

    def _call_nodes(self) -> list[Node]:
        return [call.node.current for call in self._calls()]

    def _should_leave(self, node: Node) -> bool:
        """Whether the temporary call should move away from this node.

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
        call.mappings.forbid(not all(group.mbms for group in self.groups))
        below = call.node.current
        path = f"{call.path}/legs/regroup"
        above = self._node or self._open()
        legs = self._legs[call] = [(below, path)]
        if above is below:
            below.write("PUT", path, {"link": self._path.removeprefix("/calls/")})
            return
        upper_path = f"{self._path}/legs/{call.id}"
        server = SERVER | {"user": f"sip:{self._name}"}
        legs.append((above, upper_path))
        upper = above.write("PUT", upper_path, server | ALL_RIGHTS | {"role": "downstream", "invite": True})
        lower = below.write("PUT", path, server | {"role": "upstream"} | _ports(upper))
        above.write("PATCH", upper_path, _ports(lower))

    def _open(self) -> Node:
        first = self.groups[0]
        self._path = f"/calls/{self._system.profile.id_prefix}regroup-{secrets.token_hex(6)}"
        floor = {"mode": first.floor_mode, "max_talkers": first.max_talkers}
        placement = Placement(self._system.nodes, self._call_nodes())
        # Each group's own call does any recording.
        fields = leg_fields.of_call(first.options, 0, 0, floor) | {"group": f"sip:{self._name}", "record": False}
        placement.put(self._path, fields)
        self._node = placement.current
        return self._node

    def _detach(self, call: "GroupCall") -> None:
        for node, path in self._legs.pop(call, ()):
            node.delete(path)
        call.mappings.forbid(False)

    def _close(self) -> None:
        for call in list(self._legs):
            self._detach(call)
        if self._node:
            self._node.delete(self._path)
        self._node = None


def _ports(leg: Json) -> Json:
    return {channel: leg["local"][channel] for channel in ("media", "floor")}
