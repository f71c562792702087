"""Reads the profile's tables of users, aliases and groups, with their defaults."""

import re

from . import broadcasts, group_settings, places
from .call_options import CallOptions, LegOptions
from .holders import Holders
from .profile import (
    AlertRight,
    Alias,
    AllowList,
    Group,
    Partner,
    Right,
    User,
)
from .request import AnswerMode, Urgency, domain_of
from .toml_table import Table

NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
URGENCIES = {"imminent-peril": Urgency.IMMINENT_PERIL, "emergency": Urgency.EMERGENCY}
AD_HOC_RIGHTS = ("take-part", *URGENCIES)
ALERT_RIGHTS = tuple(AlertRight)
RIGHTS = {str(right): (right,) for right in Right} | {"call-back": (Right.ASK_CALL_BACK, Right.CANCEL_CALL_BACK)}
"""The rights that each word in `may` gives."""


class NamedTables:
    """Reads users, aliases and groups. It collects all names first, so that one table can refer to another."""

    def __init__(
        self, domain: str, partners: dict[str, Partner], users: Table, aliases: Table, groups: Table, devices: Table
    ) -> None:
        self._domain = domain
        self._partners = partners
        self._users = {self.id(name) for name in users}
        self._aliases = {self.id(name) for name in aliases}
        self._taken: set[str] = set()
        for table in (users, aliases, groups, devices):
            for name in table:
                if "@" in name and table is groups:
                    if not self._is_at_partner(name):
                        table.fail(name, "must be a name without a domain, or a name at a partner")
                elif not NAME.fullmatch(name):
                    table.fail(name, "must be a name of up to 64 letters, digits, dots, dashes and underscores")
                if self.is_taken(self.id(name)):
                    table.fail(name, "is already the name of a user, an alias or a group")
                self._taken.add(self.id(name))

    def is_taken(self, name: str) -> bool:
        return name in self._taken

    def id(self, name: str) -> str:
        local, _, domain = name.partition("@")
        return f"{local}@{domain.lower() or self._domain}"

    def user(self, name: str, table: Table) -> User:
        if "forward_to" in table and "forward_when" not in table:
            table.fail("forward_to", "needs forward_when: immediate, no-answer or never")
        forward_when = table.choice("forward_when", "never", "immediate", "no-answer")
        forward_to = table.get("forward_to", str, "" if forward_when == "never" else None)
        answer_modes = tuple(map(AnswerMode, table.choices("answer_modes", list(AnswerMode), [])))
        user = User(
            id=self.id(name),
            sip_id=self._sip_id(name, table),
            password=read_password(table) if "password" in table else table.get("password", str, ""),
            may=tuple(right for word in table.choices("may", RIGHTS, [Right.PRIVATE_CALL]) for right in RIGHTS[word]),
            calls=self._allow_list(table, "calls"),
            takes_from=self._allow_list(table, "takes_from"),
            transfers_to=self._allow_list(table, "transfers_to"),
            locates=self._allow_list(table, "locates"),
            locates_in=tuple(table.choices("locates_in", sorted(self._partners), [])),
            selects_for=frozenset(self._user(table, "selects_for", name) for name in table.texts("selects_for")),
            answers_automatically=table.choice("answer", "manual", "auto") == "auto",
            answer_modes=answer_modes if "answer_modes" in table else None,
            no_answer_s=table.seconds("no_answer_s", 30, 120),
            forward_when=forward_when,
            forward_to=self._target(table, "forward_to", forward_to) if "forward_to" in table else None,
            alert_to=self.id(table.get("alert_to", str, "")) if "alert_to" in table else None,
            follows_redirects=table.get("follows_redirects", bool, False),
            options=LegOptions.read(table),
            ad_hoc_may=tuple(table.choices("ad_hoc_may", AD_HOC_RIGHTS, AD_HOC_RIGHTS)),
            ad_hoc_alert_may=tuple(map(AlertRight, table.choices("ad_hoc_alert_may", ALERT_RIGHTS, ALERT_RIGHTS))),
            tags=_tags(table),
            affiliates=tuple(map(self.id, table.texts("affiliates"))) if "affiliates" in table else None,
            max_affiliations=table.count("max_affiliations", 1, 1, 10000) if "max_affiliations" in table else None,
        )
        table.finish()
        return user

    def alias(self, table: Table) -> Alias:
        standing = [self._user(table, "users", name) for name in table.texts("users")]
        open_to = frozenset(standing).union(
            self._user(table, "may_activate", name) for name in table.texts("may_activate")
        )
        max_holders = table.count("max_holders", max(1, len(open_to)), 1, 100000)
        if max_holders < len(set(standing)):
            table.fail("max_holders", "is less than the number of its users")
        alias = Alias(
            open_to=open_to,
            holders=Holders(standing, max_holders),
            calls=self._allow_list(table, "calls"),
            takes_from=self._allow_list(table, "takes_from"),
        )
        table.finish()
        return alias

    def group(self, name: str, table: Table, defaults: CallOptions, areas: dict[str, places.Area]) -> Group:
        members = table.table("members")
        kind = table.choice("kind", "prearranged", "chat", *broadcasts.KINDS)
        group = Group(
            id=self.id(name),
            members={self._member(name, members, key): members.count(key, 0, 0, 255) for key in members},
            chat=kind == "chat",
            broadcast_kind=kind if kind in broadcasts.KINDS else None,
            broadcast_override=table.get("broadcast_override", bool, False),
            subordinates=tuple(map(self.id, table.texts("subordinates"))),
            preconfigured_only=table.get("preconfigured_only", bool, False),
            receive_only=tuple(map(self.id, table.choices("receive_only", list(members), []))),
            allows=tuple(URGENCIES[word] for word in table.choices("allows", URGENCIES, URGENCIES)),
            alerts=table.get("alerts", bool, "emergency" in table.texts("allows", URGENCIES)),
            floor_mode=table.choice("floor_mode", "single", "dual", "multi_talker", "cut_in"),
            max_talkers=table.count("max_talkers", Group.max_talkers, 2, 8),
            hang_s=table.seconds("hang_s", Group.hang_s),
            longest_call_s=table.seconds("longest_call_s", Group.longest_call_s),
            urgency_s=table.seconds("urgency_s", Group.urgency_s),
            drain_s=table.optional_seconds("drain_s"),
            mbms=table.get("mbms", bool, True),
            dispatchers=tuple(map(self.id, table.choices("dispatchers", list(members), []))),
            preemptive=tuple(map(self.id, table.choices("preemptive", list(members), []))),
            mix=table.get("mix", bool, False),
            buffer_ms=table.count("buffer_ms", 0, 0, 10_000),
            options=CallOptions.read(table, defaults),
            rules=group_settings.read(table, list(members), areas, self.id),
            regrouped_by=tuple(table.choices("regrouped_by", sorted(self._partners), [])),
        )
        if group.mix and group.options.end_to_end:
            table.fail("mix", "cannot go with end_to_end, since the node cannot read the speech")
        sharing = (group.member_domains | {domain_of(group.id)}) - {self._domain}
        if sharing:
            is_direct = all(self._partners[domain].direct_media for domain in sharing)
            group_settings.check_shared(table, is_host=domain_of(group.id) == self._domain, is_direct=is_direct)
        if sharing and (group.mix or group.floor_mode == "dual"):
            table.fail("mix" if group.mix else "floor_mode", "cannot go with a group that is shared with a partner")
        table.finish()
        return group

    def _member(self, group: str, table: Table, name: str) -> str:
        """Only the host of a group lists users of other systems."""
        if self._is_at_partner(name) and not self._is_at_partner(group):
            return self.id(name)
        return self._user(table, name, name)

    def _is_at_partner(self, name: str) -> bool:
        return domain_of(self.id(name)) in self._partners and NAME.fullmatch(name.partition("@")[0]) is not None

    def _sip_id(self, name: str, table: Table) -> str:
        sip_user = table.get("sip_user", str, name)
        if not NAME.fullmatch(sip_user):
            table.fail("sip_user", "must be a name such as alice, without the domain")
        if sip_user != name and self.is_taken(self.id(sip_user)):
            table.fail("sip_user", "is already the name of a user, an alias or a group")
        self._taken.add(self.id(sip_user))
        return self.id(sip_user)

    def _allow_list(self, table: Table, key: str) -> AllowList:
        targets = tuple(self._target(table, key, name) for name in table.texts(key))
        return targets if key in table else None

    def _user(self, table: Table, key: str, name: str) -> str:
        if self.id(name) not in self._users:
            table.fail(key, f"names {name!r}, who is not a user")
        return self.id(name)

    def _target(self, table: Table, key: str, name: str) -> str:
        target = self.id(name)
        if not (target in self._users or target in self._aliases or self._is_at_partner(name)):
            table.fail(key, f"names {name!r}, which is not a user, an alias or a name at a partner")
        return target


def _tags(table: Table) -> frozenset[str]:
    if not all(map(NAME.fullmatch, table.texts("tags"))):
        table.fail("tags", "must each be a word of up to 64 letters, digits, dots, dashes and underscores")
    return frozenset(table.texts("tags"))


def read_password(table: Table) -> str:
    return table.get("password", str) or table.fail("password", "is empty")
