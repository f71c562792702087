"""The users' last location reports, and who may see them (TS 23.379 10.13, A.3)."""

from collections.abc import Collection

from . import partners
from .places import Location
from .profile import PartnerRight, Profile, Right, includes
from .request import Refusal, Request, Warn, domain_of


class Locations:
    """It keeps one report for each user of the profile."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self.last: dict[str, Location] = {}
        self.shared: dict[str, Location] = {}
        """The reports of those users who have not restricted the spread of their location."""
        self._reported_at: dict[str, float] = {}
        self._restricted: set[str] = set()

    def keep(self, user: str, location: Location, now: float) -> None:
        self.last[user] = location
        self._reported_at[user] = now
        if user not in self._restricted:
            self.shared[user] = location

    def forget(self, user: str) -> None:
        """A restriction stays."""
        self.last.pop(user, None)
        self.shared.pop(user, None)
        self._reported_at.pop(user, None)

    def age_s(self, user: str, now: float) -> float:
        return now - self._reported_at[user]

    def fresh(self, user: str, now: float) -> Location | None:
        is_fresh = user in self.last and self.age_s(user, now) <= self._profile.location.fresh_s
        return self.last[user] if is_fresh else None

    def is_restricted(self, user: str) -> bool:
        return user in self._restricted

    def restrict(self, user: str, *, restricted: bool) -> None:
        self._profile.users[user].require(Right.RESTRICT_LOCATION)
        if restricted:
            self._restricted.add(user)
            self.shared.pop(user, None)
        else:
            self._restricted.discard(user)
            if user in self.last:
                self.shared[user] = self.last[user]

    def is_shown_to_listeners(self, user: str) -> bool:
        """Whether Floor Taken may say where the user is."""
        local = self._profile.users.get(user)
        return local is not None and local.options.shares_location and user not in self._restricted


def targets(profile: Profile, request: Request) -> list[str]:
    """Checks a request for other users' locations, and returns those users. An alias stands for all its holders."""
    asker = profile.users[request.caller]
    asker.require(Right.ASK_LOCATION)
    users: dict[str, None] = {}
    for name in request.listed:
        if not (name in profile.users or name in profile.aliases or profile.at_partner(name)):
            raise Refusal(403, f"{name} is no user or alias of this system", Warn.NO_LOCATION_TARGET)
        if not includes(asker.locates, name) or domain_of(name) not in (profile.domain, *asker.locates_in):
            raise Refusal(403, f"{asker.id} may not ask where {name} is", Warn.NO_LOCATION_REQUEST)
        users |= dict.fromkeys(profile.aliases[name].holders.users if name in profile.aliases else [name])
    if len(set(map(domain_of, users))) > 1:
        raise Refusal(403, "the list must name users of only one system", Warn.NO_LOCATION_TARGET)
    return _within_limit(profile, users)


def partners_targets(profile: Profile, domain: str, listed: Collection[str]) -> list[str]:
    """Checks a partner's request. The partner has checked the rights of its own user."""
    partners.require(profile, domain, PartnerRight.ASK_LOCATION)
    for name in listed:
        if name not in profile.users:
            raise Refusal(403, f"{name} is no user of {profile.domain}", Warn.NO_LOCATION_TARGET)
    return _within_limit(profile, dict.fromkeys(listed))


def _within_limit(profile: Profile, users: Collection[str]) -> list[str]:
    if not 1 <= len(users) <= profile.max_listed:
        raise Refusal(403, f"the list must stand for 1 to {profile.max_listed} users", Warn.NO_LOCATION_TARGET)
    return list(users)
