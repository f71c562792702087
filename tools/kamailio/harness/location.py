"""A handset's location report (TS 24.379 annex F.3)."""

from xml.etree import ElementTree

from .bodies import DECLARATION, Parts, content
from .line import Line
from .phone import Phone
from .sip import Sip

LOCATION_INFO = "application/vnd.3gpp.mcptt-location-info+xml"
NAMESPACE = "urn:3gpp:ns:mcpttLocationInfo:1.0"


def location_document(elements: str) -> Parts:
    return {LOCATION_INFO: f'{DECLARATION}<location-info xmlns="{NAMESPACE}">{elements}</location-info>'}


def report(longitude: int, latitude: int) -> str:
    """The `Report` element, with the integers of TS 23.032."""
    coordinate = "".join(
        f'<{name} type="Normal"><threebytes>{value}</threebytes></{name}>'
        for name, value in (("longitude", longitude), ("latitude", latitude))
    )
    location = f"<CurrentLocation><CurrentCoordinate>{coordinate}</CurrentCoordinate></CurrentLocation>"
    return f'<Report ReportType="Emergency">\r\n\r\n{location}</Report>'


def coordinate_in(message: Sip) -> tuple[int, ...] | None:
    """The longitude and latitude that a message reports, or None if it has no location body."""
    if LOCATION_INFO not in message.parts:
        return None
    document = message.parts[LOCATION_INFO]
    root = ElementTree.fromstring(document)
    assert [child.tag for child in root] == [f"{{{NAMESPACE}}}Report"], f"not one report:\n{document}"
    assert "\n\n" not in document.replace("\r", ""), f"a blank line ends the body for MCOP:\n{document}"
    values = root.iterfind("Report/CurrentLocation/CurrentCoordinate/*/threebytes", {"": NAMESPACE})
    return tuple(int(value.text or "") for value in values)


def report_at(latitude: float, longitude: float) -> Parts:
    """A report of a place north of the equator and east of Greenwich, which is given in degrees."""
    return location_document(report(*encoded(latitude, longitude)))


def encoded(latitude: float, longitude: float) -> tuple[int, int]:
    """The longitude and the latitude as integers."""
    return int(longitude * 2**24 / 360), int(latitude * 2**23 / 90)


def reports(phone: Phone, parts: Parts) -> None:
    phone.request("MESSAGE", phone.profile.psi, parts=parts).expect(200)


def asks_where(phone: Phone, *users: str, refresh: bool = False) -> Line:
    request = location_document(f'<Request RequestId="r&amp;1" refresh="{str(refresh).lower()}"/>')
    return phone.request("MESSAGE", phone.profile.psi, parts=content(listed=list(map(phone.uri, users))) | request)


def next_element(phone: Phone, name: str) -> tuple[Sip, ElementTree.Element]:
    """Takes the phone's next MESSAGE, whose location body must have just this element."""
    message = phone.incoming("MESSAGE").invitation
    [element] = ElementTree.fromstring(message.parts[LOCATION_INFO])
    assert element.tag == f"{{{NAMESPACE}}}{name}", message.text
    return message, element
