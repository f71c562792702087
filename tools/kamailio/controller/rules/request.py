"""What a client asks for, and how it is refused.

A user, a functional alias or a group is named by its ID without the scheme, such as `alice@fire.example`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum, StrEnum

from .places import Location


class Warn(IntEnum):
    """The numbers that TS 24.379 4.4 gives to the causes of a refusal."""

    NOT_ALLOWED = 100
    AUTHORISATION_FAILED = 101
    TOO_MANY_AFFILIATIONS = 102
    TOO_MANY_GROUP_CALLS = 103
    NO_SUBSCRIPTION_IN_BROADCAST = 105
    NO_PRIVATE_CALLS = 107
    DECLINED = 110
    PROCEEDED = 111
    ABANDONED = 112
    NOT_A_MEMBER = 116
    GROUP_IS_PREARRANGED = 117
    GROUP_IS_CHAT = 118
    MAY_NOT_START = 119
    NOT_AFFILIATED = 120
    CALL_EXISTS = 123
    TOO_MANY_PRIVATE_CALLS = 124
    NO_AUTOMATIC_ANSWER = 125
    NO_MANUAL_ANSWER = 126
    MAY_NOT_BE_CALLED = 127
    NO_SUCH_CALL = 137
    NO_CONFERENCE_SUBSCRIPTION = 138
    CANNOT_DECRYPT = 140
    USER_UNKNOWN = 141
    NO_FORCED_ANSWER = 143
    MAY_NOT_CALL_USER = 144
    NO_CALLEE = 145
    REGROUPED = 148
    NO_CALL_BACK = 151
    NO_CALL_BACK_CANCEL = 152
    MAY_CALL_NONE_LISTED = 153
    NO_AMBIENT_LISTENING = 154
    NO_REMOTE_SELECTION = 155
    NO_FIRST_TO_ANSWER = 156
    NO_REMOTE_GROUP_CALL = 157
    NO_REMOTE_PRIVATE_CALL = 158
    NOT_CALLED_BY_THIS_USER = 159
    NO_REGROUP = 160
    NO_REGROUP_CANCEL = 161
    NO_SUCH_GROUP = 163
    REGROUP_ID_IN_USE = 165
    PRECONFIGURED_ONLY = 167
    REGROUP_IN_EMERGENCY = 169
    NO_TRANSFER = 170
    NO_FORWARDING = 173
    FORWARDED = 175
    NO_AD_HOC = 185
    AD_HOC_IS_OFF = 186
    NO_PARTICIPANTS = 187
    NO_AD_HOC_PARTICIPATION = 188
    TOO_MANY_AD_HOC_MEMBERS = 189
    NO_AD_HOC_CHANGE = 190
    NO_LOCATION_TARGET = 192
    NO_LOCATION_REQUEST = 193


class Refusal(Exception):
    """Why a request fails or a call ends. `status` is the SIP response code that fits the cause best."""

    def __init__(self, status: int, cause: str, warning: Warn | None = None) -> None:
        super().__init__(cause)
        self.status = status
        self.cause = cause
        self.warning = warning
        self.info: dict[str, str] = {}
        """The elements of mcptt-info that go with the response."""


class Service(StrEnum):
    PRIVATE = "private"
    FIRST_TO_ANSWER = "first-to-answer"
    AMBIENT = "ambient-listening"
    CHAT = "chat"
    PREARRANGED = "prearranged"
    AD_HOC = "adhoc"


class Urgency(IntEnum):
    """The names match the node's `urgency`. A higher value outranks a lower one."""

    NORMAL = 0
    IMMINENT_PERIL = 1
    EMERGENCY = 2


class AnswerMode(StrEnum):
    AUTO = "auto"
    MANUAL = "manual"
    FORCE = "force"
    """Automatic, whatever the callee's client is set to."""


@dataclass(frozen=True)
class Forwarding:
    """A user's setting. `when` is immediate, no-answer or never."""

    when: str
    to: str | None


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


def last_diversion(history: History) -> tuple[str, Hop]:
    """The user who last diverted the call, and the target that it named. The call must have been diverted."""
    index = max(index for index, hop in enumerate(history) if hop.reason)
    return history[max(index - 1, 0)].target, history[index]


@dataclass(frozen=True)
class Request:
    caller: str
    target: str
    service: Service = Service.PRIVATE
    alias: str | None = None
    """The functional alias that the caller uses."""
    listed: tuple[str, ...] = ()
    """The users of a first-to-answer or ad hoc call."""
    must_acknowledge: frozenset[str] = frozenset()
    """Those of the listed users without whose answer an ad hoc call does not begin."""
    criteria: str | None = None
    """The criteria that select the users in place of a list. `criteria.parse` reads them."""
    raises: Urgency = Urgency.NORMAL
    cancels: frozenset[Urgency] = frozenset()
    alert: bool | None = None
    """The alert indicator, if the request has one."""
    originated_by: str | None = None
    """The user whose alert is to be cancelled."""
    location: Location | None = None
    """The caller's location report."""
    broadcast: bool = False
    caller_is_heard: bool = False
    """In ambient listening, whether the caller is the one who is listened to."""
    answer_mode: AnswerMode | None = None
    history: History = ()
    transferred_by: str | None = None
    indicates_mark: bool = False
    """Whether it has the standard's indicator of a forwarded or a transferred call."""
    announces_transfer: bool = False
    remotely_initiated: bool = False
    """Whether the caller's client says that another user has made it place the call."""
    called_aliases: Mapping[str, str] = field(default_factory=dict)
    """The alias by which each callee is called. Only the server sets this and `replaces`."""
    replaces: str | None = None
    """The callee's dialog whose place this call takes, as the value of a Replaces header."""

    @property
    def marked(self) -> bool:
        """Whether it claims to be the result of a forwarding or a transfer."""
        return self.indicates_mark or self.transferred_by is not None or any(hop.reason for hop in self.history)

    @property
    def is_about_caller(self) -> bool:
        return self.originated_by in (None, self.caller)

    @property
    def has_indicators(self) -> bool:
        return bool(self.raises or self.cancels) or self.alert is not None

    def unmarked(self) -> "Request":
        return replace(self, history=(), transferred_by=None, indicates_mark=False)


def domain_of(name: str) -> str:
    return name.rpartition("@")[2]
