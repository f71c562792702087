"""A dialog, or a request outside a dialog, as far as RFC 3261 describes it."""

import secrets
from collections.abc import Callable
from typing import TYPE_CHECKING

from .bodies import Parts, pack
from .sip import Headers, Sip, credentials

if TYPE_CHECKING:
    from .phone import Phone

PHRASES = {100: "Trying", 180: "Ringing", 183: "Session Progress", 200: "OK", 202: "Accepted"}
PHRASES |= {302: "Moved Temporarily", 480: "Temporarily Unavailable", 486: "Busy Here", 487: "Request Terminated"}
ALLOW = "INVITE, ACK, CANCEL, BYE, UPDATE, MESSAGE, NOTIFY, INFO, OPTIONS, REFER"
WITH_CONTACT = ("INVITE", "UPDATE", "SUBSCRIBE", "NOTIFY", "REFER")
"""The methods that make a dialog or change its target."""


class Dialog:
    def __init__(self, phone: "Phone", target: str, first: Sip | None = None) -> None:
        """`first` is the request that began it, if the other side did."""
        self.phone = phone
        self.call_id = first.header("Call-ID") if first else secrets.token_hex(8)
        self.tag = secrets.token_hex(4)
        self.remote_tag = ""
        self.target = target
        """The Request-URI of our requests. In a call it is the session identity."""
        self.sends_ack = True
        self._local = first.address("To") if first else f"sip:{phone.sip_id}"
        self._remote = first.address("From") if first else target
        self._route: list[str] = []
        self._cseq = 0
        self._pending: dict[int, tuple[Sip, Callable[[Sip], None]]] = {}
        """Our requests without a final response, by CSeq, each with the function that takes its responses."""

    def send(self, method: str, headers: Headers, parts: Parts, on_response: Callable[[Sip], None]) -> None:
        """Sends a request, and sends it once more with the phone's password if it is challenged."""
        types, body = pack(parts)
        headers = {**self._about_us(method), **types, **headers}

        def on_first_response(response: Sip) -> None:
            if response.status in (401, 407) and self.phone.password:
                answer = credentials(response, self.target, self.phone.login, self.phone.password)
                self._start(method, {**headers, **answer}, body, on_response)
            else:
                on_response(response)

        self._start(method, headers, body, on_first_response)

    def cancel(self) -> None:
        [invite] = (request for request, _ in self._pending.values() if request.kind == "INVITE")
        self._transmit(_in_transaction("CANCEL", invite, invite.header("To")))

    def respond(self, request: Sip, status: int, headers: Headers | None = None, parts: Parts | None = None) -> None:
        types, body = pack(parts or {})
        head = {name: request.headers(name) for name in ("Via", "Record-Route", "From", "To", "Call-ID", "CSeq")}
        if status > 100 and "tag" not in request.parameters("To"):
            head["To"] = [f"{request.header('To')};tag={self.tag}"]
        if 100 < status < 300:
            types |= self._about_us(request.kind)
        first_line = f"SIP/2.0 {status} {PHRASES.get(status, 'Refused')}"
        self._transmit(Sip.build(first_line, {**head, **types, **(headers or {})}, body), request)

    def acknowledge(self, response: Sip, parts: Parts | None = None) -> None:
        """Sends the ACK of a 200. `parts` has the answer, if the 200 had the offer."""
        self._transmit(self._request("ACK", response.cseq, *pack(parts or {})), response)

    def track(self, message: Sip) -> None:
        """Learns the dialog's state from a message that has arrived, and passes a response to the request's sender."""
        if message.method in WITH_CONTACT and message.status in (0, 200, 202) and message.header("Contact"):
            self.target = message.address("Contact")
            if not self.remote_tag:
                self.remote_tag = message.parameters("To" if message.status else "From")["tag"]
                self._route = message.values("Record-Route")[:: -1 if message.status else 1]
        if message.status <= 100 or message.method == "CANCEL" or message.cseq not in self._pending:
            return
        request, on_response = self._pending[message.cseq]
        if message.status >= 200:
            del self._pending[message.cseq]
        if request.kind == "INVITE" and message.status >= 300:
            self._transmit(_in_transaction("ACK", request, message.header("To")), message)
        elif request.kind == "INVITE" and message.status >= 200 and self.sends_ack:
            self.acknowledge(message)
        on_response(message)

    def _about_us(self, method: str) -> dict[str, str]:
        return {"Contact": self.phone.contact, "Allow": ALLOW} if method in WITH_CONTACT else {}

    def _start(self, method: str, headers: Headers, body: str, on_response: Callable[[Sip], None]) -> None:
        self._cseq += 1
        request = self._request(method, self._cseq, headers, body)
        self._pending[self._cseq] = request, on_response
        self._transmit(request)

    def _request(self, method: str, cseq: int, headers: Headers, body: str) -> Sip:
        head: Headers = {
            "Via": self.phone.transactions.via(),
            "Route": self._route,
            "From": f"<{self._local}>;tag={self.tag}",
            "To": f"<{self._remote}>;tag={self.remote_tag}" if self.remote_tag else f"<{self._remote}>",
            "Call-ID": self.call_id,
            "CSeq": f"{cseq} {method}",
            "Max-Forwards": "70",
        }
        return Sip.build(f"{method} {self.target} SIP/2.0", {**head, **headers}, body)

    def _transmit(self, message: Sip, in_reply_to: Sip | None = None) -> None:
        self.phone.on_message(self.phone, message)
        self.phone.transactions.send(message, in_reply_to)


def _in_transaction(method: str, invite: Sip, to: str) -> Sip:
    """A CANCEL, or the ACK of a refusal. Both repeat the INVITE's addresses."""
    headers = {name: invite.headers(name) for name in ("Via", "Route", "From", "Call-ID", "Max-Forwards")}
    return Sip.build(f"{method} {invite.uri} SIP/2.0", {**headers, "To": to, "CSeq": f"{invite.cseq} {method}"})
