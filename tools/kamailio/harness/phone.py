"""The SIP side of a handset. It shares no code with the controller's encoding, so that each checks the other."""

import secrets
from collections.abc import Sequence

from .radio import Radio
from .sipp import Sip, Sipp
from .waiting import until

IMPLICIT_REQUEST = "mc_queueing;mc_priority=9;mc_implicit_request"
Headers = dict[str, str]
Info = dict[str, str]


class Line:
    """One dialog, or one request outside a dialog, of a handset. It has its own media sockets."""

    def __init__(self, phone: "Phone", call_id: str) -> None:
        self.phone = phone
        self.call_id = call_id
        self.radio = Radio(phone.id)
        self.inbox: list[Sip] = []
        self.invitation = Sip("", received=True)
        self.sends_ack = True
        self.obeys_cancel = True
        self.established = False
        self._cseq = 2

    def expect(self, kind: int | str) -> Sip:
        """Waits for a request of that method or a response of that status. Any other error response fails the test."""

        def found() -> Sip | None:
            for message in self.inbox:
                if message.kind == str(kind):
                    self.inbox.remove(message)
                    return message
                if message.kind.isdigit() and int(message.kind) >= 300:
                    raise AssertionError(f"{self.phone.id} expected {kind}, and got:\n{message.text}")
            return None

        return until(f"{kind} at {self.phone.id}", found)

    def ring(self) -> None:
        self.cue("ring")

    def answer(self) -> "Line":
        has_floor = "m=application" in self.invitation.body
        self.cue("answer", *content(self.radio.sdp() if has_floor else self.radio.sdp(None)))
        self.expect("ACK")
        self.established = True
        return self

    def deflect(self, target: str) -> None:
        self.cue("deflect", {"Contact": f"<{self.phone.uri(target)}>"})

    def reinvite(self, info: Info | None = None, direction: str = "sendrecv") -> None:
        self._request("reinvite", *content(self.radio.sdp(direction=direction), info))

    def refer(self, target: str, parameters: str = "") -> None:
        self._request("refer", {"Refer-To": f"<{self.phone.uri(target)}{parameters}>"})

    def hang_up(self) -> None:
        self.established = False
        self._request("bye")
        until(f"the end of {self.phone.id}'s call", lambda: any("BYE" in m.header("CSeq") for m in self.inbox))

    def cue(self, step: str, headers: Headers | None = None, body: str = "", cseq: int = 1) -> None:
        self.phone.sipp.cue(step, self.call_id, cseq, {}, headers or {}, body)

    def receive(self, message: Sip) -> None:
        """Stores a message, and reacts as a client does automatically, for example with an ACK."""
        cseq, method = message.header("CSeq").split()
        if message.kind in ("100", "401", "407") or (message.kind, method) == ("200", "CANCEL"):
            return
        self.inbox.append(message)
        self.radio.tune(message.body)
        if message.kind == "INVITE":
            self.invitation = message
        elif message.kind == "BYE":
            self.established = False
        elif message.kind == "CANCEL" and self.obeys_cancel:
            self.cue("terminated")
        elif method == "INVITE" and message.kind == "200":
            self.established = True
            if self.sends_ack:
                self.cue("ack", cseq=int(cseq))
        elif method == "INVITE" and int(message.kind) >= 300:
            self.cue("ack_failure", cseq=int(cseq))

    def _request(self, step: str, headers: Headers | None = None, body: str = "") -> None:
        self._cseq += 1
        self.cue(step, headers, body, self._cseq)


class Phone:
    def __init__(self, sipp: Sipp, user: str, password: str, lines: dict[str, Line]) -> None:
        self.sipp = sipp
        self.id = user
        self.name, _, self.domain = user.partition("@")
        self.login = self.name
        self.password = password
        self.unanswered: list[Line] = []
        """Incoming dialogs and requests that the test has not yet taken with `incoming`."""
        self._lines = lines

    def uri(self, name: str) -> str:
        return f"sip:{name}" if "@" in name else f"sip:{name}@{self.domain}"

    def register(self, expires: int = 3600, at: str | None = None) -> Line:
        headers = {"Contact": f"<sip:{self.name}@{at or self.sipp.address}>", "Expires": str(expires)}
        return self._start("register", self._open(), f"sip:{self.domain}", self.uri(self.id), headers, "")

    def call(
        self,
        target: str,
        info: Info | None = None,
        *,
        headers: Headers | None = None,
        listed: Sequence[str] = (),
        floor: str | None = IMPLICIT_REQUEST,
        sdp: str | None = None,
    ) -> Line:
        line = self._open()
        types, body = content(sdp or line.radio.sdp(floor), info, [self.uri(name) for name in listed])
        return self._start("call", line, self.uri(target), self.uri(target), types | (headers or {}), body)

    def message(self, target: str, info: Info, listed: Sequence[str] = ()) -> Line:
        body = content(None, info, [self.uri(name) for name in listed])
        return self._start("message", self._open(), self.uri(target), self.uri(target), *body)

    def incoming(self, method: str = "INVITE") -> Line:
        def found() -> Line | None:
            return next((line for line in self.unanswered if line.inbox[0].kind == method), None)

        line = until(f"{method} at {self.id}", found)
        self.unanswered.remove(line)
        return line

    def _open(self) -> Line:
        line = Line(self, secrets.token_hex(8))
        self._lines[line.call_id] = line
        return line

    def _start(self, step: str, line: Line, target: str, to: str, headers: Headers, body: str) -> Line:
        fields = {"From": f"<sip:{self.id}>", "To": f"<{to}>", "Cue-Target": target}
        fields |= {"Cue-User": self.login, "Cue-Password": self.password}
        self.sipp.cue(step, line.call_id, 1, fields, headers, body)
        return line


def content(sdp: str | None, info: Info | None = None, listed: Sequence[str] = ()) -> tuple[Headers, str]:
    parts = {"application/sdp": sdp} if sdp else {}
    if info:
        elements = "".join(f"<{name}>{value}</{name}>" for name, value in info.items())
        parts["application/vnd.3gpp.mcptt-info+xml"] = (
            f'<?xml version="1.0" encoding="UTF-8"?>\r\n'
            f'<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>{elements}</mcptt-Params></mcpttinfo>'
        )
    if listed:
        entries = "".join(f'<entry uri="{uri}"/>' for uri in listed)
        parts["application/resource-lists+xml"] = (
            f'<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>{entries}</list></resource-lists>'
        )
    if len(parts) == 1:
        [(content_type, body)] = parts.items()
        return {"Content-Type": content_type}, body
    body = "".join(f"--part\r\nContent-Type: {kind}\r\n\r\n{text}\r\n" for kind, text in parts.items())
    return {"Content-Type": "multipart/mixed;boundary=part"}, f"{body}--part--"
