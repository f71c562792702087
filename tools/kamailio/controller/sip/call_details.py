"""Writes what a callee or a caller is told about a call: its kind, its parties, and how it was diverted."""

from ..rules.request import (
    AnswerMode,
    History,
    Reason,
    Request,
    Service,
    Urgency,
    last_diversion,
)
from .bodies import Info
from .encoding import REMOTELY_INITIATED, urgency_info
from .message import Headers, warning

FORWARDING_REASONS = {
    Reason.IMMEDIATE: "immediate",
    Reason.NO_ANSWER: "no-answer",
    Reason.UNREACHABLE: "no-answer",
    Reason.DEFLECTED_BEFORE_RINGING: "manual-input",
    Reason.DEFLECTED_WHILE_RINGING: "manual-input",
}

MAY_RELEASE: Headers = {"Feature-Caps": "*;+g.3gpp.mcptt.ambient-listening-call-release"}
"""In ambient listening, this tells a client that its user may release the call."""


def invitation_headers(request: Request) -> Headers:
    """The headers of an INVITE that an ordinary phone gets too."""
    headers: Headers = {}
    if request.service is Service.AMBIENT:
        headers["Priv-Answer-Mode"] = "Auto"
        headers |= MAY_RELEASE if request.caller_is_heard else {"Alert-Info": "<file:///dev/null>"}
    elif request.service is Service.FIRST_TO_ANSWER:
        headers["Priv-Answer-Mode"] = "Manual"
    elif request.answer_mode is AnswerMode.FORCE:
        headers["Priv-Answer-Mode"] = "Auto"
    else:
        headers["Answer-Mode"] = "Manual" if request.answer_mode is AnswerMode.MANUAL else "Auto"
    if request.replaces:
        headers["Replaces"] = request.replaces
    if len(request.history) > 1:
        headers |= history_info(request.history)
    if request.transferred_by:
        headers["Referred-By"] = f"<sip:{request.transferred_by}>"
    return headers


def invitation_info(request: Request, callee: str, group: str | None) -> Info:
    info = {
        "session-type": str(request.service),
        "mcptt-request-uri": f"sip:{callee}",
        "mcptt-calling-user-id": f"sip:{request.caller}",
    }
    if group:
        info["mcptt-calling-group-id"] = f"sip:{group}"
    else:
        info |= callee_info(request, callee) | _change_info(request)
    if request.service is Service.AMBIENT:
        info |= ambient_info(request)
    if request.alias:
        info["functional-alias-URI"] = f"sip:{request.alias}"
    if request.remotely_initiated:
        info[REMOTELY_INITIATED] = "true"
    if request.broadcast:
        info["broadcast-ind"] = "true"
    return info | urgency_info(Urgency.NORMAL, request.raises)


def callee_info(request: Request, callee: str) -> Info:
    """Names the callee of a call between two users, in the invitation and in the answer to the caller."""
    info = {"mcptt-called-party-id": f"sip:{callee}"}
    if alias := request.called_aliases.get(callee):
        info["called-functional-alias-URI"] = f"sip:{alias}"
    return info


def ambient_info(request: Request) -> Info:
    return {"ambient-listening-type": "local-init" if request.caller_is_heard else "remote-init"}


def forwarding_info(history: History) -> Info:
    """Who has last diverted a call, and why."""
    forwarder, hop = last_diversion(history)
    reason = FORWARDING_REASONS[hop.reason or Reason.IMMEDIATE]
    return {"forwarding-reason": reason, "forwarded-by-mcptt-id": f"sip:{forwarder}"}


def _change_info(request: Request) -> Info:
    """Tells the callee that the call results from a forwarding or a transfer, or that it announces a transfer."""
    info: Info = {}
    if count := sum(hop.reason is not None for hop in request.history):
        info |= {"call-forwarding-ind": "true", "forwarding-sequence-number": str(count)}
        info |= forwarding_info(request.history)
    if request.transferred_by:
        info["call-transfer-ind"] = "true"
    if request.announces_transfer:
        info["transfer-announced-ind"] = "true"
    return info


def history_info(history: History) -> Headers:
    """The History-Info header (RFC 7044), with the causes of RFC 4458."""
    entries = []
    for depth, hop in enumerate(history):
        cause = f";cause={hop.reason.value}" if hop.reason else ""
        entries.append(f"<sip:{hop.target}{cause}>;index=1{'.1' * depth}")
    return {"History-Info": ", ".join(entries)}


def diversion_notice(history: History) -> Headers:
    """The headers of the 181 or 302 that tells the caller of a diversion."""
    reason = next(hop.reason for hop in reversed(history) if hop.reason)
    words = reason.name.lower().replace("_", " ")
    return history_info(history) | warning(f"forwarded to {history[-1].target}: {words}")
