"""The SIP between two systems that share a group. It is our own, and docs/partners.md describes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from xml.sax.saxutils import quoteattr

from ..rules.request import Refusal, Request, Urgency
from . import bodies, call_details, encoding
from .bodies import Info
from .message import PHRASES
from .received import Received, number

AFFILIATE = "partner-affiliation"
DEAFFILIATE = "partner-deaffiliation"
RESTART = "partner-restart"
URGENCY = "partner-group-state"
ALERT = "partner-alert"
REGROUP = "partner-regroup"
LOCATE = "partner-location-request"
LOCATED = "partner-location-report"
REQUEST_TYPES = (AFFILIATE, DEAFFILIATE, RESTART, URGENCY, ALERT, REGROUP, LOCATE, LOCATED)
PRIVACY = "privacy-ind"
RUN_ID = "run-id"
HAS_CALLS = "merged-calls-ind"
ENOUGH_USERS = 2
"""A call needs two users, so no higher number is disclosed."""


@dataclass(frozen=True)
class CallState:
    """What one system tells the other of its part of a call."""

    users: int = ENOUGH_USERS
    """How many users it has in the call, counting those who are being called."""
    connected: bool = False
    """Whether the caller has been answered, or may be."""
    ready: bool = False
    """Whether its node takes the other system's packets."""
    merged: bool = False
    """Whether calls of regrouped groups are merged with it there."""

    def info(self) -> Info:
        flags = {"call-connected-ind": self.connected, "media-ready-ind": self.ready, HAS_CALLS: self.merged}
        return {"participant-count": str(self.users)} | {name: str(flag).lower() for name, flag in flags.items()}

    @classmethod
    def read(cls, message: Received) -> "CallState":
        info = bodies.info(message)
        users = number(info.get("participant-count"))
        if users is None:
            raise Refusal(400, "the message has no participant-count")
        flags = (bodies.is_true(info.get(name)) for name in ("call-connected-ind", "media-ready-ind", HAS_CALLS))
        return cls(min(users, ENOUGH_USERS), *flags)


@dataclass(frozen=True)
class Roster:
    """Whom a partner is to have in our ad hoc call."""

    users: tuple[str, ...]
    called: tuple[str, ...] = ()
    """Those of the users whom the last change has added, and who are called even if they have left the call."""
    criteria: str | None = None

    def info(self) -> Info:
        return {encoding.CRITERIA: self.criteria} if self.criteria else {}

    def parts(self) -> dict[str, str]:
        return list_part([f"{user};method=INVITE" if user in self.called else user for user in self.users])

    @classmethod
    def read(cls, message: Received) -> "Roster | None":
        entries = {encoding.identity(uri, "an entry"): "method=" in uri for uri in bodies.listed(message)}
        criteria = bodies.info(message).get(encoding.CRITERIA)
        called = tuple(user for user, is_called in entries.items() if is_called)
        return cls(tuple(entries), called, criteria) if entries or criteria else None


def list_part(names: Sequence[str]) -> dict[str, str]:
    entries = "".join(f"<entry uri={quoteattr(f'sip:{name}')}/>" for name in names)
    root = f'<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>{entries}</list></resource-lists>'
    return {bodies.LIST: f"{bodies.XML_DECLARATION}{root}\r\n"} if names else {}


def is_for_one_user(invite: Received) -> bool:
    """Whether an INVITE is for one user's own leg at the host, and not for the link between two systems."""
    return "participant-count" not in bodies.info(invite)


def about(group: str, user: str | None) -> Info:
    return {"mcptt-request-uri": f"sip:{group}"} | ({"mcptt-calling-user-id": f"sip:{user}"} if user else {})


def invitation_info(request: Request, group: str) -> Info:
    """An INVITE to the other system is addressed to the group, as a client's is."""
    info = call_details.invitation_info(request, group, group)
    del info["mcptt-calling-group-id"]
    return info


def user_in(message: Received) -> str:
    """The user for whom a partner says that it speaks. Without one, it speaks for itself."""
    named = bodies.info(message).get("mcptt-calling-user-id")
    return encoding.identity(named, "mcptt-calling-user-id") if named else encoding.sender_of(message)


def refusal_in(response: Received) -> Refusal:
    """A partner's refusal, in a form that can be passed on to a client."""
    given = encoding.refusal_in(response) or Refusal(response.status, "the partner refuses")
    return Refusal(given.status if given.status >= 400 else 480, given.cause, given.warning)


def reason_in(bye: Received) -> Refusal:
    parameters = bye.entry("Reason").parameters
    status = number(parameters.get("cause")) or 200
    return Refusal(status if status in PHRASES else 200, parameters.get("text") or "the partner has ended the call")


def urgency_in(response: Received) -> Urgency | None:
    """The group's urgency at the partner, if the response shows it."""
    try:
        info = bodies.info(response)
    except Refusal:
        return None
    shown = {urgency: info[name] for urgency, name in encoding.INDICATORS.items() if name in info}
    raised = (urgency for urgency, value in shown.items() if bodies.is_true(value))
    return max(raised, default=Urgency.NORMAL) if shown else None


def urgency_info(urgency: Urgency) -> Info:
    return {name: str(urgency is shown).lower() for shown, name in encoding.INDICATORS.items()}
