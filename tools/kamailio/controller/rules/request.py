"""What a client asks for, and how it is refused.

A user, a functional alias or a group is named by its ID without the scheme, such as `alice@fire.example`.
"""

from dataclasses import dataclass, replace
from enum import Enum, IntEnum, StrEnum


class Refusal(Exception):
    """Why a request fails or a call ends. The status is the SIP response that says it best."""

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
    """The names are the node's, and a higher one outranks a lower."""

    NORMAL = 0
    IMMINENT_PERIL = 1
    EMERGENCY = 2


class Reason(Enum):
    """Why a call went on to someone else. The values are the causes of RFC 4458."""

    IMMEDIATE = 302
    NO_ANSWER = 408
    UNREACHABLE = 503
    DEFLECTED_BEFORE_RINGING = 480
    DEFLECTED_WHILE_RINGING = 487


@dataclass(frozen=True)
class Hop:
    """One target of a call. The one that was dialled has no reason, and nor has the user that an alias stood for."""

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
    """Whom a first-to-answer or ad hoc call is for, or the groups to regroup."""
    raises: Urgency = Urgency.NORMAL
    cancels: frozenset[Urgency] = frozenset()
    broadcast: bool = False
    caller_is_heard: bool = False
    """In ambient listening: the caller is the one listened to."""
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
