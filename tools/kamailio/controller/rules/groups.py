"""Who may start and join a group call (TS 23.379 10.6.2)."""

from collections.abc import Collection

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
    """An urgent broadcast is not refused, but joins the running call."""
    check_member(group, request.caller)
    if request.broadcast and not (group.chat or request.raises):
        raise Refusal(486, f"{group.id} is in a call already")
