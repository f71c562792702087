"""The media side of a handset: as much of RTP, floor control and session control (TS 24.380) as the tests need."""

import re
import secrets
import socket
import struct
from dataclasses import dataclass, replace

from .srtcp import Srtcp
from .transport import Network
from .waiting import until

FLOOR_MESSAGES = {1: "Granted", 2: "Taken", 3: "Deny", 5: "Idle", 6: "Revoke", 9: "Queued"}
SESSION_MESSAGES = {0: "Connect", 1: "Disconnect"}
BEARER_MESSAGES = {0: "Map", 1: "Unmap", 2: "Paging"}
REQUEST, RELEASE, ACKNOWLEDGE, REVOKE_REQUEST = 0, 4, 2, 7
DURATION, LOCATION, REVOKED_USER = 1, 19, 25
SESSION_IDENTITY, GROUP_IDENTITY = 1, 3
PRIORITY, GRANTED_PARTY, REASON_CODE, INDICATOR, ALIAS = 0, 4, 6, 13, 17
EMERGENCY, IMMINENT_PERIL, BROADCAST = 0x1000, 0x0800, 0x4000
AMR_WB, PCMU, TELEPHONE_EVENT = 97, 0, 101
NO_REQUEST = "mc_queueing;mc_priority=9"
IMPLICIT_REQUEST = f"{NO_REQUEST};mc_implicit_request"
KEYS = "0123456789*#"


@dataclass(frozen=True)
class Control:
    name: str
    fields: dict[int, bytes]
    on_bearer: bool = False

    def text(self, field: int) -> str:
        return self.fields.get(field, b"").decode()

    def indicates(self, bit: int) -> bool:
        return bool(int.from_bytes(self.fields.get(INDICATOR, b"")) & bit)


class Radio:
    def __init__(self, user: str, network: Network | None = None, *, pcmu: bool = False) -> None:
        """With `pcmu` it has PCMU and telephone events, like an ordinary phone, in place of AMR-WB."""
        self.user = user
        self.session_identity = ""
        """That of the last Connect."""
        self.srtcp: Srtcp | None = None
        """The protection of its floor and session control messages."""
        self._description: list[str] = []
        self._version = 0
        self._network = network or Network()
        self._pcmu = pcmu
        self._sockets: dict[str, socket.socket] = {}
        self._node: dict[str, tuple[str, int]] = {}
        self._speech_type = PCMU if pcmu else AMR_WB
        self._event_type = TELEPHONE_EVENT
        self._ssrc = secrets.randbits(32)
        self._control_ssrc = self._ssrc
        self._sequence = 0
        self._timestamp = 0
        self._controls: list[Control] = []
        self._heard: list[bytes] = []
        self.packets = {"unicast": 0, "bearer": 0}
        """How many packets of speech have come each way."""
        self._subchannel: tuple[socket.socket, socket.socket] | None = None
        self._bearer_types: frozenset[int] = frozenset()

    def sdp(self, floor: str | None = NO_REQUEST, direction: str = "sendrecv", *, declines: bool = False) -> str:
        """`floor` is the floor control parameters. Without them the floor line is left out, or else declined."""
        host = self._network.private_host or self._network.host
        lines = ["s=-", f"c=IN IP4 {host}", "t=0 0"]
        audio = f"m=audio {self._socket('audio').getsockname()[1]} RTP/AVP {self._speech_type}"
        if self._pcmu:
            lines += [f"{audio} {self._event_type}", f"a=rtpmap:{self._event_type} telephone-event/8000"]
        else:
            lines += [audio, "i=speech", f"a=rtpmap:{self._speech_type} AMR-WB/16000"]
        lines += [f"a={direction}"]
        if floor is not None:
            lines += [f"m=application {self._socket('application').getsockname()[1]} udp MCPTT"]
            lines += [f"a=fmtp:MCPTT {floor}"] if floor else []
        elif declines:
            lines += ["m=application 0 udp MCPTT"]
        if lines != self._description:
            self._description = lines
            self._version += 1
        return "\r\n".join(["v=0", f"o=- 1 {self._version} IN IP4 {host}", *lines, ""])

    def tune(self, sdp: str) -> None:
        """Takes the addresses and the payload types from the other side's offer or answer."""
        for kind, port, section in re.findall(r"m=(audio|application) ([1-9]\d*)(.*?)(?=\nm=|\Z)", sdp, re.DOTALL):
            # A media line's own address takes precedence over the session's.
            self._node[kind] = (re.findall(r"c=IN IP4 (\S+)", f"{section}\n{sdp}")[0], int(port))
        if found := re.search(r"a=rtpmap:(\d+) telephone-event/8000", sdp):
            self._event_type = int(found[1])
        if not self._pcmu and (found := re.search(r"a=rtpmap:(\d+) AMR-WB/", sdp)):
            self._speech_type = int(found[1])

    def join_subchannel(self, media: socket.socket, floor: socket.socket, payload_types: frozenset[int]) -> None:
        """Receives an MBMS subchannel too, until Unmap comes on it. It decodes only the announced payload types."""
        self.leave_subchannel()
        self._subchannel = (media, floor)
        self._bearer_types = payload_types

    def leave_subchannel(self) -> None:
        for udp in self._subchannel or ():
            udp.close()
        self._subchannel = None

    def keep_alive(self) -> None:
        """Opens a NAT for what the node sends, with an empty datagram from each socket."""
        for kind, address in self._node.items():
            self._socket(kind).sendto(b"", address)

    def key(self, key: str) -> None:
        """Presses a key for 40 ms. The packet that ends the event is sent three times (RFC 4733)."""
        self._timestamp += 320
        for marker, end, duration in [(0x80, 0, 160)] + [(0, 0x80, 320)] * 3:
            self._send_rtp(marker | self._event_type, struct.pack("!BBH", KEYS.index(key), end | 10, duration))

    def press(self, location: bytes = b"") -> None:
        self._send_control(b"MCPT", REQUEST, _field(PRIORITY, bytes([9, 0])) + _field(LOCATION, location))

    def revoke(self, user: str) -> None:
        """Asks, as a dispatcher, that a talker be revoked."""
        self._send_control(b"MCPT", REVOKE_REQUEST, _field(REVOKED_USER, f"sip:{user}".encode()))

    def let_go(self) -> None:
        self._send_control(b"MCPT", RELEASE, b"")

    def acknowledge(self, *, accept: bool = True) -> None:
        """A refusal says that the client is busy."""
        self._send_control(b"MCPC", ACKNOWLEDGE, bytes([REASON_CODE, 2, 0, 0 if accept else 1]))

    def speak(self) -> list[bytes]:
        """Sends a few packets with random payloads, and returns those payloads."""
        payloads = [secrets.token_bytes(160 if self._pcmu else 33) for _ in range(3)]
        for payload in payloads:
            self._timestamp += 160 if self._pcmu else 320
            self._send_rtp(self._speech_type, payload)
        return payloads

    def expect(self, name: str) -> Control:
        """Waits for the next control message of that name, and discards those before it."""

        def found() -> Control | None:
            self._receive()
            while self._controls:
                if (control := self._controls.pop(0)).name == name:
                    return control
            return None

        return until(f"{name} at {self.user}", found)

    def hear(self, count: int) -> list[bytes]:
        def enough() -> bool:
            self._receive()
            return len(self._heard) >= count

        until(f"speech at {self.user}", enough)
        return self.take()[1]

    def take(self) -> tuple[list[Control], list[bytes]]:
        """Returns and forgets the control messages and the speech that have arrived and have not yet been read."""
        self._receive()
        arrived = self._controls, self._heard
        self._controls, self._heard = [], []
        return arrived

    @property
    def floor_socket(self) -> socket.socket:
        return self._socket("application")

    def close(self) -> None:
        self.leave_subchannel()
        for udp in self._sockets.values():
            udp.close()

    def _socket(self, kind: str) -> socket.socket:
        """Opens the socket when it is first needed, since many lines have no media."""
        if kind not in self._sockets:
            self._sockets[kind] = socket.socket(type=socket.SOCK_DGRAM)
            self._sockets[kind].bind((self._network.host, 0))
            self._sockets[kind].setblocking(False)
        return self._sockets[kind]

    def _send_rtp(self, marker_and_type: int, payload: bytes) -> None:
        self._sequence += 1
        header = struct.pack("!BBHII", 0x80, marker_and_type, self._sequence, self._timestamp, self._ssrc)
        self._socket("audio").sendto(header + payload, self._node["audio"])

    def _send_control(self, protocol: bytes, kind: int, fields: bytes) -> None:
        header = struct.pack("!BBHI", 0x80 | kind, 204, 2 + len(fields) // 4, self._control_ssrc)
        packet = header + protocol + fields
        self._socket("application").sendto(
            self.srtcp.protect(packet) if self.srtcp else packet, self._node["application"]
        )

    def _receive(self) -> None:
        packets = drain(self._socket("audio"))
        self.packets["unicast"] += len(packets)
        # A packet may come both ways, and is played once.
        packets += [packet for packet in self._receive_subchannel() if packet not in packets]
        self._heard += [packet[12:] for packet in packets if packet[1] & 0x7F != self._event_type]
        for packet in drain(self._socket("application")):
            control = decode(self.srtcp.unprotect(packet) if self.srtcp else packet)
            self._controls.append(control)
            if control.name == "Connect":
                # The field's first byte is the session type.
                self.session_identity = control.text(SESSION_IDENTITY)[1:]

    def _receive_subchannel(self) -> list[bytes]:
        """Returns the speech. A talker ignores its own, and the Floor Taken that names it."""
        if not self._subchannel:
            return []
        media, floor = map(drain, self._subchannel)
        speech = [p for p in media if p[1] & 0x7F in self._bearer_types and int.from_bytes(p[8:12]) != self._ssrc]
        self.packets["bearer"] += len(speech)
        for control in map(decode, floor):
            if control.name != "Taken" or control.text(GRANTED_PARTY) != f"sip:{self.user}":
                self._controls.append(replace(control, on_bearer=True))
            if control.name == "Unmap":
                self.leave_subchannel()
        return speech


def _field(number: int, value: bytes) -> bytes:
    return bytes([number, len(value)]) + value + bytes(-(2 + len(value)) % 4) if value else b""


def drain(udp: socket.socket) -> list[bytes]:
    packets = []
    try:
        while True:
            packets.append(udp.recv(2048))
    except BlockingIOError:
        return packets


def decode(packet: bytes) -> Control:
    names = {b"MCPT": FLOOR_MESSAGES, b"MCPC": SESSION_MESSAGES, b"MCMC": BEARER_MESSAGES}.get(packet[8:12], {})
    fields, rest = {}, packet[12:]
    while rest:
        start = 3 if rest[0] >= 192 else 2
        end = start + int.from_bytes(rest[1:start])
        fields[rest[0]] = rest[start:end]
        rest = rest[end + -end % 4 :]
    return Control(names.get(packet[0] & 15, "other"), fields)
