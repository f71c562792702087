"""The affiliations that another user's request makes for a device, and when they are undone (TS 23.379 10.4, 10.16).

One for a selection stays unless the selection fails. One for a call lasts while the device is in that call.
"""

from dataclasses import dataclass

from ..loop import Timer, after
from ..rules.remote import Kind, Order
from . import affiliation
from .clients import Client
from .party import Party
from .system import System


@dataclass
class RemoteAffiliation:
    """An affiliation that may yet be undone. A device has at most one for each of its groups."""

    kind: Kind
    added: frozenset[str]
    """The group. For a regroup, this also has the constituent group by way of which the device is in it."""
    timer: Timer | None = None
    """It runs while the device has time to place the call."""


def make(system: System, client: Client, order: Order) -> bool:
    """Affiliates the device to the order's group. Returns False if it is affiliated already."""
    group = order.target
    before = client.groups
    affiliation.add_implicitly(system, client, group)
    added = client.groups - before
    if added:
        client.remote_affiliations[group] = RemoteAffiliation(order.kind, added)
    made = client.remote_affiliations.get(group)
    if order.kind is Kind.SELECTION and not added:
        client.remote_affiliations.pop(group, None)  # An affiliation that was made for a call now stays.
    elif order.kind is Kind.SELECTION:
        affiliation.enter_late(system, client, added)
    elif made and made.kind is Kind.GROUP_CALL:
        if made.timer:
            made.timer.cancel()
        made.timer = after(system.profile.mark_s, lambda: _undo_unless_in_call(system, client, group, made))
    return bool(added)


def on_outcome(system: System, client: Client, kind: Kind, group: str, *, success: bool) -> None:
    made = client.remote_affiliations.get(group)
    if not made or made.kind is not kind:
        return
    if kind is Kind.GROUP_CALL and not success:
        _undo_unless_in_call(system, client, group, made)
    elif kind is Kind.SELECTION:
        del client.remote_affiliations[group]
        if not success:
            affiliation.change(system, client, client.groups - made.added)


def on_exit(system: System, party: Party, group: str) -> None:
    """A party has left the group's call, or the call has ended. A device may still place a call that it has refused."""
    made = party.client.remote_affiliations.get(group)
    if made and made.kind is Kind.GROUP_CALL and not (party.invited and made.timer):
        # The call is still being changed, and the device may be about to replace this party with a new one.
        after(0, lambda: _undo_unless_in_call(system, party.client, group, made))


def _undo_unless_in_call(system: System, client: Client, group: str, made: RemoteAffiliation) -> None:
    if made.timer:
        made.timer.cancel()
        made.timer = None
    call = system.group_calls.get(group)
    if client.remote_affiliations.get(group) is not made or (call and call.parties.on(client)):
        return
    del client.remote_affiliations[group]
    # An emergency affiliates its user too, so that one keeps the group.
    if not system.emergencies.holds_in(client.user, system.groups.get(group)):
        affiliation.change(system, client, client.groups - made.added)
