"""A device's transactions (RFC 3261 section 17): it retransmits, and passes on each message that it gets only once."""

import secrets
from collections.abc import Callable

from controller.rules.profile import Address

from . import waiting
from .sip import Sip
from .transport import Network, Transport

T1_S, T2_S = 0.5, 4
MAX_RETRANSMISSIONS = 10


class Transactions:
    def __init__(self, network: Network, proxy: Address, deliver: Callable[[Sip], None]) -> None:
        self.transport = Transport(network, proxy, self._receive)
        self._deliver = deliver
        self._seen: set[tuple[str, ...]] = set()
        self._replies: dict[tuple[str, ...], Sip] = {}
        """The last response to each request, and the ACK of each final response. A retransmission gets it again."""
        self._unconfirmed: dict[tuple[str, ...], Sip] = {}
        """Requests without a response, and final responses to an INVITE without an ACK."""

    def via(self) -> str:
        """The Via header of a new transaction."""
        sent_by = f"SIP/2.0/{self.transport.protocol.upper()} {self.transport.advertised}"
        return f"{sent_by};branch=z9hG4bK{secrets.token_hex(8)};rport"

    def send(self, message: Sip, in_reply_to: Sip | None = None) -> None:
        if in_reply_to:
            self._replies[_identity(in_reply_to)] = message
        self.transport.send(message.text.encode())
        if message.status:
            repeats = message.status >= 200 and message.method == "INVITE"
        else:
            repeats = message.kind != "ACK" and self.transport.protocol == "udp"
        if repeats:
            key = _exchange(message)
            self._unconfirmed[key] = message
            waiting.after(T1_S, lambda: self._retransmit(key, 1))

    def _retransmit(self, key: tuple[str, ...], count: int) -> None:
        if key in self._unconfirmed and count <= MAX_RETRANSMISSIONS:
            self.transport.send(self._unconfirmed[key].text.encode())
            waiting.after(min(T1_S * 2**count, T2_S), lambda: self._retransmit(key, count + 1))

    def _receive(self, message: Sip) -> None:
        if message.kind == "ACK" or message.status >= (100 if message.method == "INVITE" else 200):
            self._unconfirmed.pop(_exchange(message), None)
        identity = _identity(message)
        if identity not in self._seen:
            self._seen.add(identity)
            self._deliver(message)
        elif reply := self._replies.get(identity):
            self.transport.send(reply.text.encode())


def _exchange(message: Sip) -> tuple[str, ...]:
    """What a request, its responses and their ACK have in common."""
    method = "INVITE" if message.method == "ACK" else message.method
    return message.header("Call-ID"), message.parameters("From").get("tag", ""), str(message.cseq), method


def _identity(message: Sip) -> tuple[str, ...]:
    """What a message has in common only with its retransmissions."""
    return *_exchange(message), message.text if 0 < message.status < 200 else message.kind
