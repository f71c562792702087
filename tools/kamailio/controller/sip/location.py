"""The location body (TS 24.379 annex F.3): a client's report, a request for one, and the server's configuration."""

import re
from contextlib import suppress
from typing import NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import escape, quoteattr

from ..rules.places import ECGI, Coordinate, Location, LocationSettings
from ..rules.request import Refusal
from . import bodies
from .received import Received

LOCATION = "application/vnd.3gpp.mcptt-location-info+xml"
NAMESPACE = "urn:3gpp:ns:mcpttLocationInfo:1.0"
AGE = "location-age"
"""The element of mcptt-info that has a report's age in seconds."""
MAX_ELEMENTS = 200
MAX_CHARACTERS = 8192
REQUEST_ID = re.compile(r"[ -~]{1,128}")


class Asked(NamedTuple):
    id: str
    refresh: bool
    """Whether the sender wants a new report, however recent the last one is."""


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


def read_request(message: Received) -> Asked | None:
    """A body that also has a report counts as that."""
    root = bodies.xml(message, LOCATION)
    found = None if root is None or root.find("Report") is not None else root.find("Request")
    if found is None:
        return None
    if not REQUEST_ID.fullmatch(found.get("RequestId", "")):
        raise Refusal(400, "a location request needs a RequestId of up to 128 ASCII characters")
    return Asked(found.attrib["RequestId"], bodies.is_true(found.get("refresh")))


def request(request_id: str, *, refresh: bool = False) -> str:
    attribute = ' refresh="true"' if refresh else ""
    return document(f"<Request RequestId={quoteattr(request_id)}{attribute}/>")


def answer(request_id: str, user: str, last: Location | None) -> str:
    """The report for a user who has asked where another is. Only the server says whose location it is."""
    stored = ElementTree.fromstring(last.document.replace(f' xmlns="{NAMESPACE}"', "", 1))[0] if last else None
    current = None if stored is None else stored.find("CurrentLocation")
    if current is None:
        current = ElementTree.Element("CurrentLocation")
    current.tail = None
    kind = "Emergency" if stored is not None and stored.get("ReportType") == "Emergency" else "NonEmergency"
    reporter = f'<mcptt-reporting-uri type="Normal"><mcpttURI>sip:{escape(user)}</mcpttURI></mcptt-reporting-uri>'
    elements = f"{reporter}{ElementTree.tostring(current, encoding='unicode')}"
    return document(f'<Report ReportID={quoteattr(request_id)} ReportType="{kind}">{elements}</Report>')


def configuration(settings: LocationSettings) -> str:
    """Asks for the serving cell and the coordinate. Without triggers, a client reports only when it is asked."""
    interval = f"<minimumIntervalLength>{settings.min_interval_s}</minimumIntervalLength>"
    wanted = "".join(
        f"<{name}><ServingEcgi/><GeographicalCoordinate/>{interval}</{name}>"
        for name in ("NonEmergencyLocationInformation", "EmergencyLocationInformation")
    )
    triggers = "".join(
        f'<{name} TriggerId="{name}">{value}</{name}>'
        for name, value in (("PeriodicReport", settings.report_s), ("TravelledDistance", settings.report_m))
        if value
    )
    criteria = f"<TriggeringCriteria>{triggers}</TriggeringCriteria>"
    return document(f'<Configuration ConfigScope="Full">{wanted}{criteria}</Configuration>')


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
