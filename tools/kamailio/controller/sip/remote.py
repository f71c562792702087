"""The MESSAGEs of remote group selection and of remotely initiated calls (TS 24.379 10.1.4, 10.1.5, 11.1.7)."""

import re

from ..rules.profile import Profile
from ..rules.remote import Kind, Order
from ..rules.request import AnswerMode, Refusal, Request, Warn
from . import bodies, private_messages
from .bodies import Info

REQUESTS = {f"{kind}-request": kind for kind in Kind}
RESPONSES = {f"{kind}-response": kind for kind in Kind}
SHOWN, MODE, PRIORITY = "notify-remote-user", "ric-commencement-mode", "ric-app-level-priority"
MODES = {AnswerMode.FORCE: "force-auto-mode", AnswerMode.AUTO: "auto-mode", AnswerMode.MANUAL: "manual-mode"}
RESOURCE_PRIORITY = re.compile(r"[A-Za-z0-9-]{1,32}\.[A-Za-z0-9-]{1,32}")
"""The remote client copies this value into a header (RFC 4412)."""


def other_user(profile: Profile, request: Request) -> str:
    """The remote user of a request, or the requester of a response."""
    if len(request.listed) != 1:
        raise Refusal(403, "the MESSAGE must list one user", Warn.NO_CALLEE)
    return profile.mcptt_id(request.listed[0])


def read_order(profile: Profile, kind: Kind, request: Request, info: Info) -> Order:
    modes = {text: mode for mode, text in MODES.items()}
    has_mode = MODE in info and kind is Kind.PRIVATE_CALL
    if PRIORITY in info and not RESOURCE_PRIORITY.fullmatch(info[PRIORITY]):
        raise Refusal(400, f"{PRIORITY} is no priority, such as mcpttp.5")
    return Order(
        kind=kind,
        requester=request.caller,
        remote_user=other_user(profile, request),
        target=profile.mcptt_id(private_messages.named(info, _target_element(kind))),
        is_shown=not bodies.is_false(info.get(SHOWN)),
        answer_mode=modes[private_messages.choice(info, MODE, tuple(modes))] if has_mode else None,
        priority=info.get(PRIORITY),
    )


def order_info(order: Order, *, is_newly_affiliated: bool) -> Info:
    info = {"request-type": f"{order.kind}-request"} | _target_info(order.kind, order.target)
    if order.kind is Kind.SELECTION:
        return info | ({"affiliation-required": "true"} if is_newly_affiliated else {})
    info[SHOWN] = str(order.is_shown).lower()
    if order.priority:
        info[PRIORITY] = order.priority
    if order.answer_mode:
        info[MODE] = MODES[order.answer_mode]
    return info


def read_outcome(kind: Kind, info: Info) -> tuple[bool, str | None]:
    """Whether a response reports success, and the group or user that it names, if any."""
    success = private_messages.choice(info, _outcome_element(kind), ("success", "fail")) == "success"
    element = _target_element(kind)
    return success, private_messages.named(info, element) if element in info else None


def outcome_info(kind: Kind, target: str | None, *, success: bool) -> Info:
    info = {"response-type": f"{kind}-response", _outcome_element(kind): "success" if success else "fail"}
    return info | (_target_info(kind, target) if target else {})


def _target_element(kind: Kind) -> str:
    return "mcptt-called-party-id" if kind is Kind.PRIVATE_CALL else "mcptt-request-uri"


def _target_info(kind: Kind, target: str) -> Info:
    """Towards a client, `mcptt-request-uri` names its user, so a group moves to another element."""
    return {"mcptt-called-party-id" if kind is Kind.PRIVATE_CALL else "mcptt-calling-group-id": f"sip:{target}"}


def _outcome_element(kind: Kind) -> str:
    return "selected-group-change-outcome" if kind is Kind.SELECTION else "remotely-initiated-call-outcome"
