"""The mcptt-info of the MESSAGEs for call-back, transfer and forwarding (TS 24.379 11.1.5, 11.1.8, 11.1.9)."""

from datetime import UTC, datetime
from enum import StrEnum

from ..rules.request import Forwarding, History, Refusal, Request, Warn, last_diversion
from . import call_details, encoding
from .bodies import Info

URGENCIES = ("low", "normal", "high")
MAX_TIME_LENGTH = 40


class Kind(StrEnum):
    """The stem of a `request-type` and of its `response-type`."""

    CALL_BACK = "private-call-call-back"
    CANCEL_CALL_BACK = "private-call-call-back-cancel"
    TRANSFER = "transfer-private-call"
    FORWARD = "forward-private-call"
    SET_FORWARDING = "set-call-forwarding"
    """This one is our own. The standard changes forwarding through the user's profile document."""

    @property
    def request(self) -> str:
        return f"{self}-request"

    @property
    def response(self) -> str:
        return f"{self}-response"


OUTCOMES = {Kind.TRANSFER: "transfer-call-outcome", Kind.FORWARD: "forwarding-call-outcome"}


def type_of(info: Info) -> str:
    """A response may repeat the type of its request."""
    return info.get("response-type") or info.get("request-type", "")


def named(info: Info, *elements: str) -> str:
    """The user or alias in the first of these elements that is present."""
    for element in elements:
        if element in info:
            return encoding.identity(info[element], element)
    raise Refusal(400, f"the request has no {elements[0]}", Warn.NO_CALLEE)


def outcome(kind: Kind, target: str, *, success: bool) -> Info:
    return {
        "response-type": kind.response,
        OUTCOMES[kind]: "success" if success else "fail",
        "mcptt-called-party-id": f"sip:{target}",
    }


def read_outcome(kind: Kind, info: Info) -> bool:
    """Whether a response reports success."""
    return choice(info, OUTCOMES[kind], ("success", "fail")) == "success"


def call_back_request(kind: Kind, request: Request, received: Info) -> Info:
    """The request as it is passed on. The callee's client needs an urgency and a time, so we add any that it lacks."""
    info = {"request-type": kind.request}
    if request.alias:
        info["functional-alias-URI"] = f"sip:{request.alias}"
    if kind is Kind.CALL_BACK:
        info["urgency-ind"] = choice({"urgency-ind": "normal"} | received, "urgency-ind", URGENCIES)
        info["time-of-request"] = _time(received.get("time-of-request", f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"))
    return info


def transfer_request(target: str, replaces: str | None) -> Info:
    info = {"request-type": Kind.TRANSFER.request, "mcptt-called-party-id": f"sip:{target}"}
    return info | ({"replaces-header-value": replaces} if replaces else {})


def forward_request(history: History) -> Info:
    """Asks the caller to call the last target of the history."""
    _, hop = last_diversion(history)
    return call_details.forwarding_info(history) | {
        "request-type": Kind.FORWARD.request,
        "forwarding-target-orig-id": f"sip:{hop.target}",
        "forwarding-target-id": f"sip:{history[-1].target}",
    }


def read_forwarding(info: Info) -> Forwarding:
    when = choice(info, "forwarding-reason", ("immediate", "no-answer", "never"))
    return Forwarding(when, None if when == "never" else named(info, "forwarding-target-orig-id"))


def choice(info: Info, element: str, choices: tuple[str, ...]) -> str:
    value = info.get(element, "").lower()
    if value not in choices:
        raise Refusal(400, f"{element} is none of: {', '.join(choices)}")
    return value


def _time(text: str) -> str:
    try:
        if len(text) <= MAX_TIME_LENGTH and datetime.fromisoformat(text):
            return text
    except ValueError:
        pass
    raise Refusal(400, "time-of-request is no time, such as 2027-01-04T16:00:00Z")
