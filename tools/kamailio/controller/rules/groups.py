"""Who may start and join a group call (TS 23.379 10.6.2, 10.19)."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from .private import check_reach, users_of
from .profile import Group, Profile, Right
from .request import Refusal, Request, Service, Warn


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
    if request.broadcast and (user := profile.users.get(request.caller)):
        user.require(Right.BROADCAST)


def check_join(group: Group, request: Request) -> None:
    check_member(group, request.caller)
    if request.broadcast and not group.chat:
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
