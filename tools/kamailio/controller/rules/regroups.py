"""Regrouping of groups and of users under a temporary group (TS 23.379 10.6.2.9, 10.6.2.12).

The groups that are regrouped are its constituents. Their members keep their affiliations to them, and a device is
affiliated to the temporary group for as long as it has one of those.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from . import criteria, partners
from .broadcasts import only_listen
from .criteria import Criteria
from .directory import Directory
from .profile import Group, Profile, Right
from .request import Refusal, Urgency, Warn, domain_of

MAX_REGROUPS = 200
MAX_CANCELLED = 200
"""How many cancelled regroups are remembered, for the clients that have missed the cancellation."""


@dataclass(frozen=True)
class RegroupRequest:
    cancels: bool
    name: str | None
    """The ID of the temporary group. A request to create one may leave it to the server."""
    preconfigured: str | None
    groups: tuple[str, ...] = ()
    users: tuple[str, ...] = ()
    criteria: str | None = None
    priority: int | None = None
    """The temporary group's priority among groups, in place of the preconfigured group's."""


@dataclass(frozen=True, eq=False)
class Regroup:
    group: Group
    """The temporary group."""
    preconfigured: Group
    constituents: tuple[Group, ...] = ()
    users: tuple[str, ...] = ()
    """The users that the request has listed."""
    criteria: Criteria | None = None
    """With criteria, the members of the temporary group change while it lasts."""
    at_partners: dict[str, list[str]] = field(default_factory=dict)
    """For each partner, its listed users, or the listed groups that it hosts or has members in."""
    origin: tuple[str, RegroupRequest] | None = None
    """The user of ours who has asked for it, and that request."""

    def add_member(self, user: str) -> None:
        self.group.members[user] = self.preconfigured.members.get(user, 0)

    def groups_of(self, user: str) -> list[str]:
        return [group.id for group in self.constituents if user in group.members]


class Regroups:
    def __init__(self, profile: Profile, directory: Directory) -> None:
        self._profile = profile
        self._directory = directory
        self._by_name: dict[str, Regroup] = {}
        self._by_constituent: dict[str, Regroup] = {}
        self._of_users: dict[str, Regroup] = {}
        self._cancelled: dict[str, Regroup] = {}

    def named(self, name: str) -> Regroup | None:
        return self._by_name.get(name)

    def all(self) -> list[Regroup]:
        return list(self._by_name.values())

    def cancelled(self, name: str) -> Regroup | None:
        return self._cancelled.get(name)

    def containing(self, group: str) -> Regroup | None:
        return self._by_constituent.get(group)

    def in_place_of(self, name: str) -> str:
        """The temporary group that a group is regrouped under. Any other name is returned as it is."""
        regroup = self.containing(name)
        return regroup.group.id if regroup else name

    def fallback(self, name: str, user: str, affiliations: Collection[str]) -> str | None:
        """The user's own group in a cancelled regroup, by preference one of the affiliations."""
        regroup = self.cancelled(name)
        return max(regroup.groups_of(user) if regroup else (), key=lambda group: group in affiliations, default=None)

    def joined_with(self, name: str) -> list[Group]:
        """The other groups of the regroup that a group is part of, beginning with the temporary group."""
        regroup = self.named(name) or self.containing(name)
        return [group for group in (regroup.group, *regroup.constituents) if group.id != name] if regroup else []

    def of_device(self, user: str, affiliations: Collection[str]) -> frozenset[Regroup]:
        """The regroups that include a device of the user with these affiliations."""
        of_groups = [self._by_constituent[group] for group in affiliations if group in self._by_constituent]
        return frozenset(of_groups + [regroup for regroup in self._of_users.values() if user in regroup.group.members])

    def made_by(self, caller: str, request: RegroupRequest) -> Regroup | None:
        """The regroup that the same request of the same user has formed already."""
        return next((regroup for regroup in self._by_name.values() if regroup.origin == (caller, request)), None)

    def check_create(self, caller: str, request: RegroupRequest, name: str) -> Regroup:
        """Returns the regroup that a request asks for, under the ID that the server has settled on."""
        profile = self._profile
        require(profile, caller, Warn.NO_REGROUP)
        if not request.preconfigured:
            raise Refusal(400, "a regroup needs a preconfigured group")
        if sum(map(bool, (request.groups, request.users, request.criteria))) != 1:
            raise Refusal(400, "a regroup has exactly one of a list of groups, a list of users and criteria")
        if len(request.groups + request.users) > profile.max_listed:
            raise Refusal(403, f"more than {profile.max_listed} groups or users are listed", Warn.NOT_ALLOWED)
        self.check_room_for(name)
        preconfigured = self._known(request.preconfigured)
        if request.priority is not None:
            preconfigured = replace(preconfigured, rules=replace(preconfigured.rules, priority=request.priority))
        if request.groups:
            return self._with_partners(name, preconfigured, request.groups)
        at_partners: dict[str, list[str]] = {}
        for user in filter(profile.at_partner, request.users):
            at_partners.setdefault(domain_of(user), []).append(user)
        own = [user for user in request.users if not profile.at_partner(user)]
        regroup = of_users(profile, name, preconfigured, own)
        wanted = criteria.parse(profile, request.criteria, caller) if request.criteria else None
        return _shared(replace(regroup, users=request.users, criteria=wanted), at_partners)

    def check_room_for(self, name: str) -> None:
        if name in self._directory or self._profile.has_name(name):
            raise Refusal(403, f"{name} is in use", Warn.REGROUP_ID_IN_USE)
        if len(self._by_name) >= MAX_REGROUPS:
            raise Refusal(486, f"there are {MAX_REGROUPS} regroups already")

    def of_groups(self, name: str, preconfigured: Group, names: Sequence[str]) -> Regroup:
        """Checks that groups of the profile are free, and returns their regroup."""
        groups = tuple(self._profile.groups[listed] for listed in names)
        for group in groups:
            check_usable(group)
            if self.containing(group.id):
                raise Refusal(403, f"{group.id} is regrouped already", Warn.REGROUPED)
            if group.options.end_to_end != preconfigured.options.end_to_end:
                raise Refusal(403, "only some of the groups protect their speech from end to end", Warn.NOT_ALLOWED)
        return Regroup(_of_groups(name, preconfigured, groups), preconfigured, groups)

    def check_cancel(self, caller: str, request: RegroupRequest) -> Regroup:
        require(self._profile, caller, Warn.NO_REGROUP_CANCEL)
        if not (regroup := self._proposed_by(caller, request.name) or self.named(request.name or "")):
            raise Refusal(403, f"{request.name or 'that'} is not a temporary group", Warn.NO_SUCH_GROUP)
        if self._profile.at_partner(regroup.group.id):
            raise Refusal(403, f"only the host of {regroup.group.id} can cancel it", Warn.NO_REGROUP_CANCEL)
        return regroup

    def add(self, regroup: Regroup) -> None:
        name = regroup.group.id
        self._cancelled.pop(name, None)
        self._directory.put(regroup.group)
        self._by_name[name] = regroup
        self._by_constituent |= {group.id: regroup for group in regroup.constituents}
        if not regroup.constituents:
            self._of_users[name] = regroup

    def remove(self, regroup: Regroup) -> None:
        name = regroup.group.id
        self._directory.remove(name)
        del self._by_name[name]
        self._of_users.pop(name, None)
        for group in regroup.constituents:
            del self._by_constituent[group.id]
        self._cancelled[name] = regroup
        if len(self._cancelled) > MAX_CANCELLED:
            del self._cancelled[next(iter(self._cancelled))]

    def _proposed_by(self, caller: str, name: str | None) -> Regroup | None:
        """A client may not have noticed that its ID was replaced, and must not cancel another's regroup for that."""
        for regroup in self._by_name.values():
            if name and regroup.origin and (regroup.origin[0], regroup.origin[1].name) == (caller, name):
                return regroup
        return None

    def _known(self, name: str) -> Group:
        if name not in self._profile.groups or self._profile.at_partner(name):
            raise Refusal(404, f"{name} is not a known group of this system", Warn.NO_SUCH_GROUP)
        return self._profile.groups[name]

    def _with_partners(self, name: str, preconfigured: Group, names: Sequence[str]) -> Regroup:
        """A listed group of a partner need not be in our profile. The partner checks it."""
        profile = self._profile
        if len(names) < 2:
            raise Refusal(400, "regrouping needs a list of at least two groups")
        at_partners: dict[str, list[str]] = {}
        for listed in names:
            host = partners.host_of(profile, listed)
            for domain in [host] if host else partners.sharing(profile, self._known(listed)):
                at_partners.setdefault(domain, []).append(listed)
        regroup = self.of_groups(name, preconfigured, [listed for listed in names if listed in profile.groups])
        limited = frozenset(at_partners).difference(map(domain_of, names))
        return _shared(replace(regroup, group=replace(regroup.group, limited=limited)), at_partners)


def of_users(profile: Profile, name: str, preconfigured: Group, users: Sequence[str]) -> Regroup:
    """Checks that the users are ours, and returns their regroup."""
    for user in users:
        if user not in profile.users:
            raise Refusal(404, f"{user} is not a known user", Warn.USER_UNKNOWN)
    members = {user: preconfigured.members.get(user, 0) for user in users}
    return Regroup(_borrowing(name, preconfigured, members), preconfigured, users=tuple(users))


def _shared(regroup: Regroup, at_partners: dict[str, list[str]]) -> Regroup:
    if at_partners:
        check_can_share_floor(regroup.preconfigured)
    return replace(regroup, group=replace(regroup.group, undisclosed=frozenset(at_partners)), at_partners=at_partners)


def check_usable(group: Group) -> None:
    if group.preconfigured_only:
        raise Refusal(403, f"{group.id} only lends its settings to regroups", Warn.PRECONFIGURED_ONLY)


def check_can_share_floor(group: Group) -> None:
    """The node cannot merge such a group's call with others. Without running calls there is nothing to merge."""
    if group.floor_mode == "dual" or group.mix:
        what = "is mixed" if group.mix else "has a dual floor"
        raise Refusal(403, f"{group.id} {what}, so the running calls cannot be merged", Warn.NOT_ALLOWED)


def require(profile: Profile, user: str, warning: Warn) -> None:
    if user not in profile.users or Right.REGROUP not in profile.users[user].may:
        raise Refusal(403, f"{user} lacks the right {Right.REGROUP}", warning)


def _borrowing(name: str, preconfigured: Group, members: dict[str, int]) -> Group:
    """The rules for starting a call must not ask for members that the temporary group lacks."""
    rules = preconfigured.rules
    rules = replace(
        rules,
        required=rules.required.intersection(members),
        min_affiliated=min(rules.min_affiliated, len(members)),
        min_remaining=min(rules.min_remaining, len(members)),
        acknowledged=replace(rules.acknowledged, least=min(rules.acknowledged.least, max(len(members) - 1, 0))),
    )
    return replace(preconfigured, id=name, members=members, rules=rules, subordinates=(), preconfigured_only=False)


def _of_groups(name: str, preconfigured: Group, groups: Sequence[Group]) -> Group:
    """Members keep their ranks, and no group loses its emergencies, its recording or its exclusion from bearers."""
    members: dict[str, int] = {}
    for group in groups:
        for user, priority in group.members.items():
            members[user] = max(priority, members.get(user, 0), preconfigured.members.get(user, 0))
    sources = (preconfigured, *groups)
    return replace(
        _borrowing(name, preconfigured, members),
        receive_only=(*preconfigured.receive_only, *only_listen(groups)),
        dispatchers=tuple({user for group in sources for user in group.dispatchers}),
        preemptive=tuple({user for group in sources for user in group.preemptive}),
        allows=tuple(urgency for urgency in Urgency if any(urgency in group.allows for group in sources)),
        alerts=any(group.alerts for group in sources),
        mbms=all(group.mbms for group in sources),
        options=replace(preconfigured.options, record=any(group.options.record for group in sources)),
    )
