"""To which groups a device may be affiliated (TS 23.379 10.3).

The limit counts the different groups of all of a user's devices. In these functions, `held` is that set.
The temporary groups of regroups are not counted.
"""

from collections.abc import Collection, Sequence

from .profile import Group, Profile
from .request import Refusal, Request, Warn


def of_member(profile: Profile, user: str, asked: Sequence[str]) -> list[str]:
    return [group for group in asked if group in profile.memberships[user]]


def within_limit(profile: Profile, user: str, asked: Sequence[str], own: Collection[str], held: set[str]) -> set[str]:
    """The groups that a device gets. It keeps those that it has, and gets new ones in order while there is room.

    `own` are its present groups, and `held` here are only those of the user's other devices.
    """
    limit = profile.users[user].max_affiliations
    granted = {group for group in asked if group in own or group in held}
    new = [group for group in asked if group not in granted]
    room = len(new) if limit is None else max(0, limit - _count(profile, user, granted | held))
    return granted.union(new[:room])


def check_room(profile: Profile, group: Group, request: Request, held: Collection[str]) -> None:
    """Checks that a call may affiliate its caller implicitly. The limit never stops an urgent call."""
    limit = profile.users[request.caller].max_affiliations
    is_full = limit is not None and _count(profile, request.caller, held) >= limit
    if group.id not in held and is_full and not (request.raises or request.alert):
        raise too_many(profile, request.caller)


def _count(profile: Profile, user: str, held: Collection[str]) -> int:
    return len(profile.memberships[user].intersection(held))


def too_many(profile: Profile, user: str) -> Refusal:
    limit = profile.users[user].max_affiliations
    return Refusal(486, f"{user} may be affiliated to {limit} groups at a time", Warn.TOO_MANY_AFFILIATIONS)
