"""Who may start and join a group call (TS 23.379 10.6.2, 10.19), and who may regroup."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from .private import check_reach, users_of
from .profile import Group, Profile, Right
from .request import Refusal, Request, Service, Warn, domain_of


def check_member(group: Group, user: str) -> None:
    if user not in group.members:
        raise Refusal(403, f"{user} is not a member of {group.id}", Warn.NOT_A_MEMBER)


def check_kind(group: Group, request: Request) -> None:
    if group.chat and request.service is Service.PREARRANGED:
        raise Refusal(404, f"{group.id} is a chat group", Warn.GROUP_IS_CHAT)
    if not group.chat and request.service is Service.CHAT:
        raise Refusal(404, f"{group.id} is a prearranged group", Warn.GROUP_IS_PREARRANGED)


def affiliates_implicitly(group: Group, request: Request) -> bool:
    return group.chat or bool(request.raises or request.alert)


def check_affiliated(group: Group, request: Request, affiliations: Collection[str]) -> None:
    if group.id not in affiliations and not affiliates_implicitly(group, request):
        raise Refusal(403, f"{request.caller} is not affiliated to {group.id}", Warn.NOT_AFFILIATED)


def check_start(profile: Profile, group: Group, request: Request) -> None:
    check_member(group, request.caller)
    if not group.chat and request.caller in group.receive_only:
        raise Refusal(403, f"{request.caller} may only listen in {group.id}", Warn.MAY_NOT_START)
    if request.broadcast:
        profile.users[request.caller].require(Right.BROADCAST)
        if group.chat:
            raise Refusal(403, f"{group.id} is a chat group, which has no broadcast calls", Warn.NOT_ALLOWED)


def check_join(group: Group, request: Request) -> None:
    check_member(group, request.caller)
    if request.broadcast:
        raise Refusal(486, f"{group.id} is in a call already")


def ad_hoc(profile: Profile, request: Request, name: str) -> Group:
    if request.caller not in profile.users:
        raise Refusal(403, "group calls are not offered with a partner system")
    profile.users[request.caller].require(Right.AD_HOC)
    if not request.listed:
        raise Refusal(400, "an ad hoc call needs a list of members")
    group = Group(name, {request.caller: 0}, ad_hoc=True, options=profile.options)
    return enlarged(profile, group, request, request.listed)


def enlarged(profile: Profile, group: Group, request: Request, targets: Iterable[str]) -> Group:
    """Returns the group with more members, whom its initiator must be allowed to call. An alias adds all its users."""
    members = dict(group.members)
    for target in targets:
        if profile.at_partner(target):
            raise Refusal(403, "group calls are not offered with a partner system")
        for user in users_of(profile, target, request.caller) if target != request.caller else ():
            check_reach(profile, request, target, user)
            members[user] = 0
    if len(members) - 1 > profile.max_listed:
        raise Refusal(403, f"more than {profile.max_listed} users are listed")
    return replace(group, members=members)


def reduced(group: Group, user: str) -> Group:
    check_member(group, user)
    return replace(group, members={member: rank for member, rank in group.members.items() if member != user})


def check_may_change(initiator: str, user: str) -> None:
    if user != initiator:
        raise Refusal(403, "only the initiator changes the members of an ad hoc group", Warn.NOT_ALLOWED)


def check_may_regroup(profile: Profile, user: str) -> None:
    if user not in profile.users:
        raise Refusal(403, "regrouping is not offered with a partner system")
    profile.users[user].require(Right.REGROUP)


def to_regroup(profile: Profile, request: Request, regrouped: Collection[str]) -> list[Group]:
    """Checks and returns the groups that a regroup request lists. The request's target names the temporary group."""
    check_may_regroup(profile, request.caller)
    name = request.target
    listed = dict.fromkeys(request.listed)
    if domain_of(name) != profile.domain or any(
        name in names for names in (profile.users, profile.aliases, profile.groups)
    ):
        raise Refusal(403, f"{name} is in use, or is not ours to give")
    if len(listed) < 2:
        raise Refusal(400, "regrouping needs a list of at least two groups")
    if len(listed) > profile.max_listed:
        raise Refusal(403, f"more than {profile.max_listed} groups are listed")
    for group in listed:
        if group not in profile.groups:
            raise Refusal(404, f"{group} is not a known group", Warn.NO_SUCH_GROUP)
        if group in regrouped:
            raise Refusal(403, f"{group} is regrouped already")
        if profile.groups[group].floor_mode == "dual":
            raise Refusal(403, f"{group} has a dual floor, which cannot be shared")
        if profile.groups[group].mix:
            raise Refusal(403, f"{group} is mixed, and so cannot share its floor")
    if len({profile.groups[group].options.end_to_end for group in listed}) > 1:
        raise Refusal(403, "only some of the groups protect their speech from end to end")
    return [profile.groups[group] for group in listed]
