"""Priority between groups (TS 23.379 A.4). The standard has the settings, and leaves their effect to the server.

A device that comes into a call is taken out of the calls that this one outranks. It is not invited to those while it
stays, and is called back into them afterwards. No device is taken out of a call that is urgent (`Call.is_urgent`).
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ..loop import after
from ..rules import set_up
from ..rules.request import Refusal
from .clients import Client

if TYPE_CHECKING:
    from .group import GroupCall
    from .party import Party

RETURN_DELAY_S = 0.5
"""A handset that takes only one call at a time needs the BYE of one call before the INVITE of the next."""


class Preemption:
    def __init__(self, call: GroupCall) -> None:
        self._call = call
        self._kept_out: dict[Client, None] = {}
        """The devices that would be in this call, if they were not in one that outranks it."""
        self._freed: list[Client] = []
        """The devices that have left this call, and have not yet been called back into others."""

    def take_from_others(self, clients: Iterable[Client]) -> None:
        if not set_up.may_preempt(self._call.group):
            return
        why = Refusal(486, f"pre-empted by a call of {self._call.group.id}")
        for client in clients:
            for party, other in self._other_calls(client):
                if party in other.parties and _yields(other, self._call, client):
                    other.preemption._keep_out(client)
                    other.expel(party, why)

    def keeps_out(self, client: Client) -> bool:
        """Whether the device is not to be invited now. If so, it is remembered for later."""
        if not any(_yields(self._call, other, client) for _, other in self._other_calls(client)):
            return False
        self._keep_out(client)
        return True

    def on_exit(self, client: Client) -> None:
        if set_up.may_preempt(self._call.group):
            if not self._freed:
                after(RETURN_DELAY_S, self._return_freed)
            self._freed.append(client)

    def on_urgency(self) -> None:
        """Calls back every device that was kept out, since the call has become urgent."""
        if self._kept_out:
            after(0, self._call.guarded(lambda: self._call_back(list(self._kept_out))))

    def _keep_out(self, client: Client) -> None:
        if self._call.system.clients.is_registered(client):
            self._kept_out[client] = None

    def _return_freed(self) -> None:
        system = self._call.system
        returning: dict[GroupCall, list[Client]] = {}
        for client in self._freed:
            for group in client.groups | system.ad_hoc_groups_of(client.user):
                if other := system.group_calls.get(group):
                    returning.setdefault(other, []).append(client)
        self._freed = []
        for other, clients in returning.items():
            other.guarded(other.preemption._call_back)(clients)

    def _call_back(self, clients: list[Client]) -> None:
        call = self._call
        returning = [client for client in dict.fromkeys(clients) if client in self._kept_out]
        for client in returning:
            del self._kept_out[client]
        if returning and not call.released:
            call.members.invite(returning)

    def _other_calls(self, client: Client) -> list[tuple[Party, GroupCall]]:
        system = self._call.system
        found = []
        for party, call in system.parties_of(client.user):
            other = system.group_calls.get(call.group.id) if call.group else None
            if other and other is call and other is not self._call and party.client.is_same_device(client):
                found.append((party, other))
        return found


def _yields(call: GroupCall, to: GroupCall, client: Client) -> bool:
    if not set_up.outranks(to.group, call.group):
        return False
    return not (call.is_urgent or call.system.emergencies.holds_in(client.user, call.group))
