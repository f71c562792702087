"""Decides which devices a group call invites, and calls them by Connect or by INVITE."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from ..loop import in_slices
from ..rules.request import Refusal
from . import group_state
from .clients import Client
from .party import Party

if TYPE_CHECKING:
    from .group import GroupCall

log = logging.getLogger(__name__)


class Members:
    def __init__(self, call: GroupCall) -> None:
        self._call = call
        self.excluded: set[str] = set()
        """Members who have left or declined, and whom late entry must not call again."""
        self.not_yet_rung = 0
        """How many devices wait for their slice of the invitations."""
        self.untold: set[Client] = set()
        """The devices that are to learn of the group's new state from this call. They get a MESSAGE if that fails."""

    def bring_in(self, clients: Iterable[Client]) -> None:
        """Calls devices that are not in the call: at its start, or later when they register or affiliate."""
        if not (self._call.group.chat or self._call.released):
            self.invite(clients)

    def invite(self, clients: Iterable[Client]) -> None:
        """Calls devices even into a chat call, as after a pre-emption."""
        wanted = list(filter(self.is_wanted, clients))
        self._call.preemption.take_from_others(wanted)
        others = self._call.sessions.connect_members(wanted)
        self.not_yet_rung += len(others)
        in_slices(others, self._call.guarded(self._ring))

    def tell_absent(self, clients: Sequence[Client]) -> None:
        """Tells the group's new state by MESSAGE to those of the devices that were to learn it from the call."""
        untold = [client for client in clients if client in self.untold]
        self.untold.difference_update(untold)
        group_state.tell_absent(self._call.system, self._call.group, untold)

    def is_wanted(self, client: Client) -> bool:
        call = self._call
        # A device may de-affiliate while it waits for its slice of the invitations.
        is_affiliated = call.group.ad_hoc or call.group.id in client.groups or call.broadcast.reaches(client.groups)
        if not is_affiliated or call.broadcast.spares(client):
            return False
        if call.system.partner_affiliations.is_pending(client.user, call.group.id):
            return False
        is_in = any(part.parties.on(client) for part in (call, *call.merged_calls()))
        is_due = client.user in call.group.members and client.user not in self.excluded and not is_in
        return is_due and not call.preemption.keeps_out(client)

    def _ring(self, clients: Sequence[Client]) -> None:
        self.not_yet_rung -= len(clients)
        if not self._call.released:
            wanted = list(filter(self.is_wanted, dict.fromkeys(clients)))
            self._log_left_out(wanted, self._call.invitations.ring(wanted, self._call.request))
            self._call.release_if_too_few()

    def _log_left_out(self, clients: Sequence[Client], outcomes: Sequence[Party | Refusal]) -> None:
        for client, outcome in zip(clients, outcomes, strict=True):
            if isinstance(outcome, Refusal):
                log.warning("%s: %s is left out: %r", self._call.id, client.user, outcome.cause)
                self.tell_absent([client])
