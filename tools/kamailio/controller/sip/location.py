"""A client's location report (TS 24.379 annex F.3), which the controller passes on without interpreting it."""

from contextlib import suppress
from xml.etree import ElementTree

from ..rules.request import Refusal
from . import bodies
from .received import Received

LOCATION = "application/vnd.3gpp.mcptt-location-info+xml"
NAMESPACE = "urn:3gpp:ns:mcpttLocationInfo:1.0"
MAX_ELEMENTS = 200
MAX_CHARACTERS = 8192


def report(message: Received) -> str:
    """The body that passes on the message's report. It is empty if the message reports no location.

    Only the `Report` is kept, since a `Configuration` or a `Request` would command the clients that get it.
    """
    root = bodies.xml(message, LOCATION)
    found = None if root is None else root.find("Report")
    if found is None or found.find("CurrentLocation/*") is None:
        return ""
    if len(list(found.iter())) > MAX_ELEMENTS:
        raise Refusal(400, f"the location report has more than {MAX_ELEMENTS} elements")
    found.tail = None
    # Some clients take a blank line for the end of the body.
    text = " ".join(ElementTree.tostring(found, encoding="unicode").split())
    if len(text) > MAX_CHARACTERS:
        raise Refusal(400, f"the location report has more than {MAX_CHARACTERS} characters")
    return f'{bodies.XML_DECLARATION}<location-info xmlns="{NAMESPACE}">{text}</location-info>\r\n'


def report_if_readable(message: Received) -> str:
    """An emergency is not refused for the sake of its location."""
    with suppress(Refusal):
        return report(message)
    return ""
