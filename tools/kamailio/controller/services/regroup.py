"""Regrouping (TS 23.379 10.9.1.4): several groups share one floor, under a temporary group.

Each group keeps its own call, with its members' dialogs and ports. While any of them has one, the temporary group has
a call without members, which decides for all:

    a call on the same node   PUT a leg with `link`
    a call on another node    PUT a `downstream` leg above and an `upstream` leg below, each with the other's ports
"""

import logging
import secrets
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..nodes.api import Json
from ..nodes.node import Node
from ..nodes.placement import Placement
from ..rules import groups
from ..rules.profile import Group
from ..rules.request import Refusal, Request
from ..sip.stack import after
from .system import System

if TYPE_CHECKING:
    from .group import GroupCall

log = logging.getLogger(__name__)

SERVER: Json = {"codec": "amr-wb", "payload_type": 97}
"""Each node adapts its own members' speech to this."""
ALL_RIGHTS: Json = {"priority": 255, "class": "emergency", "dispatcher": True}
"""The members' own legs limit them."""
REVIEW_S = 1
"""Nodes fill up, drain and come back without any call starting or ending."""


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
    """For when the group's call has been connected, or has ended."""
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
        """For each call that has joined: the legs that join it, the lower first."""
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
        """Never fails: a group is better off with a floor of its own for a while than without its call."""
        calls = self._calls()
        for ended in self._legs.keys() - calls:
            self._part(ended)
        if self._node and self._should_leave(self._node):
            self._close()
        were_apart, self._apart = self._apart, set()
        for call in [call for call in calls if call not in self._legs]:
            try:
                self._join(call)
            except Refusal as refusal:
                self._part(call)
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
        """Those that should share the floor. A broadcast stays among its own group's members.

        Until a call is connected, its initiator's request would hold the others' floor while its members ring.
        """
        calls = (self._system.group_calls.get(group.id) for group in self.groups)
        return [call for call in calls if call and call.connected and not call.request.broadcast]

    def _homes(self) -> list[Node]:
        return [call.node.current for call in self._calls()]

    def _should_leave(self, node: Node) -> bool:
        """The temporary call stays with the others, so that it keeps no node from draining and is lost with none.

        A node that takes no new call cannot be followed. Then any other will do.
        """
        homes = self._homes()
        if node in homes:
            return False
        return not homes or any(other.takes_calls for other in (homes if node.takes_calls else self._system.nodes))

    def _join(self, call: "GroupCall") -> None:
        call.node.pin()
        below, path = call.node.current, f"{call.path}/legs/regroup"
        above = self._node or self._open()
        legs = self._legs[call] = [(below, path)]
        if above is below:
            below.write("PUT", path, {"link": self._path.removeprefix("/calls/")})
            return
        upper_path, server = f"{self._path}/legs/{call.id}", SERVER | {"user": f"sip:{self._name}"}
        legs.append((above, upper_path))
        upper = above.write("PUT", upper_path, server | ALL_RIGHTS | {"role": "downstream", "invite": True})
        lower = below.write("PUT", path, server | {"role": "upstream"} | _ports(upper))
        above.write("PATCH", upper_path, _ports(lower))

    def _open(self) -> Node:
        first = self.groups[0]
        self._path = f"/calls/{self._system.profile.id_prefix}regroup-{secrets.token_hex(6)}"
        floor = {"mode": first.floor_mode, "max_talkers": first.max_talkers}
        placement = Placement(self._system.nodes, self._homes())
        placement.put(self._path, {"group": f"sip:{self._name}", "floor": floor, "timers_ms": {"t4": 0}})
        self._node = placement.current
        return self._node

    def _part(self, call: "GroupCall") -> None:
        for node, path in self._legs.pop(call, ()):
            node.delete(path)

    def _close(self) -> None:
        for call in list(self._legs):
            self._part(call)
        if self._node:
            self._node.delete(self._path)
        self._node = None


def _ports(leg: Json) -> Json:
    return {channel: leg["local"][channel] for channel in ("media", "floor")}
