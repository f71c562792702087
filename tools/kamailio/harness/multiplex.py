"""A handset with a simultaneous session, whose calls share one pair of ports and are told apart by SSRC."""

from copy import copy

from .line import Line
from .radio import SESSION_IDENTITY, Control, Radio, decode, drain
from .waiting import until

AUDIO_SSRC = 14


class CallRadio(Radio):
    """The media of one of the session's calls. It sends with the header SSRC of that call's Connect."""

    def __init__(self, session: "Simultaneous", header_ssrc: int) -> None:
        shared = session.line.radio
        super().__init__(shared.user)
        self.talker_ssrc = b""
        self._session = session
        self._sockets = shared._sockets
        self._node = shared._node
        self._control_ssrc = header_ssrc

    def on_control(self, control: Control) -> None:
        self._controls.append(control)
        if control.name == "Connect":
            self.session_identity = control.text(SESSION_IDENTITY)[1:]
        elif control.name == "Granted":
            self._ssrc = int.from_bytes(control.fields[AUDIO_SSRC][:4])
        elif control.name == "Taken":
            self.talker_ssrc = control.fields[AUDIO_SSRC][:4]

    def on_speech(self, packet: bytes) -> None:
        self._heard.append(packet[12:])

    def _receive(self) -> None:
        self._session.receive()


class Simultaneous:
    def __init__(self, line: Line) -> None:
        """`line` is the session's dialog, whose own radio must not be read from now on."""
        self.line = line
        self._calls: dict[int, CallRadio] = {}
        self._unclaimed: list[CallRadio] = []

    def next_call(self) -> Line:
        """Waits for a message of a new call, and returns the session's line with the media of that call."""

        def found() -> CallRadio | None:
            self.receive()
            return self._unclaimed.pop(0) if self._unclaimed else None

        line = copy(self.line)
        line.radio = until(f"a further call at {line.phone.id}", found)
        line.established = False
        return line

    def receive(self) -> None:
        radio = self.line.radio
        # Speech is read first and sorted last, so that the Floor Taken before it is known.
        speech = drain(radio._socket("audio"))
        for packet in drain(radio.floor_socket):
            ssrc = int.from_bytes(packet[4:8])
            if ssrc not in self._calls:
                self._calls[ssrc] = CallRadio(self, ssrc)
                self._unclaimed.append(self._calls[ssrc])
            self._calls[ssrc].on_control(decode(packet))
        for packet in speech:
            [call] = (call for call in self._calls.values() if call.talker_ssrc == packet[8:12])
            call.on_speech(packet)
