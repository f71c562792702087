"""Reads and writes the SIP encoding of each service. docs/call-services.md describes it in tables."""

import re

from ..rules.request import History, Hop, Reason, Refusal, Request, Service, Urgency, domain_of
from . import bodies
from .message import Message, warning

IDENTITY = re.compile(r"\bsips?:([\w.+-]{1,64})@([A-Za-z0-9.-]{1,128})([^>,]*)", re.ASCII)
INDICATORS = {Urgency.EMERGENCY: "emergency-ind", Urgency.IMMINENT_PERIL: "imminentperil-ind"}
CALL_BACK_TYPES = ("private-call-call-back-request", "private-call-call-back-cancel-request")
REGROUP, CANCEL_REGROUP = "group-regroup", "group-regroup-cancel"


def identity(text: str, where: str) -> str:
    if found := IDENTITY.search(text):
        return f"{found[1]}@{found[2].lower()}"
    raise Refusal(400, f"{where} names no user, alias or group")


def named_in(message: Message, header: str) -> str:
    return identity(message.headers.get(header.lower(), ""), header)


def asserting(user: str) -> dict[str, str]:
    return {"P-Asserted-Identity": f"<sip:{user}>"}


def answering_user(response: Message, called: str) -> str:
    """The user who answered at a partner, where we may have called an alias. A user of another domain is ignored."""
    user = named_in(response, "P-Asserted-Identity") if "p-asserted-identity" in response.headers else called
    return user if domain_of(user) == domain_of(called) else called


def read_request(message: Message) -> Request:
    """Reads a request that is outside a dialog. Kamailio has authenticated the identity in P-Asserted-Identity."""
    if "," in message.headers.get("p-asserted-identity", ""):
        raise Refusal(400, "more than one identity is asserted")
    target = identity(bodies.info(message).get("mcptt-request-uri", message.uri), "the request")
    return read(message, named_in(message, "P-Asserted-Identity"), target)


def read(message: Message, caller: str, target: str) -> Request:
    info = bodies.info(message)
    try:
        service = Service(info.get("session-type", Service.PRIVATE))
    except ValueError:
        raise Refusal(400, f"the session-type is none of: {', '.join(Service)}") from None
    alias = info.get("functional-alias-URI")
    raised = [urgency for urgency, name in INDICATORS.items() if info.get(name) in ("true", "1")]
    return Request(
        caller=caller,
        target=target,
        service=service,
        alias=identity(alias, "functional-alias-URI") if alias else None,
        listed=tuple(identity(uri, "an entry of the list") for uri in bodies.listed(message)),
        raises=max(raised, default=Urgency.NORMAL),
        cancels=frozenset(urgency for urgency, name in INDICATORS.items() if info.get(name) in ("false", "0")),
        broadcast=info.get("broadcast-ind") in ("true", "1"),
        caller_is_heard=info.get("ambient-listening-type") == "local-init",
        manual_answer=message.headers.get("answer-mode", "").lower().startswith("manual"),
        history=read_history(message),
        transferred_by=named_in(message, "Referred-By") if "referred-by" in message.headers else None,
    )


def invitation(request: Request, offer: str, group: str | None) -> Message:
    headers = asserting(request.caller)
    info = {"session-type": str(request.service), "mcptt-calling-user-id": f"sip:{request.caller}"}
    if request.service is Service.AMBIENT:
        headers["Priv-Answer-Mode"] = "Auto"
        info["ambient-listening-type"] = "local-init" if request.caller_is_heard else "remote-init"
    else:
        headers["Answer-Mode"] = "Manual" if request.manual_answer else "Auto"
    if len(request.history) > 1:
        headers |= history_info(request.history)
    if request.transferred_by:
        headers["Referred-By"] = f"<sip:{request.transferred_by}>"
    if group:
        info["mcptt-calling-group-id"] = f"sip:{group}"
    if request.alias:
        info["functional-alias-URI"] = f"sip:{request.alias}"
    if request.raises:
        info[INDICATORS[request.raises]] = "true"
    if request.broadcast:
        info["broadcast-ind"] = "true"
    return bodies.compose(headers, info, offer)


def urgency_notice(before: Urgency, now: Urgency) -> Message:
    info = {INDICATORS[urgency]: value for urgency, value in ((before, "false"), (now, "true")) if urgency}
    return bodies.compose({}, info)


def read_history(message: Message) -> History:
    hops = []
    reasons = {str(reason.value): reason for reason in Reason}
    for entry in IDENTITY.finditer(message.headers.get("history-info", "")):
        cause = re.search(r";cause=(\d+)", entry[3])
        hops.append(Hop(identity(entry[0], "History-Info"), reasons.get(cause[1], Reason.IMMEDIATE) if cause else None))
    return tuple(hops)


def history_info(history: History) -> dict[str, str]:
    """The History-Info header (RFC 7044), with the causes of RFC 4458."""
    entries = []
    for depth, hop in enumerate(history):
        cause = f";cause={hop.reason.value}" if hop.reason else ""
        entries.append(f"<sip:{hop.target}{cause}>;index=1{'.1' * depth}")
    return {"History-Info": ", ".join(entries)}


def diversion_notice(history: History) -> dict[str, str]:
    """The headers of the 181 or 302 that tells the caller of a diversion."""
    reason = next(hop.reason for hop in reversed(history) if hop.reason)
    words = reason.name.lower().replace("_", " ")
    return history_info(history) | warning(f"forwarded to {history[-1].target}: {words}")


def cause_of(response: Message) -> str | None:
    """The text of a response's warning."""
    found = re.search(r'"([^"]*)"', response.headers.get("warning", ""))
    return found[1] if found else None


def asks_to_remove(refer: Message) -> bool:
    return "method=bye" in refer.headers.get("refer-to", "").lower()


def read_transfer_status(notify: Message) -> int:
    if found := re.match(r"\s*SIP/2\.0 ([1-6]\d\d)", notify.body):
        return int(found[1])
    raise Refusal(400, "the NOTIFY has no status line")


def transfer_status(status: int, phrase: str, cause: str | None = None) -> Message:
    """The NOTIFY that reports a transfer's progress (RFC 3515)."""
    headers = {"Event": "refer", "Subscription-State": "active" if status < 200 else "terminated;reason=noresource"}
    return Message(headers | (warning(cause) if cause else {}), "message/sipfrag", f"SIP/2.0 {status} {phrase}\r\n")
