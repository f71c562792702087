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
from ..rules import groups
from ..rules.profile import Group
from ..rules.request import Refusal, Request
from .system import System

if TYPE_CHECKING:
    from .group import GroupCall

log = logging.getLogger(__name__)

SERVER: Json = {"codec": "amr-wb", "payload_type": 97}
"""Each node adapts its own members' speech to this."""
ALL_RIGHTS: Json = {"priority": 255, "class": "emergency", "dispatcher": True}
"""The members' own legs limit them."""


def create(system: System, request: Request) -> None:
    regrouped = {group.id for regroup in system.regroups.values() for group in regroup.groups}
    listed = groups.to_regroup(system.profile, request, regrouped)
    if request.target in system.regroups or request.target in system.group_calls:
        raise Refusal(403, f"{request.target} is in use")
    regroup = system.regroups[request.target] = Regroup(system, request.target, listed)
    try:
        for group in listed:
            if (call := system.group_calls.get(group.id)) and call.connected:
                regroup.join(call)
    except Refusal:
        regroup.end()
        raise
    log.info("%s regroups %s as %s", request.caller, ", ".join(request.listed), request.target)


def cancel(system: System, request: Request) -> None:
    groups.check_may_regroup(system.profile, request.caller)
    if not (regroup := system.regroups.get(request.target)):
        raise Refusal(404, f"{request.target} is not a temporary group")
    regroup.end()
    log.info("%s cancels %s", request.caller, request.target)


def of(system: System, group: Group) -> "Regroup | None":
    return next((regroup for regroup in system.regroups.values() if group in regroup.groups), None)


class Regroup:
    def __init__(self, system: System, name: str, listed: Sequence[Group]) -> None:
        self.groups = listed
        self._system = system
        self._name = name
        self._node: Node | None = None
        self._path = ""
        self._legs: dict[GroupCall, list[tuple[Node, str]]] = {}
        """For each call that has joined: the legs that join it, the lower first."""

    def join(self, call: "GroupCall") -> None:
        """A broadcast stays among its own group's members."""
        if call.request.broadcast:
            return
        call.node.pin()
        below, path = call.node.current, f"{call.path}/legs/regroup"
        legs = self._legs[call] = [(below, path)]
        above = self._node or self._open(below)
        if above is below:
            below.write("PUT", path, {"link": self._path.removeprefix("/calls/")})
            return
        upper_path, server = f"{self._path}/legs/{call.id}", SERVER | {"user": f"sip:{self._name}"}
        legs.append((above, upper_path))
        upper = above.write("PUT", upper_path, server | ALL_RIGHTS | {"role": "downstream", "invite": True})
        lower = below.write("PUT", path, server | {"role": "upstream"} | _ports(upper))
        above.write("PATCH", upper_path, _ports(lower))

    def join_if_possible(self, call: "GroupCall") -> None:
        """A group is better off with a floor of its own than without its call."""
        try:
            self.join(call)
        except Refusal as refusal:
            log.warning("%s stays apart from %s: %r", call.id, self._name, refusal.cause)
            self._part(call)

    def leave(self, call: "GroupCall") -> None:
        """The temporary call stays with the others, so that it keeps no node from draining and is lost with none."""
        self._part(call)
        if not any(other.node.current is self._node for other in self._legs):
            self._make_anew()

    def on_lost(self, path: str) -> None:
        if path == self._path or any(path == own for legs in self._legs.values() for _, own in legs):
            self._make_anew()

    def end(self) -> None:
        del self._system.regroups[self._name]
        self._close()

    def _open(self, node: Node) -> Node:
        first = self.groups[0]
        self._node, self._path = node, f"/calls/{self._system.profile.id_prefix}regroup-{secrets.token_hex(6)}"
        floor = {"mode": first.floor_mode, "max_talkers": first.max_talkers}
        try:
            node.write("PUT", self._path, {"group": f"sip:{self._name}", "floor": floor, "timers_ms": {"t4": 0}})
        except Refusal:
            self._node = None
            raise
        return node

    def _make_anew(self) -> None:
        calls = list(self._legs)
        self._close()
        for call in calls:
            self.join_if_possible(call)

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
