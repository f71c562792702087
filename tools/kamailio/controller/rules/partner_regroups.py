"""Which of our groups and users a partner may put in its temporary group (TS 23.379 10.6.2.9.3, 10.6.2.12)."""

from dataclasses import replace

from . import partners
from .profile import Group, PartnerRight, Profile
from .regroups import Regroup, RegroupRequest, Regroups, of_users
from .request import Refusal, Warn, domain_of

MAX_USER_REGROUPS = 50
"""The most regroups of our users that one partner may have, so that room is left for our own."""


def check_create(profile: Profile, regroups: Regroups, domain: str, request: RegroupRequest) -> Regroup:
    """Returns our part of the partner's regroup. It has only our own users, of whom the partner learns nothing."""
    name = own_name(domain, request)
    count = len(request.groups + request.users)
    if request.criteria or (request.groups and request.users) or not 0 < count <= profile.max_listed:
        cause = f"a partner's regroup lists from 1 to {profile.max_listed} groups or users"
        raise Refusal(403, cause, Warn.NOT_ALLOWED)
    preconfigured = profile.groups.get(request.preconfigured or "")
    if not preconfigured or domain_of(preconfigured.id) != domain:
        raise Refusal(404, f"{profile.domain} lacks the preconfigured group", Warn.NO_SUCH_GROUP)
    if request.users:
        return _of_users(profile, regroups, name, preconfigured, request.users)
    for listed in request.groups:
        group = profile.groups.get(listed)
        if not group or domain not in (domain_of(group.id), *group.regrouped_by):
            raise Refusal(403, f"{domain} may not regroup {listed}", Warn.NO_REGROUP)
        if partners.sharing(profile, group) - {domain}:
            raise Refusal(403, f"{listed} has members in a third system", Warn.NOT_ALLOWED)
    regroups.check_room_for(name)
    regroup = regroups.of_groups(name, preconfigured, request.groups)
    own = {user: priority for user, priority in regroup.group.members.items() if user in profile.users}
    return replace(regroup, group=replace(regroup.group, members=own))


def _of_users(profile: Profile, regroups: Regroups, name: str, preconfigured: Group, users: tuple[str, ...]) -> Regroup:
    """A user who takes calls only from some users is refused, since we do not know who will call the group."""
    domain = domain_of(name)
    partners.require(profile, domain, PartnerRight.REGROUP_USERS)
    regroups.check_room_for(name)
    if sum(bool(other.users) and domain_of(other.group.id) == domain for other in regroups.all()) >= MAX_USER_REGROUPS:
        raise Refusal(486, f"{domain} has {MAX_USER_REGROUPS} regroups of users here already")
    regroup = of_users(profile, name, preconfigured, users)
    for user in users:
        if profile.users[user].takes_from is not None:
            raise Refusal(403, f"{user} takes calls only from some users", Warn.NOT_CALLED_BY_THIS_USER)
    return regroup


def own_name(domain: str, request: RegroupRequest) -> str:
    if not request.name or domain_of(request.name) != domain:
        raise Refusal(403, f"{domain} may create and cancel only its own temporary groups", Warn.NOT_ALLOWED)
    return request.name
