"""The profile data of TS 23.379 annex A. `profile_file` reads it, and holds the defaults."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from .bearers import Mbms
from .call_options import CallOptions, LegOptions
from .group_settings import AdHocSettings, CallRules
from .holders import Holders
from .identity_server import IdentityServer
from .places import Area, LocationSettings
from .request import AnswerMode, Refusal, Urgency, Warn, domain_of


class Right(StrEnum):
    PRIVATE_CALL = "private-call"
    FIRST_TO_ANSWER = "first-to-answer"
    AMBIENT_LISTENING = "ambient-listening"
    BE_LISTENED_TO = "be-listened-to"
    ASK_CALL_BACK = "ask-call-back"
    CANCEL_CALL_BACK = "cancel-call-back"
    FORWARD = "forward"
    CHANGE_FORWARDING = "change-forwarding"
    DEFLECT = "deflect"
    TRANSFER = "transfer"
    EMERGENCY = "emergency"
    CANCEL_EMERGENCY = "cancel-emergency"
    CANCEL_ANY_ALERT = "cancel-any-alert"
    IMMINENT_PERIL = "imminent-peril"
    CANCEL_IMMINENT_PERIL = "cancel-imminent-peril"
    BROADCAST = "broadcast"
    AD_HOC = "ad-hoc"
    CHANGE_AD_HOC = "change-ad-hoc"
    REGROUP = "regroup"
    REMOTE_PRIVATE_CALL = "remote-private-call"
    REMOTE_GROUP_CALL = "remote-group-call"
    TAKE_OVER_ALIAS = "take-over-alias"
    LIST_PARTICIPANTS = "list-participants"
    ASK_LOCATION = "ask-location"
    RESTRICT_LOCATION = "restrict-location"


WARNINGS = {
    Right.PRIVATE_CALL: Warn.NO_PRIVATE_CALLS,
    Right.FIRST_TO_ANSWER: Warn.NO_FIRST_TO_ANSWER,
    Right.AMBIENT_LISTENING: Warn.NO_AMBIENT_LISTENING,
    Right.BE_LISTENED_TO: Warn.NO_AMBIENT_LISTENING,
    Right.ASK_CALL_BACK: Warn.NO_CALL_BACK,
    Right.CANCEL_CALL_BACK: Warn.NO_CALL_BACK_CANCEL,
    Right.CHANGE_FORWARDING: Warn.NO_FORWARDING,
    Right.FORWARD: Warn.NO_FORWARDING,
    Right.DEFLECT: Warn.NO_FORWARDING,
    Right.TRANSFER: Warn.NO_TRANSFER,
    Right.REMOTE_PRIVATE_CALL: Warn.NO_REMOTE_PRIVATE_CALL,
    Right.REMOTE_GROUP_CALL: Warn.NO_REMOTE_GROUP_CALL,
    Right.AD_HOC: Warn.NO_AD_HOC,
    Right.ASK_LOCATION: Warn.NO_LOCATION_REQUEST,
    Right.LIST_PARTICIPANTS: Warn.NO_CONFERENCE_SUBSCRIPTION,
}
"""The warning for a missing right, where the standard has one of its own."""


class AlertRight(StrEnum):
    """What a user may do about ad hoc alerts."""

    RAISE = "raise"
    CANCEL = "cancel"
    LIST_PARTICIPANTS = "list-participants"
    CALL = "call"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


@dataclass(frozen=True)
class NodeAccess:
    address: Address
    token_file: Path | None = None
    ca_file: Path | None = None
    """The certificates that vouch for the node. Without them, its API is reached without TLS."""
    tls_name: str | None = None
    """The name in the node's certificate, if that is not its address."""


@dataclass(frozen=True)
class SipTls:
    address: Address
    cert_file: Path
    key_file: Path


class PartnerRight(StrEnum):
    AD_HOC = "ad-hoc"
    CRITERIA = "criteria"
    REGROUP_USERS = "regroup-users"
    ASK_LOCATION = "ask-location"


@dataclass(frozen=True)
class Partner:
    address: Address
    may: tuple[PartnerRight, ...] = ()
    direct_media: bool = False
    """Whether speech in shared groups goes straight between each handset and the host."""
    gets_criteria: bool = False
    """Whether our ad hoc calls by criteria go to its users too."""
    check_s: float = 10
    """How often a call checks that the partner is there, and how soon a partner that is down is tried again."""


AllowList = tuple[str, ...] | None
"""The users and aliases that a permission is limited to. None allows anyone."""


def includes(allowed: AllowList, *names: str | None) -> bool:
    return allowed is None or any(name in allowed for name in names)


@dataclass(frozen=True)
class User:
    id: str
    """The MCPTT ID."""
    sip_id: str
    """The SIP identity under which the user's devices register."""
    password: str
    """It is empty for a user who has no SIP identity, and logs on only with a token."""
    may: tuple[Right, ...]
    calls: AllowList
    takes_from: AllowList
    transfers_to: AllowList
    selects_for: frozenset[str]
    """The users whose selected group this user may change."""
    locates: AllowList
    locates_in: tuple[str, ...]
    """The partners whose users this user may locate."""
    answers_automatically: bool
    answer_modes: tuple[AnswerMode, ...] | None
    """The modes that the user may ask of a callee, if the profile lists them."""
    no_answer_s: float
    forward_when: str
    forward_to: str | None
    follows_redirects: bool
    alert_to: str | None
    """The user's emergency group or emergency user."""
    options: LegOptions
    ad_hoc_may: tuple[str, ...]
    """Whether the user takes part in ad hoc calls, and as which urgencies it may start one. By default it may all."""
    ad_hoc_alert_may: tuple[AlertRight, ...]
    tags: frozenset[str]
    """The words by which criteria can select the user."""
    affiliates: tuple[str, ...] | None
    """The groups to which a device is affiliated at log-on. None stands for all of the user's groups."""
    max_affiliations: int | None

    def require(self, right: Right) -> None:
        if right not in self.may:
            raise Refusal(403, f"{self.id} lacks the right {right}", WARNINGS.get(right, Warn.NOT_ALLOWED))

    def require_for_ad_hoc_alert(self, right: AlertRight) -> None:
        if right not in self.ad_hoc_alert_may:
            warnings = {AlertRight.CALL: Warn.NO_AD_HOC, AlertRight.LIST_PARTICIPANTS: Warn.NO_CONFERENCE_SUBSCRIPTION}
            cause = f"{self.id} lacks the right {right} for ad hoc alerts"
            raise Refusal(403, cause, warnings.get(right, Warn.NOT_ALLOWED))


@dataclass(frozen=True)
class Alias:
    open_to: frozenset[str]
    """The users who may have the alias active."""
    holders: Holders
    """Those who have it active now. This is the only part of a profile that changes while the controller runs."""
    calls: AllowList
    takes_from: AllowList


@dataclass(frozen=True)
class Group:
    id: str
    members: dict[str, int]
    """Each member's floor priority."""
    chat: bool = False
    ad_hoc: bool = False
    """Whether it lasts only as long as its call. Its members need no affiliation."""
    broadcast_kind: str | None = None
    """Whether it is a group-broadcast or a user-broadcast group. Its ordinary calls are then all broadcasts."""
    subordinates: tuple[str, ...] = ()
    broadcast_override: bool = False
    """Whether a member who pre-empts an ordinary talker can override the originator of a broadcast too."""
    preconfigured_only: bool = False
    """Whether it serves only as the preconfigured group of regroups, and cannot be called itself."""
    receive_only: tuple[str, ...] = ()
    allows: tuple[Urgency, ...] = (Urgency.IMMINENT_PERIL, Urgency.EMERGENCY)
    alerts: bool = True
    floor_mode: str = "single"
    max_talkers: int = 2
    hang_s: float = 30
    longest_call_s: float = 3600
    urgency_s: float = 600
    drain_s: float | None = None
    mbms: bool = False
    """Whether its calls may go on a bearer. Those of an ad hoc group never do."""
    dispatchers: tuple[str, ...] = ()
    preemptive: tuple[str, ...] = ()
    """The members whose floor requests pre-empt an ordinary talker, or override one on a dual floor."""
    mix: bool = False
    buffer_ms: int = 0
    options: CallOptions = field(default_factory=CallOptions)
    rules: CallRules = field(default_factory=CallRules)
    regrouped_by: tuple[str, ...] = ()
    """The partners that may take the group into a temporary group of theirs."""
    undisclosed: frozenset[str] = frozenset()
    """The partners that choose their own members of this temporary or ad hoc group, and do not name them."""
    limited: frozenset[str] = frozenset()
    """Those of `undisclosed` that bring in no group of their own. They have only the rights of their `members`."""

    @cached_property
    def member_domains(self) -> set[str]:
        return set(map(domain_of, self.members))


@dataclass(frozen=True)
class Profile:
    domain: str
    psi: str
    """The service identity, to which MCPTT clients address their requests."""
    session_psi: str
    sip: Address
    tcp: bool
    tls: SipTls | None
    nat_keepalive_s: int
    max_wrong_passwords: int
    lockout_s: int
    services: Address
    node: Address
    """The API address of the node that the controller starts itself, if `nodes` is empty."""
    nodes: dict[str, NodeAccess]
    node_lost_s: float
    max_forwardings: int
    max_listed: int
    max_calls_per_user: int
    max_devices: int
    max_sessions: int
    registration_s: int
    session_expires_s: int
    hang_s: float
    longest_call_s: float
    options: CallOptions
    record_dir: Path | None
    """Where the node that the controller starts keeps its recordings."""
    unreachable_s: float
    ack_s: float
    mark_s: float
    emergency_s: float
    resource_priority: dict[Urgency, str]
    partners: dict[str, Partner]
    identity_server: IdentityServer | None
    devices: dict[str, str]
    """The password of each SIP identity that belongs to no user, such as that of a shared radio."""
    users: dict[str, User]
    aliases: dict[str, Alias]
    groups: dict[str, Group]
    ad_hoc: AdHocSettings
    areas: dict[str, Area]
    location: LocationSettings
    mbms: Mbms

    @property
    def id_prefix(self) -> str:
        """The prefix that distinguishes this system's calls and sessions from others on the same node."""
        return f"{self.domain}:"

    @cached_property
    def passwords(self) -> dict[str, str]:
        """The digest password of each SIP identity."""
        return {user.sip_id: user.password for user in self.users.values() if user.password} | self.devices

    @cached_property
    def user_of_identity(self) -> dict[str, str]:
        """The MCPTT ID that belongs to each SIP identity."""
        return {user.sip_id: user.id for user in self.users.values()}

    def user_without_token(self, identity: str) -> str:
        """The user who is logged on by the password of a SIP identity alone, or "" if there is none."""
        if self.identity_server and self.identity_server.required:
            return ""
        return self.user_of_identity.get(identity, "")

    @cached_property
    def memberships(self) -> dict[str, frozenset[str]]:
        """The groups of which each user is a member."""
        groups: dict[str, set[str]] = {user: set() for user in self.users}
        for group in self.groups.values():
            for member in group.members.keys() & groups.keys():
                groups[member].add(group.id)
        return {user: frozenset(ids) for user, ids in groups.items()}

    def first_affiliations(self, user: str) -> frozenset[str]:
        """The groups to which a device is affiliated when the user logs on."""
        listed = self.users[user].affiliates if user in self.users else ()
        return self.memberships[user] if listed is None else frozenset(listed)

    @cached_property
    def aliases_open_to(self) -> dict[str, list[str]]:
        """The aliases that each user may have active."""
        names: dict[str, list[str]] = {}
        for name, alias in self.aliases.items():
            for user in alias.open_to:
                names.setdefault(user, []).append(name)
        return names

    @cached_property
    def users_by_tag(self) -> dict[str, list[str]]:
        users: dict[str, list[str]] = {}
        for user in self.users.values():
            for tag in user.tags:
                users.setdefault(tag, []).append(user.id)
        return users

    def has_name(self, name: str) -> bool:
        """Whether the profile gives the name to anything."""
        tables = (self.users, self.user_of_identity, self.devices, self.aliases, self.groups)
        return name in (self.psi, self.session_psi) or any(name in names for names in tables)

    def mcptt_id(self, dialled: str) -> str:
        """A phone may dial a user by its SIP identity."""
        return self.user_of_identity.get(dialled, dialled)

    def is_legacy(self, user: str) -> bool:
        """Whether the user's clients know only Release 13."""
        return user in self.users and self.users[user].options.legacy

    def at_partner(self, name: str) -> bool:
        return domain_of(name) in self.partners
