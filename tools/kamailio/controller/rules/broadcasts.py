"""Broadcasts in chat groups, and to hierarchies of groups and of users (TS 23.379 10.6.2.5, 10.6.2.11)."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from .profile import Group, Profile, Right
from .request import Refusal, Request, Urgency, Warn
from .toml_table import Table

GROUP_BROADCAST, USER_BROADCAST = KINDS = ("group-broadcast", "user-broadcast")
MAX_LEVELS = 10


def read_levels(system: Table) -> dict[str, int]:
    """How many levels of broadcast groups a hierarchy of each kind may have (annex A.5)."""
    return {kind: system.count(f"max_{kind.replace('-', '_')}_levels", 3, 1, MAX_LEVELS) for kind in KINDS}


def check_hierarchies(profile: Profile, levels: dict[str, int], tables: Mapping[str, Table]) -> None:
    """A loop has no last level, and so fails the same check as a hierarchy that is too deep."""
    for group in profile.groups.values():
        if problem := _problem_with_subordinates(profile, group):
            tables[group.id].fail("subordinates", problem)
    for group in profile.groups.values():
        if not group.broadcast_kind:
            continue
        level = {group.id}
        for _ in range(levels[group.broadcast_kind]):
            below = {name for above in level for name in profile.groups[above].subordinates}
            level = {name for name in below if profile.groups[name].broadcast_kind}
        if level:
            limit = levels[group.broadcast_kind]
            tables[group.id].fail("subordinates", f"makes a loop, or more than {limit} levels of broadcast groups")


def _problem_with_subordinates(profile: Profile, group: Group) -> str | None:
    if group.subordinates and not group.broadcast_kind:
        return f"needs the kind {GROUP_BROADCAST} or {USER_BROADCAST}"
    for name in group.subordinates:
        subordinate = profile.groups.get(name)
        if not subordinate or subordinate.preconfigured_only or profile.at_partner(name):
            return f"names {name!r}, which is not a group that this system can call"
        if (subordinate.broadcast_kind == USER_BROADCAST) != (group.broadcast_kind == USER_BROADCAST):
            return f"names {name!r}, but a hierarchy has either only {USER_BROADCAST} groups or none"
    return None


def beneath(profile: Profile, group: Group) -> list[Group]:
    """The subordinate groups on all levels."""
    found: dict[str, Group] = {}
    waiting = list(group.subordinates)
    while waiting:
        if (name := waiting.pop()) not in found:
            found[name] = profile.groups[name]
            waiting += found[name].subordinates
    return list(found.values())


def expanded(profile: Profile, group: Group) -> Group:
    """The group as its broadcast has it, with our own members of the subordinate groups as further listeners."""
    groups = beneath(profile, group)
    if not groups:
        return group
    listeners = {user: 0 for below in groups for user in below.members if user in profile.users}
    receive_only = (*group.receive_only, *(only_listen(groups) - group.members.keys()))
    return replace(group, members=listeners | group.members, receive_only=receive_only)


def only_listen(groups: Iterable[Group]) -> set[str]:
    """The members of these groups who may talk in none of them."""
    members: set[str] = set()
    talkers: set[str] = set()
    for group in groups:
        members.update(group.members)
        talkers.update(group.members.keys() - group.receive_only)
    return members - talkers


def in_chat(profile: Profile, group: Group, request: Request, present: Urgency, *, is_busy: bool) -> Request:
    """Checks a request for a broadcast. An urgent one that cannot be had now loses only its broadcast indicator."""
    if request.caller not in profile.users:
        raise Refusal(403, "a partner's user cannot broadcast in a chat group", Warn.NOT_ALLOWED)
    profile.users[request.caller].require(Right.BROADCAST)
    if request.caller in group.receive_only:
        raise Refusal(403, f"{request.caller} may only listen in {group.id}", Warn.MAY_NOT_START)
    if request.raises and (is_busy or present > request.raises):
        return replace(request, broadcast=False)
    if is_busy:
        raise Refusal(486, f"{group.id} has a broadcast already")
    if present > request.raises:
        raise Refusal(486, f"{group.id} is in an urgent call, which a broadcast must not interrupt")
    return request
