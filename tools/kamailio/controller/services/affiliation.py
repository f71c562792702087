"""What follows when a client's affiliations change (TS 23.379 10.3, 10.6.2.3)."""

from collections.abc import Collection, Sequence

from ..rules import affiliations
from ..rules.request import Refusal, Warn
from . import alerts, subscriptions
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
    """Affiliates the client to exactly these groups. It leaves and enters their calls to match."""
    before = client.groups
    _record(system, client, groups)
    for group in before - client.groups:
        call = system.group_calls.get(group)
        if call and (party := call.parties.on(client)):
            call.drop(party, Refusal(403, f"no longer affiliated to {group}", Warn.NOT_AFFILIATED))
            call.guarded(call.on_leave)(party, None)
    enter_late(system, client, client.groups - before)


def add_implicitly(system: System, client: Client, group: str) -> None:
    """Affiliates a member who joins a chat group or raises an emergency. The member is not invited for that."""
    if system.groups.lasting(group) and group not in client.groups:
        _record(system, client, client.groups | {group})
        alerts.catch_up(system, client)


def enter_late(system: System, client: Client, groups: Collection[str]) -> None:
    alerts.catch_up(system, client)
    for group in groups:
        if call := system.group_calls.get(group):
            call.bring_in([client])


def _record(system: System, client: Client, groups: Collection[str]) -> None:
    system.clients.set_groups(client, groups)
    system.selections.recheck(client.user)
    subscriptions.notify_user(system, client.user, TOPIC)
