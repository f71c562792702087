"""A user's functional aliases (TS 23.379 10.3a). Each change returns the users whose aliases it has changed."""

from collections.abc import Collection

from .profile import Profile, Right


def request(profile: Profile, user: str, asked: Collection[str], *, takes_over: bool) -> set[str]:
    """Activates these aliases as far as the user may have them, and deactivates its others."""
    if takes_over:
        profile.users[user].require(Right.TAKE_OVER_ALIAS)
    changed = {user}
    for name in profile.aliases_open_to.get(user, ()):
        holders = profile.aliases[name].holders
        before = set(holders.users)
        if name in asked:
            holders.activate(user, takes_over=takes_over)
        else:
            holders.deactivate(user)
        changed |= before.symmetric_difference(holders.users)
    return changed


def reset(profile: Profile, user: str) -> set[str]:
    """Leaves a user who has logged off with the aliases that the profile gives it."""
    changed: set[str] = set()
    for name in profile.aliases_open_to.get(user, ()):
        holders = profile.aliases[name].holders
        before = set(holders.users)
        holders.reset(user)
        changed |= before.symmetric_difference(holders.users)
    return changed


def statuses(profile: Profile, user: str) -> dict[str, str]:
    """The status of each alias that the user holds, or has asked for and could take over."""
    found = {}
    for name in profile.aliases_open_to.get(user, ()):
        holders = profile.aliases[name].holders
        if user in holders.users:
            found[name] = "activated"
        elif holders.has_refused(user) and Right.TAKE_OVER_ALIAS in profile.users[user].may:
            found[name] = "take-over-possible"
    return found
