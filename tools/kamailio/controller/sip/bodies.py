"""The bodies that many MCPTT messages have: SDP, mcptt-info (TS 24.379 annex F.1) and a list of users."""

import base64
import re
from collections.abc import Iterable
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from ..rules.request import Refusal, Warn
from .message import Headers, Message
from .received import Received

SDP = "application/sdp"
INFO = "application/vnd.3gpp.mcptt-info+xml"
LIST = "application/resource-lists+xml"
XML_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\r\n'

Info = dict[str, str]
"""The text of each element of mcptt-info, by its name."""

URI, STRING, BOOLEAN = "mcpttURI", "mcpttString", "mcpttBoolean"
PARAMETERS = {
    "mcptt-access-token": STRING,
    "session-type": None,
    "mcptt-request-uri": URI,
    "mcptt-calling-user-id": URI,
    "mcptt-called-party-id": URI,
    "mcptt-calling-group-id": URI,
    "required": BOOLEAN,
    "emergency-ind": BOOLEAN,
    "alert-ind": BOOLEAN,
    "imminentperil-ind": BOOLEAN,
    "broadcast-ind": None,
    "mc-org": None,
    "floor-state": None,
    "associated-group-id": URI,
    "originated-by": URI,
    "mcptt-client-id": STRING,
    "alert-ind-rcvd": BOOLEAN,
}
"""The elements in the schema's order, each with its wrapper. All others are later additions, which go in `anyExt`."""
BARE_URIS = ("forwarded-by-mcptt-id", "forwarding-target-id", "forwarding-target-orig-id", "preconfigured-group-id")
"""The later additions that hold a URI without a wrapper."""
NOT_ACKNOWLEDGED, NOT_ADDED, ALERTED = REPEATED = "non-acknowledged-user", "not-added-user", "alert-participant"
"""These later additions are repeated for each user. `uris` makes their value."""


def sdp(message: Received) -> str:
    if text := message.parts.get(SDP):
        return text
    raise Refusal(488, "the message has no SDP")


def has_floor_control(offer: str) -> bool:
    line = re.search(r"^m=application +[1-9]\d* +udp +MCPTT", offer, re.MULTILINE | re.IGNORECASE)
    return line is not None and "mc_no_floor_ctrl" not in offer.lower()


def is_end_to_end(offer: str) -> bool:
    """Whether the speech is SRTP with keys from MCPTT's key management, and not with keys for the hop to the node."""
    is_srtp = re.search(r"^m=audio +\d+ +RTP/SAVP", offer, re.MULTILINE | re.IGNORECASE) is not None
    return is_srtp and ("a=crypto:" not in offer or bool(key_management(offer)))


def key_management(description: str) -> str:
    """The line with which one party of a private call sends its key to the other (RFC 4567)."""
    found = re.search(r"^a=key-mgmt:[ -~]+", description, re.MULTILINE)
    return f"{found[0]}\r\n" if found else ""


def key_message(line: str) -> bytes:
    """The MIKEY message in such a line. It is empty if there is no line."""
    try:
        return base64.b64decode(line.split()[1], validate=True) if line else b""
    except (IndexError, ValueError):
        raise Refusal(488, "a=key-mgmt has no MIKEY message in base64") from None


def with_session_attribute(description: str, line: str) -> str:
    return description.replace("\r\nm=", f"\r\n{line}m=", 1)


def as_later_offer(description: str) -> str:
    """Our earlier SDP without the parameters that answered an implicit floor request."""
    description = re.sub(r"\b(mc_implicit_request|mc_granted|mc_ssrc=\d+);?", "", description)
    return re.sub(r"^a=fmtp:MCPTT *\r\n|(^a=fmtp:MCPTT .*);(?=\r)", r"\1", description, flags=re.MULTILINE)


def info(message: Received) -> Info:
    """Reads mcptt-info as clients write it: in any order and namespace, and with or without the wrappers.

    An empty element counts as absent. If an indicator is repeated, true wins.
    """
    root = xml(message, INFO)
    values: Info = {}
    for element in () if root is None else (*root.iterfind("*/*"), *root.iterfind("*/anyExt/*")):
        if element.get("type", "").lower() == "encrypted":
            raise Refusal(403, "turn confidentiality protection off in the client", Warn.CANNOT_DECRYPT)
        text = "".join(element.itertext()).strip()
        if text and element.tag != "anyExt" and not is_true(values.get(element.tag)):
            values[element.tag] = text
    return values


def is_true(value: str | None) -> bool:
    return (value or "").lower() in ("true", "1")


def is_false(value: str | None) -> bool:
    return (value or "").lower() in ("false", "0")


def listed(message: Received) -> list[str]:
    root = xml(message, LIST)
    return [] if root is None else [entry.get("uri", "") for entry in root.iter("entry")]


def xml(message: Received, content_type: str) -> ElementTree.Element | None:
    """The root of a message's body of that type, if it has one. The elements' tags have no namespace."""
    text = message.parts.get(content_type, "").strip("\ufeff\0 \t\r\n")
    if not text:
        return None
    if "<!DOCTYPE" in text:
        raise Refusal(400, f"the {content_type} body has a DOCTYPE")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise Refusal(400, f"the {content_type} body is not XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def compose(headers: Headers, parameters: Info, description: str = "") -> Message:
    """A message with SDP if there is a description, and with mcptt-info if there are parameters."""
    parts = {SDP: description} if description else {}
    if parameters:
        parts[INFO] = write_info(parameters)
    return Message(headers, parts)


def uris(users: Iterable[str]) -> str:
    return " ".join(f"sip:{user}" for user in users)


def write_info(parameters: Info) -> str:
    elements = [_element(name, parameters[name], wrapper) for name, wrapper in PARAMETERS.items() if name in parameters]
    additions = [
        _element(name, value, URI if value.startswith("sip:") and name not in BARE_URIS else None)
        for name, text in parameters.items()
        if name not in PARAMETERS
        for value in (text.split() if name in REPEATED else [text])
    ]
    if additions:
        elements.append(f"<anyExt>{''.join(additions)}</anyExt>")
    content = f"<mcptt-Params>{''.join(elements)}</mcptt-Params>"
    return f'{XML_DECLARATION}<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0">{content}</mcpttinfo>\r\n'


def _element(name: str, value: str, wrapper: str | None) -> str:
    if wrapper:
        return f'<{name} type="Normal"><{wrapper}>{escape(value)}</{wrapper}></{name}>'
    return f"<{name}>{escape(value)}</{name}>"
