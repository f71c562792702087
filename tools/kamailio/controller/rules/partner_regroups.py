"""Which of our groups a partner may put in its temporary group (TS 23.379 10.6.2.9.3)."""

from dataclasses import replace

from . import partners
from .profile import Profile
from .regroups import Regroup, RegroupRequest, Regroups
from .request import Refusal, Warn, domain_of


def check_create(profile: Profile, regroups: Regroups, domain: str, request: RegroupRequest) -> Regroup:
    """Returns our part of the partner's regroup. It has only our own users, of whom the partner learns nothing."""
    name = own_name(domain, request)
    if request.users or request.criteria or not 0 < len(request.groups) <= profile.max_listed:
        raise Refusal(403, f"a partner's regroup lists from 1 to {profile.max_listed} groups", Warn.NOT_ALLOWED)
    preconfigured = profile.groups.get(request.preconfigured or "")
    if not preconfigured or domain_of(preconfigured.id) != domain:
        raise Refusal(404, f"{profile.domain} lacks the preconfigured group", Warn.NO_SUCH_GROUP)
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


def own_name(domain: str, request: RegroupRequest) -> str:
    if not request.name or domain_of(request.name) != domain:
        raise Refusal(403, f"{domain} may create and cancel only its own temporary groups", Warn.NOT_ALLOWED)
    return request.name
