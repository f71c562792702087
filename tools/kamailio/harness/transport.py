"""A device's socket. Everything that it sends goes to its outbound proxy."""

import selectors
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from controller.rules.profile import Address

from . import waiting
from .sip import Sip

SIP_PORT = 5060


@dataclass(frozen=True)
class Network:
    """How a device reaches the system."""

    protocol: Literal["udp", "tcp", "tls"] = "udp"
    proxy: Address | None = None
    """The default is the system's SIP address."""
    tls: ssl.SSLContext | None = None
    """For TLS, a context that trusts the proxy's certificate."""
    server_name: str | None = None
    """The name that the certificate must have. The default is the proxy's host."""
    host: str = "127.0.0.1"
    private_host: str | None = None
    """What the device writes in Via, Contact and SDP if it is behind a NAT."""


class Transport:
    """Over TCP and TLS it does not listen, so the device can be reached only on the connection that it has made."""

    def __init__(self, network: Network, proxy: Address, deliver: Callable[[Sip], None]) -> None:
        self.protocol = network.protocol
        self.closed = False
        """Whether either side has closed the socket. The device then sends and receives nothing."""
        self._proxy = network.proxy or proxy
        self._deliver = deliver
        self._unread = b""
        if self.protocol == "udp":
            self._socket = socket.socket(type=socket.SOCK_DGRAM)
            self._socket.bind((network.host, 0))
        else:
            self._socket = socket.create_connection(self._proxy, waiting.TIMEOUT_S, (network.host, 0))
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self.protocol == "tls":
            context = network.tls or ssl.create_default_context()
            self._socket = context.wrap_socket(self._socket, server_hostname=network.server_name or self._proxy.host)
        self.address = Address(*self._socket.getsockname())
        self.advertised = Address(network.private_host, SIP_PORT) if network.private_host else self.address
        waiting.selector.register(self._socket, selectors.EVENT_READ, self._read)

    def send(self, data: bytes) -> None:
        if self.closed:
            return
        self._socket.settimeout(waiting.TIMEOUT_S)
        if self.protocol == "udp":
            self._socket.sendto(data, self._proxy)
        else:
            self._socket.sendall(data)

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            waiting.selector.unregister(self._socket)
            self._socket.close()

    def _read(self) -> None:
        with suppress(BlockingIOError, ssl.SSLWantReadError):
            while not self.closed:
                self._socket.setblocking(False)
                try:
                    data = self._socket.recv(65536)
                except ConnectionResetError:
                    data = b""
                if self.protocol == "udp":
                    if data.strip(b"\0\r\n"):  # Anything else is a keep-alive.
                        self._deliver(Sip(data.decode(), received=True))
                elif data:
                    self._read_stream(data)
                else:
                    self.close()

    def _read_stream(self, data: bytes) -> None:
        self._unread += data
        while b"\r\n\r\n" in (unread := self._unread.lstrip(b"\r\n")):
            head = unread.partition(b"\r\n\r\n")[0]
            end = len(head) + 4 + int(Sip(head.decode()).header("Content-Length"))
            if len(unread) < end:
                return
            self._unread = unread[end:]
            self._deliver(Sip(unread[:end].decode(), received=True))
