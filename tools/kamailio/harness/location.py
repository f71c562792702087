"""A handset's location report (TS 24.379 annex F.3)."""

from xml.etree import ElementTree

from .bodies import DECLARATION, Parts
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
