"""The profile data of TS 23.379 annex A. `profile_file` reads it, and holds the defaults."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from .request import Refusal, Urgency, domain_of


class Right(StrEnum):
    PRIVATE_CALL = "private-call"
    FIRST_TO_ANSWER = "first-to-answer"
    AMBIENT_LISTENING = "ambient-listening"
    CALL_BACK = "call-back"
    FORWARD = "forward"
    DEFLECT = "deflect"
    TRANSFER = "transfer"
    EMERGENCY = "emergency"
    CANCEL_EMERGENCY = "cancel-emergency"
    IMMINENT_PERIL = "imminent-peril"
    CANCEL_IMMINENT_PERIL = "cancel-imminent-peril"
    BROADCAST = "broadcast"
    AD_HOC = "ad-hoc"
    REGROUP = "regroup"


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


AllowList = tuple[str, ...] | None
"""The users and aliases that a permission is limited to. None allows anyone."""


def includes(allowed: AllowList, *names: str | None) -> bool:
    return allowed is None or any(name in allowed for name in names)


@dataclass(frozen=True)
class User:
    id: str
    password: str
    may: tuple[Right, ...]
    calls: AllowList
    takes_from: AllowList
    transfers_to: AllowList
    answers_automatically: bool
    no_answer_s: float
    forward_when: str
    forward_to: str | None
    follows_redirects: bool

    def require(self, right: Right) -> None:
        if right not in self.may:
            raise Refusal(403, f"{self.id} lacks the right {right}")


@dataclass(frozen=True)
class Alias:
    users: tuple[str, ...]
    """The users who have the alias active, in order of preference."""
    calls: AllowList
    takes_from: AllowList


@dataclass(frozen=True)
class Group:
    id: str
    members: dict[str, int]
    """Each member's floor priority."""
    chat: bool = False
    receive_only: tuple[str, ...] = ()
    allows: tuple[Urgency, ...] = (Urgency.IMMINENT_PERIL, Urgency.EMERGENCY)
    floor_mode: str = "single"
    max_talkers: int = 2
    hang_s: float = 30
    longest_call_s: float = 3600
    urgency_s: float = 600
    drain_s: float | None = None


@dataclass(frozen=True)
class Profile:
    domain: str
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
    hang_s: float
    longest_call_s: float
    unreachable_s: float
    ack_s: float
    mark_s: float
    partners: dict[str, Address]
    users: dict[str, User]
    aliases: dict[str, Alias]
    groups: dict[str, Group]

    @property
    def id_prefix(self) -> str:
        """The prefix that distinguishes this system's calls and sessions from others on the same node."""
        return f"{self.domain}:"

    @cached_property
    def passwords(self) -> dict[str, str]:
        """The digest password of each SIP identity."""
        return {user.id: user.password for user in self.users.values()}

    def at_partner(self, name: str) -> bool:
        return domain_of(name) in self.partners
