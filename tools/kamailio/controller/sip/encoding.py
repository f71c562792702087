"""Reads requests, and writes identities and indicators (TS 24.379). docs/call-services.md describes them in tables."""

import re
from dataclasses import replace
from urllib.parse import unquote

from ..rules.profile import Profile
from ..rules.request import (
    AnswerMode,
    History,
    Hop,
    Reason,
    Refusal,
    Request,
    Service,
    Urgency,
    Warn,
    domain_of,
)
from . import bodies, location
from .bodies import Info
from .message import Headers
from .received import Received

IDENTITY = re.compile(r"\bsips?:([\w.+-]{1,64})@([A-Za-z0-9.-]{1,128})([^>,]*)", re.ASCII | re.IGNORECASE)
INDICATORS = {Urgency.EMERGENCY: "emergency-ind", Urgency.IMMINENT_PERIL: "imminentperil-ind"}
CRITERIA = "call-participants-criterias"
AD_HOC_EMERGENCY, AD_HOC_ALERT = "adhoc-emergency-ind", "adhoc-alert-ind"
REMOTELY_INITIATED = "remotely-initiated-call-ind"
"""This element is our own. TS 23.379 10.16 has the indicator, but no encoding of it is known."""
MARKS = ("call-forwarding-ind", "call-transfer-ind")
MAX_HOPS = 64
"""The length of the History-Info that we write grows with the square of its entries."""
INFO_HEADERS: Headers = {"Info-Package": "g.3gpp.mcptt-info"}

SERVICE = "urn:urn-7:3gpp-service.ims.icsi.mcptt"
MCPTT_TAG = "+g.3gpp.mcptt"
FEATURE_TAGS = (MCPTT_TAG, f'+g.3gpp.icsi-ref="{SERVICE.replace(":", "%3A")}"')


def identity(text: str, where: str) -> str:
    """Reads the ID in a URI. Some clients leave out the scheme in XML."""
    if found := IDENTITY.search(text) or IDENTITY.match(f"sip:{text}"):
        return f"{found[1]}@{found[2].lower()}"
    raise Refusal(400, f"{where} names no user, alias or group")


def named_in(message: Received, header: str) -> str:
    return identity(message.entry(header).value, header)


def sender_of(message: Received) -> str:
    """The SIP identity that Kamailio has authenticated, for a request that is outside a dialog."""
    if len(message.entries("P-Asserted-Identity")) > 1:
        raise Refusal(400, "more than one identity is asserted")
    return named_in(message, "P-Asserted-Identity")


def asserting(name: str) -> Headers:
    return {"P-Asserted-Identity": f"<sip:{name}>"}


def service_headers(sender: str) -> Headers:
    """The headers of a request to an MCPTT client."""
    accept = [f"*;{tag};require;explicit" for tag in FEATURE_TAGS]
    return asserting(sender) | {"P-Asserted-Service": SERVICE, "Accept-Contact": accept}


def contact(name: str, *, mcptt: bool) -> str:
    """Our Contact in a call or a session. An ordinary phone would take `isfocus` for a conference that it can join."""
    return ";".join((f"<sip:{name}>", *FEATURE_TAGS, "isfocus")) if mcptt else f"<sip:{name}>"


def has_mcptt_tag(parameters: dict[str, str]) -> bool:
    """Whether the parameters of a Contact are those of an MCPTT client."""
    return MCPTT_TAG in parameters or SERVICE in unquote(parameters.get("+g.3gpp.icsi-ref", "")).lower()


def answering_user(response: Received, called: str) -> str:
    """The user who answered at a partner, where we may have called an alias. A user of another domain is ignored."""
    user = named_in(response, "P-Asserted-Identity") if response.header("P-Asserted-Identity") else called
    return user if domain_of(user) == domain_of(called) else called


def addressee(profile: Profile, message: Received) -> str:
    return identity(message.uri, "the request") if "@" in message.uri else profile.psi


def read_request(profile: Profile, message: Received, caller: str) -> Request:
    """Reads a request that is outside a dialog.

    An MCPTT client addresses the service identity, and names its target in a body. A phone dials the target itself.
    """
    request = read(message, caller, addressee(profile, message))
    named = bodies.info(message).get("mcptt-request-uri")
    if request.listed and request.service in (Service.PRIVATE, Service.AMBIENT):
        if len(request.listed) > 1:
            raise Refusal(403, "a private call has one callee", Warn.NO_CALLEE)
        target = request.listed[0]
    elif named:
        target = identity(named, "mcptt-request-uri")
    else:
        target = request.target
    if _calls_alias(message, request) and not (target in profile.aliases or profile.at_partner(target)):
        raise Refusal(404, f"{target} is not a known alias", Warn.NO_CALLEE)
    return replace(request, target=profile.mcptt_id(target))


def _calls_alias(message: Received, request: Request) -> bool:
    """Whether a new private call says that its target is an alias. A diverted call's alias may be resolved already."""
    is_new_call = message.method == "INVITE" and request.service is Service.PRIVATE and not request.marked
    return is_new_call and bodies.is_true(bodies.info(message).get("call-to-functional-alias-ind"))


def read(message: Received, caller: str, target: str) -> Request:
    info = bodies.info(message)
    try:
        service = Service(info.get("session-type", Service.PRIVATE).lower())
    except ValueError:
        raise Refusal(400, f"the session-type is none of: {', '.join(Service)}") from None
    alias = info.get("functional-alias-URI")
    alert = info.get("alert-ind")
    raised = [urgency for urgency, name in INDICATORS.items() if bodies.is_true(info.get(name))]
    if service is Service.AD_HOC and bodies.is_true(info.get(AD_HOC_EMERGENCY)) and "emergency-ind" not in info:
        raised.append(Urgency.EMERGENCY)
    entries = {uri: identity(uri, "an entry of the list") for uri in bodies.listed(message)}
    return Request(
        caller=caller,
        target=target,
        service=service,
        alias=identity(alias, "functional-alias-URI") if alias else None,
        listed=tuple(entries.values()),
        must_acknowledge=frozenset(name for uri, name in entries.items() if ";required=true" in uri.lower()),
        criteria=info.get(CRITERIA),
        raises=max(raised, default=Urgency.NORMAL),
        cancels=frozenset(urgency for urgency, name in INDICATORS.items() if bodies.is_false(info.get(name))),
        alert=bodies.is_true(alert) if bodies.is_true(alert) or bodies.is_false(alert) else None,
        originated_by=identity(info["originated-by"], "originated-by") if "originated-by" in info else None,
        location=location.report_if_readable(message),
        broadcast=bodies.is_true(info.get("broadcast-ind")),
        caller_is_heard=info.get("ambient-listening-type") == "local-init",
        answer_mode=_answer_mode(message),
        history=read_history(message),
        transferred_by=named_in(message, "Referred-By") if message.header("Referred-By") else None,
        indicates_mark=any(bodies.is_true(info.get(name)) for name in MARKS),
        announces_transfer=bodies.is_true(info.get("transfer-announced-ind")),
        remotely_initiated=bodies.is_true(info.get(REMOTELY_INITIATED)),
    )


def _answer_mode(message: Received) -> AnswerMode | None:
    """Reads the headers of RFC 5373, of which the privileged one takes precedence."""
    for header, automatic in (("Priv-Answer-Mode", AnswerMode.FORCE), ("Answer-Mode", AnswerMode.AUTO)):
        value = message.header(header).lower()
        if value.startswith(("auto", "manual")):
            return automatic if value.startswith("auto") else AnswerMode.MANUAL
    return None


def urgency_info(before: Urgency, now: Urgency) -> Info:
    """The indicators that tell of a change of urgency."""
    return {INDICATORS[urgency]: value for urgency, value in ((before, "false"), (now, "true")) if urgency}


def change_info(before: Urgency, now: Urgency, by: str | None) -> Info:
    """Tells of a change of urgency, and of the user who made it."""
    return urgency_info(before, now) | ({"mcptt-calling-user-id": f"sip:{by}"} if by else {})


def state_info(urgency: Urgency, *, alert: bool) -> Info:
    """All three indicators, as a refusal has them."""
    info = {name: str(urgency is indicated).lower() for indicated, name in INDICATORS.items()}
    return info | {"alert-ind": str(alert).lower()}


def read_history(message: Received) -> History:
    hops = []
    reasons = {str(reason.value): reason for reason in Reason}
    for entry in IDENTITY.finditer(message.header("History-Info")):
        cause = re.search(r";cause=(\d+)", entry[3])
        hops.append(Hop(identity(entry[0], "History-Info"), reasons.get(cause[1], Reason.IMMEDIATE) if cause else None))
    if len(hops) > MAX_HOPS:
        raise Refusal(400, f"History-Info has more than {MAX_HOPS} entries")
    return tuple(hops)


def refusal_in(response: Received) -> Refusal | None:
    """The cause that a message's warning gives, with its number if the standard has that."""
    found = re.search(r'"(?:([0-9]{3}) )?([^"]*)"', response.header("Warning"))
    if not found:
        return None
    return Refusal(response.status, found[2], next((known for known in Warn if f"{known:d}" == found[1]), None))


def is_declined(response: Received) -> bool:
    """Whether the user has refused the call, as opposed to being busy or out of reach."""
    refusal = refusal_in(response)
    return response.status == 603 or (refusal is not None and refusal.warning is Warn.DECLINED)


def is_forwarded(response: Received) -> bool:
    """Whether the callee refuses the call because it deflects it by MESSAGE."""
    refusal = refusal_in(response)
    return refusal is not None and refusal.warning is Warn.FORWARDED


def asks_to_remove(uri: str) -> bool:
    return "method=bye" in uri.lower()


def asks_to_release_all(bye: Received) -> bool:
    return "user requested release" in bye.header("Reason").lower()
