"""Writes bearer announcements and reads listening reports (TS 24.379 clause 14)."""

from dataclasses import dataclass

from ..rules.bearers import Bearer, Mbms
from ..rules.profile import Profile
from ..rules.request import Refusal
from . import bodies, encoding
from .message import Message
from .received import Received

USAGE = "application/vnd.3gpp.mcptt-mbms-usage-info+xml"
MEDIA_LINE, FLOOR_LINE, FIRST_CONTROL_LINE = 1, 2, 3
"""The numbers of the announcement's m-lines. Map Group To Bearer names the first two, and gives them addresses."""


@dataclass(frozen=True)
class Report:
    listening: bool
    tmgis: frozenset[str]
    general_purpose: bool
    """Whether it is about the general purpose subchannel. If not, it is about the subchannels of calls."""
    sessions: tuple[str, ...]
    """The session identities of those calls, as the client wrote them."""


def announcement(profile: Profile, bearer: Bearer, user: str, *, cancels: bool = False) -> Message:
    """Announces one bearer, since MCOP reads no more in one MESSAGE. A cancellation has no service areas."""
    description, control_line = _description(profile, bearer)
    elements = [f"<TMGI>{bearer.tmgi.upper()}</TMGI>", f"<QCI>{bearer.qci}</QCI>"]
    if bearer.frequency is not None:
        elements.append(f"<frequency>{bearer.frequency}</frequency>")
    if not cancels:
        # This is the MBMS-Service-Area of TS 29.061: the count minus one, and then two octets for each area.
        areas = f"{len(bearer.service_areas) - 1:02X}" + "".join(f"{area:04X}" for area in bearer.service_areas)
        elements.append(f"<mbms-service-areas>{areas}</mbms-service-areas>")
    # Some clients look for GPMS in the announcement, and others under the root.
    gpms = f"<GPMS>{control_line}</GPMS>"
    usage = (
        f'{bodies.XML_DECLARATION}<mcptt-mbms-usage-info xmlns="urn:3gpp:ns:mcpttMbmsUsage:1.0">'
        f"<announcement>{''.join(elements)}{gpms}</announcement>{gpms}<version>1</version></mcptt-mbms-usage-info>\r\n"
    )
    parts = {
        bodies.SDP: description,
        USAGE: usage,
        bodies.INFO: bodies.write_info({"mcptt-request-uri": f"sip:{user}"}),
    }
    return Message(encoding.service_headers(profile.psi), parts, {bodies.SDP: "render"})


def _description(profile: Profile, bearer: Bearer) -> tuple[str, int]:
    """Returns the SDP, and the number of the line that has this bearer's general purpose subchannel.

    In the standard, each SDP replaces the one before, and the numbers in earlier announcements must still hold. So it
    has the addresses of all bearers, always in the same order. MCOP ignores the number and takes the last line, so this
    bearer's address is repeated at the end if it is not there already.
    """
    lines = ["v=0", f"o=- 1 1 IN IP4 {profile.sip.host}", "s=-", "t=0 0", *_audio(profile.mbms)]
    lines += ["m=application 9 udp MCPTT", "c=IN IP4 0.0.0.0"]
    controls = list(dict.fromkeys(other.control for other in profile.mbms.bearers))
    if controls[-1] != bearer.control:
        controls.append(bearer.control)
    for control in controls:
        lines += [f"m=application {control.port} udp MCPTT", f"c=IN IP4 {control.host}"]
    return "\r\n".join([*lines, ""]), FIRST_CONTROL_LINE + controls.index(bearer.control)


def _audio(mbms: Mbms) -> list[str]:
    lines = [f"m=audio 9 RTP/AVP {' '.join(map(str, mbms.payload_types))}", "i=speech", "c=IN IP4 0.0.0.0"]
    for payload_type in mbms.payload_types:
        lines.append(f"a=rtpmap:{payload_type} AMR-WB/16000/1")
        if mbms.codec == "amr-wb-octet":
            lines.append(f"a=fmtp:{payload_type} octet-align=1")
    return lines


def read_reports(message: Received) -> list[Report]:
    """Reads each listening status. The usage information may hold other things, which are of no use to us."""
    root = bodies.xml(message, USAGE)
    reports = []
    for outer in () if root is None else root.iterfind("mbms-listening-status"):
        status = outer.findtext("mbms-listening-status", "").strip().lower()
        if status not in ("listening", "not-listening"):
            raise Refusal(400, "the mbms-listening-status is neither listening nor not-listening")
        tmgis = frozenset((element.text or "").strip().lower() for element in outer.iterfind("TMGI"))
        sessions = tuple(filter(None, ((element.text or "").strip() for element in outer.iterfind("session-id"))))
        general_purpose = outer.findtext("general-purpose", "").strip()
        listening = status == "listening"
        # With `general-purpose` false, not-listening says that the client has left the bearer altogether.
        if bodies.is_true(general_purpose) or not (sessions or listening):
            reports.append(Report(listening, tmgis, general_purpose=True, sessions=()))
        if sessions:
            reports.append(Report(listening, tmgis, general_purpose=False, sessions=sessions))
    return reports
