"""Who may start an ad hoc call, who is in its group, and who may change that (TS 23.379 10.19)."""

import secrets
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from .criteria import Criteria
from .groups import check_member
from .private import check_reach, users_of
from .profile import Group, Profile, Right
from .request import Refusal, Request, Warn
from .urgency import TO_RAISE

TAKE_PART = "take-part"
DAY_S = 86400


@dataclass(frozen=True)
class Change:
    """A group as it would be after a request."""

    group: Group
    added: tuple[str, ...] = ()
    """The users to invite. Some may be members already, who have left the call."""
    left_out: tuple[str, ...] = ()
    """The listed users and aliases who could not be added."""


def new_name(profile: Profile) -> str:
    return f"group-{secrets.token_hex(6)}@{profile.domain}"


def empty_group(profile: Profile, request: Request, name: str) -> Group:
    """Checks a request for an ad hoc call, and returns its group with only the initiator in it."""
    if request.caller not in profile.users:
        raise Refusal(403, "a partner's user starts an ad hoc call in its own system", Warn.NO_AD_HOC)
    user = profile.users[request.caller]
    settings = profile.ad_hoc
    user.require(Right.AD_HOC)
    if not settings.enabled:
        raise Refusal(403, "ad hoc calls are turned off", Warn.AD_HOC_IS_OFF)
    if request.raises and TO_RAISE[request.raises] not in user.ad_hoc_may:
        raise Refusal(403, f"{user.id} may not start an ad hoc call as {TO_RAISE[request.raises]}", Warn.NO_AD_HOC)
    if bool(request.listed) == bool(request.criteria):
        raise Refusal(403, "an ad hoc call needs a list of members or criteria, but not both", Warn.NO_PARTICIPANTS)
    return replace(group_without_members(profile, name), members={user.id: 0})


def group_without_members(profile: Profile, name: str) -> Group:
    settings = profile.ad_hoc
    model = profile.groups.get(settings.preconfigured_group or "", Group(name, {}, options=profile.options))
    return Group(
        name,
        {},
        ad_hoc=True,
        floor_mode=model.floor_mode,
        max_talkers=model.max_talkers,
        hang_s=settings.hang_s,
        longest_call_s=settings.longest_call_s,
        urgency_s=DAY_S,
        options=model.options,
        rules=settings.rules,
    )


def with_first_list(profile: Profile, group: Group, request: Request) -> Change:
    """The call is refused if the list is too long, or if someone who must acknowledge cannot be added."""
    members = dict(group.members)
    required: set[str] = set()
    refusals: dict[str, Refusal] = {}
    for target in request.listed:
        try:
            users = _users_to_add(profile, request, target)
        except Refusal as refusal:
            if target in request.must_acknowledge and not request.raises:
                raise
            refusals[target] = refusal
            continue
        members |= dict.fromkeys(users, 0)
        required.update(users if target in request.must_acknowledge else ())
    _check_size(len(members) - 1, profile.max_listed)
    if len(members) == 1:
        raise next(iter(refusals.values()), Refusal(403, "the list has only the caller", Warn.NO_PARTICIPANTS))
    if required and not request.raises and any(map(profile.at_partner, members)):
        raise Refusal(403, "a call with a partner's user cannot wait for acknowledgements", Warn.NOT_ALLOWED)
    rules = replace(group.rules, acknowledged=replace(group.rules.acknowledged, members=frozenset(required)))
    return Change(replace(group, members=members, rules=rules), left_out=tuple(refusals))


def with_changed_list(
    profile: Profile, group: Group, request: Request, add: Iterable[str], remove: Collection[str]
) -> Change:
    """Does as much as it can. The request is refused only if nothing of it can be done."""
    for user in remove:
        check_member(group, user)
    members = {user: rank for user, rank in group.members.items() if user not in remove}
    added: dict[str, int] = {}
    refusals: dict[str, Refusal] = {}
    for target in add:
        try:
            users = dict.fromkeys(_users_to_add(profile, request, target), 0)
            _check_size(len(members | users) - 1, profile.max_listed)
        except Refusal as refusal:
            refusals[target] = refusal
            continue
        members |= users
        added |= users
    if refusals and not (added or remove):
        raise next(iter(refusals.values()))
    return Change(replace(group, members=members), tuple(added), tuple(refusals))


def check_selection(profile: Profile, request: Request, wanted: Criteria, selected: Collection[str]) -> None:
    """Checks new criteria by the users who meet them. An urgent call is not refused for too many, and takes some."""
    count = sum(_may_add(profile, request, user) for user in selected)
    if not (count or partners_asked(profile, wanted)):
        raise Refusal(403, "nobody who can be called meets the criteria", Warn.NO_PARTICIPANTS)
    if not request.raises:
        _check_size(count, profile.ad_hoc.max_selected)


def with_selection(profile: Profile, group: Group, request: Request, selected: set[str], keep: set[str]) -> Change:
    """The members are now those who meet the criteria, as far as there is room, and those in `keep`."""
    members = {user: rank for user, rank in group.members.items() if user in selected or user in keep}
    room = max(0, profile.ad_hoc.max_selected + 1 - len(members))
    newcomers = selected - members.keys() if room else set()
    added = sorted(user for user in newcomers if _may_add(profile, request, user))[:room]
    return Change(replace(group, members=members | dict.fromkeys(added, 0)), tuple(added))


def partners_asked(profile: Profile, wanted: Criteria | None) -> frozenset[str]:
    """The partners to which criteria are passed on. The names of our groups and aliases mean nothing there.

    A partner takes no circle, since that would let us locate its users.
    """
    if not wanted or wanted.affiliated or wanted.member_of or wanted.aliases or "near:" in wanted.text:
        return frozenset()
    return frozenset(domain for domain, partner in profile.partners.items() if partner.gets_criteria)


def with_partners(profile: Profile, group: Group, wanted: Criteria | None) -> Group:
    """A partner resolves the aliases and the criteria that it is given, so we do not know all of its members."""
    if profile.at_partner(group.id):
        return group
    return replace(group, undisclosed=partners_asked(profile, wanted) | (group.member_domains - {profile.domain}))


def check_may_change(profile: Profile, initiator: str, user: str, remove: Collection[str]) -> None:
    if user == initiator:
        return
    if user not in profile.users or Right.CHANGE_AD_HOC not in profile.users[user].may:
        cause = f"only the initiator, or a user with the right {Right.CHANGE_AD_HOC}, changes an ad hoc group"
        raise Refusal(403, cause, Warn.NO_AD_HOC_CHANGE)
    if initiator in remove:
        raise Refusal(403, "the initiator cannot be removed", Warn.NO_AD_HOC_CHANGE)


def _users_to_add(profile: Profile, request: Request, target: str) -> tuple[str, ...]:
    """An alias stands for all its users. The sender of the request must be allowed to call each."""
    users = users_of(profile, target, request.caller) if target != request.caller else ()
    for user in users:
        check_reach(profile, request, target, user)
    willing = tuple(user for user in users if profile.at_partner(user) or TAKE_PART in profile.users[user].ad_hoc_may)
    if users and not willing:
        raise Refusal(403, f"{target} may not take part in ad hoc calls", Warn.NO_AD_HOC_PARTICIPATION)
    return willing


def _may_add(profile: Profile, request: Request, user: str) -> bool:
    try:
        return bool(_users_to_add(profile, request, user))
    except Refusal:
        return False


def _check_size(count: int, most: int) -> None:
    if count > most:
        raise Refusal(403, f"more than {most} users would be called", Warn.TOO_MANY_AD_HOC_MEMBERS)
