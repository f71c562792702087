"""The services' socket. Every message comes from Kamailio and goes to it.

Kamailio does what SIP needs on a real network: transports, NAT, authentication and retransmissions to the clients. This
module only passes each message to its transaction or dialog.
"""

import logging
import secrets
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from .. import loop
from ..rules.profile import Profile
from .message import FLOW, IN_DIALOG, Headers, Message
from .received import Received
from .transaction import TIMEOUT_S, ClientTransaction, Transaction, response_to

log = logging.getLogger(__name__)

MAX_DATAGRAM_BYTES = 65535
RECEIVE_BUFFER_BYTES = 8 << 20
DATAGRAMS_PER_TURN = 64


@dataclass(frozen=True)
class Destination:
    """Where a request outside a dialog goes."""

    identity: str
    """The SIP identity, for the To header."""
    uri: str
    flow: str | None = None
    """How Kamailio reaches a client. A partner has none, and is found by the URI's domain."""

    def headers(self, sender: str, tag: str) -> Headers:
        headers: Headers = {"From": f"<sip:{sender}>;tag={tag}", "To": f"<sip:{self.identity}>"}
        return headers | {"Call-ID": secrets.token_hex(12), FLOW: [self.flow] if self.flow else []}


def new_tag() -> str:
    """A tag cannot be guessed, since a request within a dialog is trusted by it."""
    return secrets.token_hex(12)


class Stack:
    def __init__(self, profile: Profile, on_request: Callable[[Transaction], None]) -> None:
        """`on_request` gets each request that is outside a dialog. It refuses one by raising a Refusal."""
        self.profile = profile
        self.dialogs: dict[str, Callable[[Received, Callable[[], Transaction]], bool]] = {}
        """Each dialog's `receive`, by our tag."""
        self._on_request = on_request
        self._servers: dict[tuple[str, str], Transaction] = {}
        self._clients: dict[tuple[str, str], ClientTransaction] = {}
        self._responses = _Recent()
        self._acks = _Recent()
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
        self._socket.bind(profile.services)
        # A connected socket hears only Kamailio, whose assertion of an identity we trust.
        self._socket.connect(profile.sip)
        loop.when_readable(self._socket, self._read)

    def new_hop(self) -> Headers:
        via = f"SIP/2.0/UDP {self.profile.services};branch=z9hG4bK{secrets.token_hex(8)}"
        return {"Via": via, "Max-Forwards": "70"}

    def request(
        self, method: str, uri: str, message: Message, on_response: Callable[[Received], None]
    ) -> ClientTransaction:
        message = message.with_headers(self.new_hop())
        key = (str(message.headers["Via"]).rpartition("branch=")[2], method)

        def finish(ack: bytes) -> None:
            self._clients.pop(key, None)
            if ack:
                self._acks.put(key, ack)

        transaction = self._clients[key] = ClientTransaction(method, uri, message, on_response, self.send, finish)
        return transaction

    def send_message(
        self, sender: str, to: Destination, message: Message, on_status: Callable[[int], None] = lambda _: None
    ) -> None:
        """Sends a MESSAGE outside any dialog."""
        self.exchange(sender, to, message, lambda response: on_status(response.status))

    def exchange(self, sender: str, to: Destination, message: Message, on_response: Callable[[Received], None]) -> None:
        """Sends a MESSAGE outside any dialog, and passes on its final response."""
        headers = to.headers(sender, new_tag()) | {"CSeq": "1 MESSAGE"}
        self.request("MESSAGE", to.uri, message.with_headers(headers), final(on_response))

    def send(self, data: bytes) -> None:
        log.debug("sent:\n%s", _Text(data))
        try:
            self._socket.send(data)
        except OSError as error:
            log.warning("a SIP message of %d bytes was not sent: %s", len(data), error.strerror)

    def _read(self) -> None:
        with suppress(BlockingIOError, ConnectionRefusedError):
            for _ in range(DATAGRAMS_PER_TURN):
                data = self._socket.recv(MAX_DATAGRAM_BYTES, socket.MSG_DONTWAIT)
                log.debug("received:\n%s", _Text(data))
                if message := Received.parse(data):
                    self._dispatch(message)

    def _dispatch(self, message: Received) -> None:
        branch = message.entry("via").parameters.get("branch", "")
        if message.status:
            key = (branch, message.header("cseq").rpartition(" ")[2])
            if client := self._clients.get(key):
                client.handle_response(message)
            elif message.status >= 200 and (ack := self._acks.get(key)):
                self.send(ack)
        elif message.method == "CANCEL":
            invite = self._servers.get((branch, "INVITE"))
            self.send(response_to(message, 200 if invite else 481, Message(), invite.tag if invite else new_tag()))
            if invite and not invite.replied:
                invite.on_cancel()
        elif message.method == "ACK" and (invite := self._servers.get((branch, "INVITE"))):
            invite.handle_ack()
        elif server := self._servers.get((branch, message.method)):
            server.handle_retransmission()
        elif response := self._responses.get((branch, message.method)):
            self.send(response)
        else:
            self._route(message, branch)

    def _route(self, request: Received, branch: str) -> None:
        tag = request.entry("to").parameters.get("tag")
        if tag is None and not request.header(IN_DIALOG) and request.method != "ACK":
            self._begin(request, branch, new_tag()).serve(self._on_request)
            return
        receive = self.dialogs.get(tag or "")
        is_ours = receive is not None and receive(request, lambda: self._begin(request, branch, tag or ""))
        if not is_ours and request.method != "ACK":
            # Nobody has authenticated this request, so we keep no state for it.
            self.send(response_to(request, 481, Message(), new_tag()))

    def _begin(self, request: Received, branch: str, tag: str) -> Transaction:
        key = (branch, request.method)

        def finish(response: bytes) -> None:
            del self._servers[key]
            self._responses.put(key, response)

        transaction = self._servers[key] = Transaction(request, tag, self.send, finish)
        if request.method == "INVITE":
            transaction.reply(100)
        return transaction


def final(on_response: Callable[[Received], None]) -> Callable[[Received], None]:
    return lambda response: on_response(response) if response.status >= 200 else None


class _Recent:
    """The last message of each transaction that has ended, kept for at least `TIMEOUT_S` to answer retransmissions.

    It holds only bytes. Whole transactions would keep their calls' objects alive, and make the garbage collector's
    pauses several times as long.
    """

    def __init__(self) -> None:
        self._newer: dict[tuple[str, str], bytes] = {}
        self._rotate()

    def put(self, key: tuple[str, str], data: bytes) -> None:
        self._newer[key] = data

    def get(self, key: tuple[str, str]) -> bytes | None:
        return self._newer.get(key) or self._older.get(key)

    def _rotate(self) -> None:
        self._older = self._newer
        self._newer = {}
        loop.after(TIMEOUT_S, self._rotate)


@dataclass
class _Text:
    """Decodes a message only if it is logged."""

    data: bytes

    def __str__(self) -> str:
        return self.data.decode(errors="replace")
