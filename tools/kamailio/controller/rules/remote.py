"""Who may change another user's selected group (TS 23.379 10.4), or make that user place a call (10.16)."""

from dataclasses import dataclass
from enum import StrEnum

from . import answer_mode, groups, private, regroups
from .profile import Group, Profile, Right
from .request import AnswerMode, Refusal, Request, Warn


class Kind(StrEnum):
    """The stem of a `request-type` and of its `response-type`."""

    SELECTION = "group-selection-change"
    GROUP_CALL = "remotely-initiated-group-call"
    PRIVATE_CALL = "remotely-initiated-private-call"


@dataclass(frozen=True)
class Order:
    """What the requester asks of the remote user's client."""

    kind: Kind
    requester: str
    remote_user: str
    target: str
    """The group to select or to call, or the user to call."""
    is_shown: bool = True
    """Whether the remote user is told of a call that its client places."""
    answer_mode: AnswerMode | None = None
    priority: str | None = None


RIGHTS = {Kind.GROUP_CALL: Right.REMOTE_GROUP_CALL, Kind.PRIVATE_CALL: Right.REMOTE_PRIVATE_CALL}


def check_requester(profile: Profile, order: Order) -> None:
    """This comes first, so that a user without the right learns nothing about other users and their groups."""
    if any(map(profile.at_partner, (order.requester, order.remote_user))):
        raise Refusal(403, "remote requests are not offered with a partner system", Warn.NOT_ALLOWED)
    requester = profile.users[order.requester]
    if order.kind is Kind.SELECTION:
        if order.remote_user not in requester.selects_for:
            cause = f"{requester.id} may not select the group of {order.remote_user}"
            raise Refusal(403, cause, Warn.NO_REMOTE_SELECTION)
        return
    requester.require(RIGHTS[order.kind])
    if order.remote_user not in profile.users or order.remote_user == order.requester:
        raise Refusal(404, f"{order.remote_user} is not another user of this system", Warn.NO_CALLEE)
    private.check_reach(profile, Request(order.requester, order.remote_user), order.remote_user, order.remote_user)


def check_private_call(profile: Profile, order: Order) -> None:
    """The remote user must be allowed to make the call itself."""
    call = Request(order.remote_user, order.target, answer_mode=order.answer_mode)
    private.callee(profile, call)
    answer_mode.checked(profile, call)


def check_group(profile: Profile, order: Order, group: Group, requesters_groups: set[str]) -> None:
    """A remotely initiated call must include the requester, who therefore must be affiliated to its group."""
    regroups.check_usable(group)
    if order.remote_user not in group.members:
        raise Refusal(403, f"{order.remote_user} is not a member of {group.id}", Warn.NOT_AFFILIATED)
    if order.kind is Kind.GROUP_CALL:
        groups.check_start(profile, group, Request(order.remote_user, group.id))
        groups.check_member(group, order.requester)
        if group.id not in requesters_groups:
            raise Refusal(403, f"{order.requester} is not affiliated to {group.id}", Warn.NOT_AFFILIATED)
