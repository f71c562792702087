"""What follows when a client's affiliations change (TS 23.379 10.3, 10.6.2.3)."""

from collections.abc import Collection

from .clients import Client
from .system import System


def change(system: System, client: Client, groups: Collection[str]) -> None:
    """Affiliates the client to exactly these groups."""
    added = frozenset(groups) - client.groups
    system.clients.set_groups(client, groups)
    enter_late(system, client, added)


def add_implicitly(system: System, client: Client, group: str) -> None:
    """Affiliates a member who joins a chat group or raises an emergency. The member is not invited for that."""
    if group in system.profile.groups:
        system.clients.set_groups(client, client.groups | {group})


def enter_late(system: System, client: Client, groups: Collection[str]) -> None:
    for group in groups:
        if call := system.group_calls.get(group):
            call.bring_in([client])
