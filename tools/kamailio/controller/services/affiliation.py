"""What follows when a client's affiliations change (TS 23.379 10.3, 10.6.2.3)."""

from collections.abc import Collection, Sequence

from ..rules import affiliations
from ..rules.request import Refusal, Warn
from . import alerts, group_state, regroup_notices, subscriptions
from .clients import Client
from .system import System

TOPIC = "affiliations"


def held_by(system: System, user: str, without: Client | None = None) -> set[str]:
    """The groups to which any device of the user is affiliated."""
    return {group for client in system.clients.of(user) if client is not without for group in client.groups}


def allowed(system: System, client: Client, groups: Sequence[str]) -> set[str]:
    """Those of the groups that the user's limit leaves room for."""
    held = held_by(system, client.user, without=client)
    return affiliations.within_limit(system.profile, client.user, groups, client.groups, held)


def change(system: System, client: Client, groups: Collection[str]) -> None:
    """Affiliates the client to exactly these groups and their regroups. It leaves and enters their calls to match."""
    before = client.groups
    _record(system, client, groups)
    for group in before - client.groups:
        call = system.group_calls.get(group)
        if call and (party := call.parties.on(client)):
            call.expel(party, Refusal(403, f"no longer affiliated to {group}", Warn.NOT_AFFILIATED))
        if (relayed := system.relayed_calls.get((group, client.user))) and relayed.parties.on(client):
            relayed.release(Refusal(403, f"no longer affiliated to {group}", Warn.NOT_AFFILIATED))
    added = client.groups - before
    enter_late(system, client, added)
    for name in sorted(added & system.group_states.keys()):
        call = system.group_calls.get(name)
        if (lasting := system.groups.lasting(name)) and not (call and call.parties.on(client)):
            group_state.tell_absent(system, lasting, [client])


def with_regroups(system: System, client: Client) -> frozenset[str]:
    """The client's groups, with temporary ones that it is yet to be told of, as when it has not registered."""
    return client.groups | {regroup.group.id for regroup in system.regroups.of_device(client.user, client.groups)}


def update_regroups(system: System, client: Client) -> None:
    """Affiliates the client to the regroups that now include it, and to no others."""
    if system.regroups.of_device(client.user, client.groups) != client.regroups:
        change(system, client, client.groups)


def add_implicitly(system: System, client: Client, group: str) -> None:
    """Affiliates a member who joins a chat group or raises an emergency. The member is not invited for that."""
    if system.groups.lasting(group) and group not in client.groups:
        # A device is in the temporary group of a group regroup only by way of a constituent group.
        regroup = system.regroups.named(group)
        _record(system, client, client.groups.union(regroup.groups_of(client.user)[:1] if regroup else [group]))
        alerts.catch_up(system, client)


def enter_late(system: System, client: Client, groups: Collection[str]) -> None:
    alerts.catch_up(system, client)
    for group in groups:
        if call := system.group_calls.get(group):
            call.members.bring_in([client])
    for call in list(system.broadcasts):
        if call.broadcast.reaches(groups):
            call.members.bring_in([client])


def _record(system: System, client: Client, groups: Collection[str]) -> None:
    before = client.regroups
    earlier = client.groups
    own = set(groups) - {regroup.group.id for regroup in before}
    client.regroups = system.regroups.of_device(client.user, own)
    system.clients.set_groups(client, own | {regroup.group.id for regroup in client.regroups})
    for regroup in before ^ client.regroups:
        regroup_notices.send(system, client, regroup, removes=regroup in before)
    system.partner_affiliations.report(client.user, earlier ^ client.groups)
    system.selections.recheck(client.user)
    subscriptions.notify_user(system, client.user, TOPIC)
