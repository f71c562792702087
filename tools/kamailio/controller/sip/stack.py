"""sippy's transactions and event loop. Every message comes from Kamailio and goes to it.

All of the controller runs on this one loop, so nothing in it needs a lock.
"""

import logging
import re
import secrets
from collections.abc import Callable
from typing import Any, Protocol

from sippy.Core.EventDispatcher import ED2
from sippy.MsgBody import MsgBody
from sippy.SipConf import SipConf
from sippy.SipContentType import SipContentType
from sippy.SipFrom import SipFrom
from sippy.SipGenericHF import SipGenericHF
from sippy.SipHeader import SipHeader
from sippy.SipRequest import SipRequest
from sippy.SipTransactionManager import SipTransactionManager
from sippy.SipURL import SipURL
from sippy.Time.Timeout import Timeout
from sippy.Udp_server import Udp_server, Udp_server_opts

from ..rules.profile import Profile
from ..rules.request import Refusal
from .message import Message, warning

log = logging.getLogger(__name__)

PHRASES = {
    100: "Trying",
    180: "Ringing",
    181: "Call Is Being Forwarded",
    200: "OK",
    202: "Accepted",
    302: "Moved Temporarily",
    400: "Bad Request",
    403: "Forbidden",
    404: "Not Found",
    405: "Method Not Allowed",
    408: "Request Timeout",
    480: "Temporarily Unavailable",
    481: "Call/Transaction Does Not Exist",
    482: "Loop Detected",
    486: "Busy Here",
    487: "Request Terminated",
    488: "Not Acceptable Here",
    491: "Request Pending",
    500: "Server Internal Error",
    502: "Bad Gateway",
    503: "Service Unavailable",
    603: "Decline",
}
NOT_PLAIN_TEXT = re.compile(rb"[^\t\r\n -~]|\r(?!\n)")
"""Bytes to replace before sippy parses a message.

sippy counts Content-Length in characters, and treats more characters as line ends than Kamailio does. The services need
only ASCII.
"""
END_OF_HEADERS = re.compile(rb"\r?\n(\r\n?|\n)")
"""The end of the headers as Kamailio finds it.

sippy would read on, and treat the start of the body as headers that Kamailio had checked.
"""
KEEP_TRANSACTION = (None, None, None)
"""What a request handler returns to sippy when it sends the response itself."""


def phrase(status: int) -> str:
    return PHRASES.get(status, "Failed")


class Timer(Protocol):
    def cancel(self) -> None: ...


def after(seconds: float, action: Callable[[], None]) -> Timer:
    timer: Timer = Timeout(action, seconds)
    return timer


def from_thread(action: Callable[[], None]) -> None:
    ED2.callFromThread(action)


def run(seconds: float) -> None:
    ED2.loop(seconds)


def as_refusal(error: Exception) -> Refusal:
    """Turns any exception into a refusal, so that a bug is logged and fails only one request or call."""
    if isinstance(error, Refusal):
        return error
    log.error("internal error", exc_info=error)
    return Refusal(500, "internal error in the controller")


class Transaction:
    """A request that waits for its response."""

    def __init__(self, message: Message, reply: Callable[[int, Message], None]) -> None:
        self.message = message
        self._reply = reply
        self._replied = False

    def reply(self, status: int, message: Message | None = None) -> None:
        if not self._replied:
            self._replied = True
            self._reply(status, message or Message())

    def serve(self, handler: Callable[["Transaction"], None]) -> None:
        """Runs the handler, and sends any refusal that it raises as the response."""
        try:
            handler(self)
        except Exception as error:
            refusal = as_refusal(error)
            log.info("%s refused: %r", self.message.method, refusal.cause)
            self.reply(refusal.status, Message(warning(refusal.cause)))


class Stack:
    def __init__(self, profile: Profile, on_request: Callable[[Any, Any], Any]) -> None:
        self.profile = profile
        SipConf.my_address, SipConf.my_port = profile.services
        SipConf.my_uaname = "floorplane"
        host, port = profile.services
        self.config = {"_sip_address": host, "_sip_port": port, "_sip_logger": _Trace()}
        self._manager = self.config["_sip_tm"] = _Manager(self.config, on_request, tuple(profile.sip))

    def transaction(self, request: Any) -> Transaction:
        def reply(status: int, message: Message) -> None:
            response = request.genResponse(status, phrase(status), body_of(message))
            response.appendHeaders(headers_of(message))
            self._manager.sendResponse(response)

        return Transaction(received(request), reply)

    def send_message(self, sender: str, target: str, message: Message, on_status: Callable[[int], None]) -> None:
        """Sends a MESSAGE outside any dialog."""
        request = SipRequest(
            method="MESSAGE",
            ruri=SipURL(f"sip:{target}"),
            fr0m=SipFrom(f"<sip:{sender}>;tag={secrets.token_hex(8)}"),
            cseq=1,
            body=body_of(message),
            target=(tuple(self.profile.sip), "udp"),
        )
        request.appendHeaders(headers_of(message))
        self._manager.newTransaction(request, final_status(on_status))


def final_status(on_status: Callable[[int], None]) -> Callable[[Any], None]:
    return lambda response: on_status(response.scode) if response.scode >= 200 else None


def received(message: Any) -> Message:
    headers: dict[str, str] = {}
    for header in message.headers:
        earlier = headers.get(header.name)
        headers[header.name] = f"{earlier}, {header.body}" if earlier else str(header.body)
    body = message.getBody()
    content = (str(body.mtype), str(body)) if body else ("", "")
    if isinstance(message, SipRequest):
        return Message(headers, *content, method=message.getMethod(), uri=str(message.getRURI()))
    return Message(headers, *content, status=message.scode)


def headers_of(message: Message) -> list[Any]:
    return [SipHeader(name=name, body=_Header(value, name)) for name, value in message.headers.items()]


def body_of(message: Message) -> Any:
    return MsgBody(message.body, SipContentType(message.content_type)) if message.body else None


class _Header(SipGenericHF):
    """A header whose name sippy sends as we spelled it."""

    def __init__(self, value: str, name: str) -> None:
        super().__init__(value, name)
        self._name = name

    def getCanName(self, name: str, compact: bool = False) -> str:
        return self._name

    def getCopy(self) -> "_Header":
        return self


class _OneThread(Udp_server_opts):
    """Makes sippy use one UDP thread, since several would reorder the messages."""

    nworkers = 1


class _Manager(SipTransactionManager):
    model_udp_server = (Udp_server, _OneThread)

    def __init__(self, config: dict[str, Any], on_request: Callable[[Any, Any], Any], edge: tuple[Any, ...]) -> None:
        self._edge = edge
        super().__init__(config, on_request)

    def handleIncoming(self, data: bytes, source: Any, server: Any, time: Any) -> None:
        # Ignore messages from anyone but Kamailio, since we trust the identity that they assert.
        if source.address == self._edge:
            data = END_OF_HEADERS.sub(b"\r\n\r\n", data, count=1)
            super().handleIncoming(NOT_PLAIN_TEXT.sub(b"?", data), source, server, time)

    def transmitData(self, server: Any, data: str, _address: Any, *rest: Any, **named: Any) -> None:
        # Send everything to Kamailio. sippy would otherwise send the ACK of a 302 to the Contact in that response.
        super().transmitData(server, data, self._edge, *rest, **named)


class _Trace:
    def write(self, *parts: str, **_: Any) -> None:
        log.debug("%s", "".join(parts))
