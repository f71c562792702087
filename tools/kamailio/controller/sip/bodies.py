"""The bodies of an MCPTT message: SDP, mcptt-info and a list of users, alone or in a multipart."""

import email
import re
import secrets
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from ..rules.request import Refusal
from .message import Message

SDP = "application/sdp"
INFO = "application/vnd.3gpp.mcptt-info+xml"
LIST = "application/resource-lists+xml"


def sdp(message: Message) -> str:
    if text := _part(message, SDP):
        return text
    raise Refusal(488, "the message has no SDP")


def has_floor_control(offer: str) -> bool:
    line = re.search(r"^m=application +[1-9]\d* +udp +MCPTT", offer, re.MULTILINE | re.IGNORECASE)
    return line is not None and "mc_no_floor_ctrl" not in offer.lower()


def info(message: Message) -> dict[str, str]:
    """The text of each element of mcptt-info by its name, ignoring namespaces and any wrapping element."""
    return {_name(element): "".join(element.itertext()).strip() for element in _elements(message, INFO)}


def listed(message: Message) -> list[str]:
    return [element.get("uri", "") for element in _elements(message, LIST) if _name(element) == "entry"]


def compose(headers: dict[str, str], parameters: dict[str, str], description: str = "") -> Message:
    """A message with mcptt-info if there are parameters, and with SDP if there is a description."""
    if not parameters:
        return Message(headers, SDP, description)
    elements = "".join(f"<{name}>{_wrapped(value)}</{name}>" for name, value in parameters.items())
    xml = f'<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>{elements}</mcptt-Params></mcpttinfo>\r\n'
    if not description:
        return Message(headers, INFO, xml)
    boundary = secrets.token_hex(8)
    parts = (
        f"--{boundary}\r\nContent-Type: {kind}\r\n\r\n{text}\r\n" for kind, text in ((SDP, description), (INFO, xml))
    )
    return Message(headers, f"multipart/mixed;boundary={boundary}", f"{''.join(parts)}--{boundary}--\r\n")


def _wrapped(value: str) -> str:
    if value in ("true", "false"):
        return f"<mcpttBoolean>{value}</mcpttBoolean>"
    return f"<mcpttURI>{escape(value)}</mcpttURI>" if value.startswith("sip:") else escape(value)


def _part(message: Message, content_type: str) -> str:
    whole = email.message_from_string(f"Content-Type: {message.content_type}\r\n\r\n{message.body}")
    return next((str(part.get_payload()) for part in whole.walk() if part.get_content_type() == content_type), "")


def _elements(message: Message, content_type: str) -> list[ElementTree.Element]:
    text = _part(message, content_type).strip()
    if "<!DOCTYPE" in text:
        raise Refusal(400, f"the {content_type} body has a DOCTYPE")
    try:
        return list(ElementTree.fromstring(text).iter()) if text else []
    except ElementTree.ParseError as error:
        raise Refusal(400, f"the {content_type} body is not XML: {error}") from None


def _name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]
