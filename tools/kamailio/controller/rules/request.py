"""What a client asks for, and how it is refused.

A user, a functional alias or a group is named by its ID without the scheme, such as `alice@fire.example`.
"""

from dataclasses import dataclass, replace
from enum import Enum, IntEnum, StrEnum


class Refusal(Exception):
    """Why a request fails or a call ends. `status` is the SIP response code that fits the cause best."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status
        self.cause = cause


class Service(StrEnum):
    PRIVATE = "private"
    FIRST_TO_ANSWER = "first-to-answer"
    AMBIENT = "ambient-listening"
    CHAT = "chat"
    PREARRANGED = "prearranged"
    AD_HOC = "adhoc"
    SESSION = "pre-established"


class Urgency(IntEnum):
    """The names match the node's `urgency`. A higher value outranks a lower one."""

    NORMAL = 0
    IMMINENT_PERIL = 1
    EMERGENCY = 2


class Reason(Enum):
    """Why a call was diverted to someone else. The values are the causes of RFC 4458."""

    IMMEDIATE = 302
    NO_ANSWER = 408
    UNREACHABLE = 503
    DEFLECTED_BEFORE_RINGING = 480
    DEFLECTED_WHILE_RINGING = 487


@dataclass(frozen=True)
class Hop:
    """One target in a call's history.

    `reason` is None for the dialled target, and for the user that an alias resolved to.
    """

    target: str
    reason: Reason | None = None


History = tuple[Hop, ...]


@dataclass(frozen=True)
class Request:
    caller: str
    target: str
    service: Service = Service.PRIVATE
    alias: str | None = None
    """The functional alias that the caller uses."""
    listed: tuple[str, ...] = ()
    """The users of a first-to-answer or ad hoc call, or the groups to regroup."""
    raises: Urgency = Urgency.NORMAL
    cancels: frozenset[Urgency] = frozenset()
    broadcast: bool = False
    caller_is_heard: bool = False
    """In ambient listening, whether the caller is the one who is listened to."""
    manual_answer: bool = False
    history: History = ()
    transferred_by: str | None = None

    @property
    def marked(self) -> bool:
        """Whether it claims to be the result of a forwarding or a transfer."""
        return self.transferred_by is not None or any(hop.reason for hop in self.history)

    def unmarked(self) -> "Request":
        return replace(self, history=(), transferred_by=None)


def domain_of(name: str) -> str:
    return name.rpartition("@")[2]
