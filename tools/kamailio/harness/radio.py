"""The media side of a handset: as much of RTP, floor control and session control (TS 24.380) as the tests need."""

import re
import secrets
import socket
import struct
from dataclasses import dataclass

from .waiting import until

FLOOR_MESSAGES = {1: "Granted", 2: "Taken", 3: "Deny", 5: "Idle", 6: "Revoke", 9: "Queued"}
SESSION_MESSAGES = {0: "Connect", 1: "Disconnect"}
REQUEST, RELEASE, ACKNOWLEDGE = 0, 4, 2
PRIORITY, GRANTED_PARTY, REASON_CODE, INDICATOR, ALIAS = 0, 4, 6, 13, 17
EMERGENCY, IMMINENT_PERIL, BROADCAST = 0x1000, 0x0800, 0x4000
PAYLOAD_TYPE = 97


@dataclass(frozen=True)
class Control:
    name: str
    fields: dict[int, bytes]

    def text(self, field: int) -> str:
        return self.fields.get(field, b"").decode()

    def indicates(self, bit: int) -> bool:
        return bool(int.from_bytes(self.fields.get(INDICATOR, b"")) & bit)


class Radio:
    def __init__(self, user: str) -> None:
        self.user = user
        self._media, self._floor = _socket(), _socket()
        self._node: dict[str, tuple[str, int]] = {}
        self._ssrc = secrets.randbits(32)
        self._sequence = 0
        self._controls: list[Control] = []
        self._heard: list[bytes] = []

    def sdp(self, floor: str | None = "mc_queueing;mc_priority=9", direction: str = "sendrecv") -> str:
        """`floor` is the floor control parameters, or None for a client without floor control."""
        lines = ["v=0", "o=- 1 1 IN IP4 127.0.0.1", "s=-", "c=IN IP4 127.0.0.1", "t=0 0"]
        lines += [f"m=audio {self._media.getsockname()[1]} RTP/AVP {PAYLOAD_TYPE}"]
        lines += [f"a=rtpmap:{PAYLOAD_TYPE} AMR-WB/16000", f"a={direction}"]
        if floor is not None:
            lines += [f"m=application {self._floor.getsockname()[1]} udp MCPTT", f"a=fmtp:MCPTT {floor}"]
        return "\r\n".join(lines) + "\r\n"

    def tune(self, sdp: str) -> None:
        for kind, port in re.findall(r"m=(audio|application) ([1-9]\d*)", sdp):
            self._node[kind] = ("127.0.0.1", int(port))

    def press(self) -> None:
        self._send_control(b"MCPT", REQUEST, bytes([PRIORITY, 2, 9, 0]))

    def let_go(self) -> None:
        self._send_control(b"MCPT", RELEASE, b"")

    def acknowledge(self, *, accept: bool = True) -> None:
        self._send_control(b"MCPC", ACKNOWLEDGE, bytes([REASON_CODE, 2, 0, 0 if accept else 1]))

    def speak(self) -> list[bytes]:
        """Sends a few packets with random payloads, and returns those payloads."""
        payloads = [secrets.token_bytes(33) for _ in range(3)]
        for payload in payloads:
            self._sequence += 1
            header = struct.pack("!BBHII", 0x80, PAYLOAD_TYPE, self._sequence, self._sequence * 320, self._ssrc)
            self._media.sendto(header + payload, self._node["audio"])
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

    def close(self) -> None:
        self._media.close()
        self._floor.close()

    def _send_control(self, protocol: bytes, kind: int, fields: bytes) -> None:
        header = struct.pack("!BBHI", 0x80 | kind, 204, 2 + len(fields) // 4, self._ssrc)
        self._floor.sendto(header + protocol + fields, self._node["application"])

    def _receive(self) -> None:
        self._heard += [packet[12:] for packet in _drain(self._media)]
        self._controls += map(_decode, _drain(self._floor))


def _socket() -> socket.socket:
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind(("127.0.0.1", 0))
    udp.setblocking(False)
    return udp


def _drain(udp: socket.socket) -> list[bytes]:
    packets = []
    try:
        while True:
            packets.append(udp.recv(2048))
    except BlockingIOError:
        return packets


def _decode(packet: bytes) -> Control:
    names = FLOOR_MESSAGES if packet[8:12] == b"MCPT" else SESSION_MESSAGES
    fields, rest = {}, packet[12:]
    while rest:
        end = 2 + rest[1]
        fields[rest[0]] = rest[2:end]
        rest = rest[end + -end % 4 :]
    return Control(names.get(packet[0] & 15, "other"), fields)
