"""A handset's MBMS receiver: announcements and reports (TS 24.379 clause 14), and MCMC (TS 24.380 8.4).

It joins multicast groups on loopback only, so it must run in a network namespace of its own.
"""

import re
import socket
import struct
import weakref
from dataclasses import dataclass
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from .bodies import DECLARATION, content
from .radio import Control, decode, drain
from .sip import Headers, Sip
from .waiting import until

if TYPE_CHECKING:
    from .line import Line
    from .phone import Phone

USAGE = "application/vnd.3gpp.mcptt-mbms-usage-info+xml"
NAMESPACE = "urn:3gpp:ns:mcpttMbmsUsage:1.0"
SUBCHANNEL, TMGI, GROUP = 0, 1, 2
LOOPBACK = socket.inet_aton("127.0.0.1")


@dataclass(frozen=True)
class MediaLine:
    kind: str
    address: tuple[str, int]
    payload_types: frozenset[int]
    """Those that it maps to AMR-WB."""


@dataclass(frozen=True)
class Announcement:
    tmgi: str
    qci: int
    frequency: int | None
    service_areas: list[int]
    """A cancellation has none."""
    lines: dict[int, MediaLine]
    """The SDP's media lines, by their numbers."""
    control_line: int
    sender: str

    @property
    def control(self) -> tuple[str, int]:
        return self.lines[self.control_line].address


def read_announcement(message: Sip) -> Announcement:
    """Checks all that either of the known clients needs."""
    assert message.header("P-Asserted-Service") == "urn:urn-7:3gpp-service.ims.icsi.mcptt"
    assert "Content-Disposition: render" in message.body
    root = ElementTree.fromstring(message.parts[USAGE])
    assert root.tag == f"{{{NAMESPACE}}}mcptt-mbms-usage-info"
    assert [child.tag.removeprefix(f"{{{NAMESPACE}}}") for child in root] == ["announcement", "GPMS", "version"]
    texts = {child.tag.removeprefix(f"{{{NAMESPACE}}}"): child.text or "" for child in root[0]}
    assert list(texts) == [name for name in ("TMGI", "QCI", "frequency", "mbms-service-areas", "GPMS") if name in texts]
    assert (root[1].text, root[2].text) == (texts["GPMS"], "1")
    octets = bytes.fromhex(texts.get("mbms-service-areas", ""))
    areas = list(struct.unpack(f"!{octets[0] + 1}H", octets[1:])) if octets else []

    lines = {}
    for number, text in enumerate(message.sdp.split("\r\nm=")[1:], 1):
        found = re.match(
            r"(audio|application) (\d+) (?:RTP/AVP [\d ]+|udp MCPTT)\r\n(?:i=.*\n)?c=IN IP4 ([\d.]+)", text
        )
        assert found, f"a media line is malformed, or has no address of its own:\n{message.sdp}"
        types = frozenset(map(int, re.findall(r"a=rtpmap:(\d+) AMR-WB/16000", text)))
        lines[number] = MediaLine(found[1], (found[3], int(found[2])), types)
    frequency = int(texts["frequency"]) if "frequency" in texts else None
    sender = message.address("P-Asserted-Identity")
    announcement = Announcement(texts["TMGI"], int(texts["QCI"]), frequency, areas, lines, int(texts["GPMS"]), sender)
    # MCOP needs two application lines. It does not read GPMS, and takes the last.
    assert [line.kind for line in lines.values()][-2:] == ["application"] * 2
    assert lines[len(lines)].address == announcement.control
    return announcement


def next_announcement(phone: "Phone") -> Announcement:
    def found() -> "Line | None":
        return next((line for line in phone.unanswered if USAGE in line.invitation.parts), None)

    line = until(f"an announcement at {phone.id}", found)
    phone.unanswered.remove(line)
    return read_announcement(line.invitation)


class Receiver:
    """Receives one bearer. A test says when it does what a real handset does by itself."""

    def __init__(self, phone: "Phone") -> None:
        """Waits for the phone's next announcement."""
        self.phone = phone
        self.announcement = next_announcement(phone)
        self._control: socket.socket | None = None
        self._lines: list[Line] = []

    def listen(self) -> "Receiver":
        """Enters the bearer's area."""
        self._control = self._join(self.announcement.control)
        self.report("listening", "<general-purpose>true</general-purpose>").expect(200)
        return self

    def expect(self, name: str, group: str) -> Control:
        """Waits for a Map or a Paging for the group on the general purpose subchannel, and discards other messages."""

        def found() -> Control | None:
            assert self._control, "the handset does not listen"
            wanted = (name, self.phone.uri(group))
            return next((control for control in self.take() if (control.name, control.text(GROUP)) == wanted), None)

        return until(f"{name} at {self.phone.id}", found)

    def take(self) -> list[Control]:
        """Returns and forgets the messages that have arrived on the general purpose subchannel."""
        return list(map(decode, drain(self._control))) if self._control else []

    def tune(self, line: "Line", group: str) -> tuple[str, int]:
        """Waits for a new Map of the group, and lets the line receive that subchannel. Returns its media address."""
        self.take()
        fields = self.expect("Map", group).fields
        assert fields[TMGI] == bytes.fromhex(self.announcement.tmgi)
        numbers, version, floor_port, media_port, host = struct.unpack("!BBII4s", fields[SUBCHANNEL])
        audio, floor = self.announcement.lines[numbers >> 4], self.announcement.lines[numbers & 15]
        assert (audio.kind, floor.kind, version) == ("audio", "application", 0)
        assert audio.address == floor.address == ("0.0.0.0", 9), "the Map names a line that has an address already"
        media = (socket.inet_ntoa(host), media_port)
        line.radio.join_subchannel(self._join(media), self._join((media[0], floor_port)), audio.payload_types)
        self._lines.append(line)
        return media

    def report_call(self, line: "Line", status: str = "listening") -> None:
        identity = line.radio.session_identity or line.target
        self.report(status, f"<session-id>{escape(identity)}</session-id>").expect(200)

    def lose(self) -> None:
        """Leaves the bearer's area."""
        for line in self._lines:
            line.radio.leave_subchannel()
        if self._control:
            self._control.close()
            self._control = None
        self.report("not-listening", "<general-purpose>false</general-purpose>").expect(200)

    def report(self, status: str, subject: str, headers: Headers | None = None) -> "Line":
        """`subject` is the XML that says what the status is about."""
        inner = f"<mbms-listening-status>{status}</mbms-listening-status>{subject}<TMGI>{self.announcement.tmgi}</TMGI>"
        usage = f"<mbms-listening-status>{inner}</mbms-listening-status><version>1</version>"
        parts = content(None, {"mcptt-request-uri": self.phone.uri(self.phone.id)})
        parts[USAGE] = f'{DECLARATION}<mcptt-mbms-usage-info xmlns="{NAMESPACE}">{usage}</mcptt-mbms-usage-info>'
        return self.phone.request("MESSAGE", self.announcement.sender, headers, parts)

    def _join(self, address: tuple[str, int]) -> socket.socket:
        udp = socket.socket(type=socket.SOCK_DGRAM)
        weakref.finalize(self.phone, udp.close)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        udp.bind(address)
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(address[0]) + LOOPBACK)
        udp.setblocking(False)
        return udp
