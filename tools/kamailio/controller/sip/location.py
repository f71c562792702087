"""A client's location report (TS 24.379 annex F.3)."""

import re
from contextlib import suppress
from xml.etree import ElementTree

from ..rules.places import ECGI, Coordinate, Location
from ..rules.request import Refusal
from . import bodies
from .received import Received

LOCATION = "application/vnd.3gpp.mcptt-location-info+xml"
NAMESPACE = "urn:3gpp:ns:mcpttLocationInfo:1.0"
MAX_ELEMENTS = 200
MAX_CHARACTERS = 8192


def report(message: Received) -> Location | None:
    """The message's report, if that has a location.

    Only the `Report` is kept, since a `Configuration` or a `Request` would command the clients that get it.
    """
    root = bodies.xml(message, LOCATION)
    found = None if root is None else root.find("Report")
    if found is None or found.find("CurrentLocation/*") is None:
        return None
    if len(list(found.iter())) > MAX_ELEMENTS:
        raise Refusal(400, f"the location report has more than {MAX_ELEMENTS} elements")
    found.tail = None
    # Some clients take a blank line for the end of the body.
    text = " ".join(ElementTree.tostring(found, encoding="unicode").split())
    if len(text) > MAX_CHARACTERS:
        raise Refusal(400, f"the location report has more than {MAX_CHARACTERS} characters")
    ecgi = _text(found, "CurrentLocation/CurrentServingEcgi")
    return Location(document(text), _coordinate(found), ecgi if ECGI.fullmatch(ecgi) else None)


def report_if_readable(message: Received) -> Location | None:
    """An emergency is not refused for the sake of its location."""
    with suppress(Refusal):
        return report(message)
    return None


def document(elements: str) -> str:
    return f'{bodies.XML_DECLARATION}<location-info xmlns="{NAMESPACE}">{elements}</location-info>\r\n'


def _coordinate(found: ElementTree.Element) -> Coordinate | None:
    texts = [_text(found, f"CurrentLocation/CurrentCoordinate/{name}") for name in ("latitude", "longitude")]
    if all(re.fullmatch("[0-9]{1,8}", text) and int(text) < 2**24 for text in texts):
        return Coordinate(*map(int, texts))
    return None


def _text(parent: ElementTree.Element, path: str) -> str:
    """Reads a value with or without its wrapper."""
    element = parent.find(path)
    return "" if element is None else "".join(element.itertext()).strip()
