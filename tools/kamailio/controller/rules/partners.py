"""What a partner system may do in a group (TS 23.379 10.6.2.4).

A group is hosted by the system whose domain is in its ID. The host lists all members, and a partner only its own.
"""

from .groups import check_member
from .profile import Group, PartnerRight, Profile
from .request import Refusal, Warn, domain_of

MAX_AD_HOC_CALLS = 100
"""The most ad hoc calls that one partner may have running in our system."""
WARNINGS = {PartnerRight.ASK_LOCATION: Warn.NO_LOCATION_REQUEST, PartnerRight.REGROUP_USERS: Warn.NO_REGROUP}
URGENT_WAIT_S = 0.5
"""How long an urgent request waits for a host's answer, before it goes ahead among our own users."""


def server_of(domain: str) -> str:
    """The identity with which a system speaks for itself."""
    return f"mcptt@{domain}"


def host_of(profile: Profile, group: str) -> str | None:
    """The partner that hosts the group, or None if we do."""
    return domain_of(group) if profile.at_partner(group) else None


def sharing(profile: Profile, group: Group) -> set[str]:
    """The partners with which we deal for a group: its host, or else those that have members in it."""
    if host := host_of(profile, group.id):
        return {host}
    return (group.member_domains - {profile.domain}) | group.undisclosed


def is_direct(profile: Profile, group: str, domain: str | None) -> bool:
    """Whether each of a partner's users has its own leg at the host. Temporary and ad hoc groups always use a tree."""
    return domain is not None and profile.partners[domain].direct_media and group in profile.groups


def members_at(group: Group, domain: str) -> list[str]:
    return [member for member in group.members if domain_of(member) == domain]


def require(profile: Profile, domain: str, right: PartnerRight) -> None:
    if right not in profile.partners[domain].may:
        raise Refusal(403, f"{domain} lacks the right {right} at {profile.domain}", WARNINGS.get(right, Warn.NO_AD_HOC))


def check_open(profile: Profile, group: Group | None, name: str, domain: str) -> Group:
    """A partner is not told whether a group that is closed to it exists."""
    if not group or domain not in sharing(profile, group):
        raise Refusal(404, f"{name} is not a group that is shared with {domain}", Warn.NO_SUCH_GROUP)
    return group


def check_listed(group: Group, user: str, domain: str) -> None:
    """Checks a user for whom a partner speaks in a group that we host."""
    check_own(user, domain)
    check_member(group, user)


def actor(profile: Profile, group: Group, user: str, domain: str) -> str:
    """The user on whose behalf a partner's request is served.

    A host also passes on what the users of other systems do. Those are served as the host's own doing.
    """
    if host_of(profile, group.id):
        return user if domain_of(user) == domain else server_of(domain)
    check_own(user, domain)
    if domain not in group.undisclosed:
        check_member(group, user)
    return user


def check_own(user: str, domain: str) -> None:
    if domain_of(user) != domain:
        raise Refusal(403, f"{domain} may speak only for its own users", Warn.NOT_ALLOWED)
