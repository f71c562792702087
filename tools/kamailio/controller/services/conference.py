"""The conference event, by which a participant learns who is in a group call (TS 24.379 10.1.3)."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import TYPE_CHECKING

from ..loop import Timer, after, in_slices
from ..rules.profile import Right
from ..rules.request import Refusal, Warn
from ..sip import bodies, conference_info, encoding
from ..sip.transaction import Transaction
from . import subscriptions
from .clients import Client
from .party import Party
from .system import System

if TYPE_CHECKING:
    from .group import GroupCall

EVENT = "conference"
INTERVAL_S = 0.5
"""The joins and departures of this long are told together."""
MAX_FULL_USERS = 20
"""In a larger call, a NOTIFY after the first has only the changes."""
MAX_LIST_BYTES = 30_000
"""The rest of a longer list follows in the next NOTIFY, so that each fits in a datagram."""


def on_subscribe(system: System, transaction: Transaction) -> None:
    client = subscriptions.logged_on_sender(system, transaction.message)
    call = system.calls.get(system.id_of(encoding.addressee(system.profile, transaction.message)))
    if not (call and call.group and call.group.ad_hoc and call.request.caller == client.user):
        system.profile.users[client.user].require(Right.LIST_PARTICIPANTS)
    if not (call and call.group):
        raise Refusal(404, "no group call has that session identity", Warn.NO_SUCH_CALL)
    system.group_calls[call.group.id].conference.subscribe(client, transaction)


class Conference:
    """The subscriptions to one call. Each lasts only while its device is in the call."""

    def __init__(self, call: GroupCall) -> None:
        self._call = call
        self._subscribers: dict[Party, Client] = {}
        self._users: dict[str, str] | None = None
        """The element of each user who is in the call, or None after a change."""
        self._timer: Timer | None = None

    def subscribe(self, client: Client, transaction: Transaction) -> None:
        call = self._call
        party = call.parties.on(client)
        if not party or party.invited:
            raise Refusal(403, "only a participant may list the others", Warn.NO_CONFERENCE_SUBSCRIPTION)
        if call.request.broadcast:
            raise Refusal(403, "the listeners of a broadcast are not listed", Warn.NO_SUBSCRIPTION_IN_BROADCAST)
        view = _View(self, call.group.id, client.user)
        subscriptions.accept(call.system, client, transaction, call.identity, view.content, call.identity)
        self._subscribers[party] = client

    def users(self) -> dict[str, str]:
        if self._users is None:
            present = (party.user for party in self._call.parties if not party.invited)
            self._users = {user: conference_info.connected(user) for user in present if not self._has_privacy(user)}
        return self._users

    def on_change(self) -> None:
        self._users = None
        if self._subscribers and not self._timer:
            self._timer = after(INTERVAL_S, self._notify_all)

    def on_exit(self, party: Party) -> None:
        self.on_change()
        if client := self._subscribers.pop(party, None):
            subscriptions.end(client, self._call.identity, Refusal(200, "the device has left the call"))

    def close(self, why: Refusal) -> None:
        def end(some: Sequence[Client]) -> None:
            for client in some:
                subscriptions.end(client, self._call.identity, why)

        clients = list(self._subscribers.values())
        self._subscribers.clear()
        in_slices(clients, end)

    def _has_privacy(self, user: str) -> bool:
        local = self._call.profile.users.get(user)
        return local is not None and local.options.privacy

    def _notify_all(self) -> None:
        def notify(some: Sequence[Party]) -> None:
            for party in some:
                if client := self._subscribers.get(party):
                    subscriptions.notify(client, self._call.identity)

        self._timer = None
        in_slices(list(self._subscribers), notify)


class _View:
    """What one subscriber has been told."""

    def __init__(self, conference: Conference, group: str, user: str) -> None:
        self._conference = conference
        self._group = group
        self._info = bodies.write_info({"mcptt-request-uri": f"sip:{user}", "mcptt-calling-group-id": f"sip:{group}"})
        self._told: set[str] = set()
        self._version = 0

    def content(self, whole: bool) -> tuple[dict[str, str], bool]:
        users = self._conference.users()
        if not whole and self._told == users.keys():
            return {}, False
        full = whole or len(users) <= MAX_FULL_USERS
        if full:
            self._told = set()
        elements = []
        size = 0
        for user in chain(self._told.difference(users), users.keys() - self._told):
            if size >= MAX_LIST_BYTES:
                break
            if user in users:
                self._told.add(user)
                elements.append(users[user])
            else:
                self._told.remove(user)
                elements.append(conference_info.deleted(user))
            size += len(elements[-1])
        self._version += 1
        document = conference_info.write(self._group, self._version, len(users), elements, full=full)
        return {bodies.INFO: self._info, conference_info.TYPE: document}, size >= MAX_LIST_BYTES
