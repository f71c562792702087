"""SIP transactions (RFC 3261 17) with one peer, Kamailio, which has those with the clients."""

import logging
from collections.abc import Callable

from ..loop import Timer, after
from ..rules.request import Refusal
from . import bodies
from .message import Headers, Message, phrase, warning
from .received import Received

log = logging.getLogger(__name__)

T1_S = 0.5
T2_S = 4
TIMEOUT_S = 32
INVITE_TIMEOUT_S = 200
"""This exceeds Kamailio's `fr_inv_timer`, which ends a ringing INVITE first."""

Send = Callable[[bytes], None]
Finish = Callable[[bytes], None]
"""Tells the stack that a transaction is over, and what to send if the other side repeats its last message."""


def as_refusal(error: Exception) -> Refusal:
    """Turns any exception into a refusal, so that a bug is logged and fails only one request or call."""
    if isinstance(error, Refusal):
        return error
    log.error("internal error", exc_info=error)
    return Refusal(500, "internal error in the controller")


def response_to(request: Received, status: int, message: Message, tag: str) -> bytes:
    to = request.header("to")
    if status > 100 and "tag" not in request.entry("to").parameters:
        to += f";tag={tag}"
    headers: Headers = {
        "Via": request.headers.get("via", []),
        "Record-Route": request.headers.get("record-route", []) if 100 < status < 300 else [],
        "From": request.header("from"),
        "To": to,
        "Call-ID": request.header("call-id"),
        "CSeq": request.header("cseq"),
    }
    return message.with_headers(headers).encode(f"SIP/2.0 {status} {phrase(status)}")


class Repeater:
    """Sends a message now, and again at growing intervals until it is stopped."""

    def __init__(self, send: Send, data: bytes) -> None:
        self._send = send
        self._data = data
        self._repeat(T1_S)

    def stop(self) -> None:
        self._timer.cancel()

    def _repeat(self, interval_s: float) -> None:
        self._send(self._data)
        self._timer: Timer = after(interval_s, lambda: self._repeat(min(2 * interval_s, T2_S)))


class Transaction:
    """A request that waits for its response."""

    def __init__(self, message: Received, tag: str, send: Send, finish: Finish) -> None:
        self.message = message
        self.tag = tag
        """Our tag in the dialog that the request is in, or would create."""
        self.replied = False
        self.on_cancel: Callable[[], None] = lambda: None
        self._send = send
        self._finish = finish
        self._last_response = b""
        self._awaiting_ack: tuple[Repeater, Timer] | None = None

    def reply(self, status: int, message: Message | None = None) -> None:
        """Sends a response, unless a final one has been sent. The final one to an INVITE is repeated until its ACK."""
        if self.replied:
            return
        self._last_response = response_to(self.message, status, message or Message(), self.tag)
        self.replied = status >= 200
        if self.replied and self.message.method == "INVITE":
            self._awaiting_ack = Repeater(self._send, self._last_response), after(TIMEOUT_S, self.handle_ack)
            return
        self._send(self._last_response)
        if self.replied:
            self._finish(self._last_response)

    def refuse(self, refusal: Refusal, message: Message | None = None) -> None:
        message = message or bodies.compose({}, refusal.info)
        self.reply(refusal.status, message.with_headers(warning(refusal.cause, refusal.warning)))

    def serve(self, handler: Callable[["Transaction"], None]) -> None:
        """Runs the handler, and sends any refusal that it raises as the response."""
        try:
            handler(self)
        except Exception as error:
            refusal = as_refusal(error)
            log.info("%s refused: %r", self.message.method, refusal.cause)
            self.refuse(refusal)

    def handle_retransmission(self) -> None:
        if self._last_response:
            self._send(self._last_response)

    def handle_ack(self) -> None:
        if self._awaiting_ack:
            repeater, timeout = self._awaiting_ack
            self._awaiting_ack = None
            repeater.stop()
            timeout.cancel()
            self._finish(self._last_response)


class ClientTransaction:
    """A request of ours. Its callback gets each provisional response and one final one, which is 408 if none comes."""

    def __init__(
        self,
        method: str,
        uri: str,
        message: Message,
        on_response: Callable[[Received], None],
        send: Send,
        finish: Finish,
    ) -> None:
        self.method = method
        self.uri = uri
        self.headers = message.headers
        self._on_response: Callable[[Received], None] | None = on_response
        self._send = send
        self._finish = finish
        self._repeater = Repeater(send, message.encode(f"{method} {uri} SIP/2.0"))
        self._timer = after(INVITE_TIMEOUT_S if method == "INVITE" else TIMEOUT_S, self._time_out)

    @property
    def finished(self) -> bool:
        return self._on_response is None

    def headers_for(self, method: str) -> Headers:
        """The headers of this INVITE's CANCEL, or of the ACK of its failure."""
        same = ("Via", "Route", "Max-Forwards", "From", "To", "Call-ID")
        sequence = str(self.headers["CSeq"]).partition(" ")[0]
        return {name: self.headers[name] for name in same if name in self.headers} | {"CSeq": f"{sequence} {method}"}

    def acknowledge(self, ack: bytes) -> None:
        """Sends the ACK, now and whenever the final response is repeated."""
        self._send(ack)
        self._timer.cancel()
        self._finish(ack)

    def handle_response(self, response: Received) -> None:
        on_response = self._on_response
        if not on_response:
            return
        if response.status >= 200 or self.method == "INVITE":
            self._repeater.stop()
        if response.status >= 200:
            self._on_response = None
            self._timer.cancel()
            if self.method == "INVITE" and response.headers:
                self._timer = after(TIMEOUT_S, lambda: self._finish(b""))
            else:
                self._finish(b"")
        if response.status >= 300 and self.method == "INVITE" and response.headers:
            ack = Message(self.headers_for("ACK") | {"To": response.header("to")})
            self.acknowledge(ack.encode(f"ACK {self.uri} SIP/2.0"))
        on_response(response)

    def _time_out(self) -> None:
        self.handle_response(Received(status=408))
