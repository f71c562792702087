"""Retransmissions between Kamailio and the services. A plain socket stands in for Kamailio."""

import socket
from collections.abc import Iterator

import pytest

from controller import loop
from controller.rules import profile_file
from controller.sip.invite import InviteDialog
from controller.sip.message import Message
from controller.sip.stack import Destination, Stack
from controller.sip.transaction import Transaction
from harness.sip import Sip
from harness.waiting import until

PROFILE = profile_file.parse(b'system = { domain = "a.example", sip = "127.0.0.1:4960", services = "127.0.0.1:4970" }')
SERVED: list[Transaction] = []


@pytest.fixture(scope="module")
def stack() -> Stack:
    def serve(transaction: Transaction) -> None:
        SERVED.append(transaction)
        transaction.reply(486)

    return Stack(PROFILE, serve)


@pytest.fixture
def edge(stack: Stack) -> Iterator[socket.socket]:
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(PROFILE.sip)
        udp.connect(PROFILE.services)
        udp.setblocking(False)
        yield udp


def receive(edge: socket.socket, kind: str) -> Sip:
    def found() -> Sip | None:
        loop.run(0.001)
        try:
            message = Sip(edge.recv(65536).decode())
        except BlockingIOError:
            return None
        return message if message.kind == kind else None

    return until(kind, found)


@pytest.mark.parametrize("method", ["MESSAGE", "INVITE"])
def test_repeated_request_is_served_once(edge: socket.socket, method: str) -> None:
    def send(kind: str) -> None:
        headers = {"Via": f"SIP/2.0/UDP a;branch={method}", "From": "<sip:a@b>;tag=1", "To": "<sip:c@d>"}
        edge.send(Sip.build(f"{kind} sip:c@d SIP/2.0", headers | {"Call-ID": "1", "CSeq": f"1 {kind}"}).text.encode())

    SERVED.clear()
    send(method)
    first = receive(edge, "486")
    send("ACK")
    send(method)
    assert receive(edge, "486") == first
    assert len(SERVED) == 1


@pytest.mark.parametrize("status", [200, 486])
def test_repeated_response_gets_the_ack_again(stack: Stack, edge: socket.socket, status: int) -> None:
    dialog = InviteDialog(stack)
    dialog.on_response = lambda _: dialog.acknowledge() if dialog.established else None
    dialog.invite("a@b", Destination("c@d", "sip:c@d"), Message())
    invite = receive(edge, "INVITE")
    headers = {name: invite.header(name) for name in ("Via", "From", "Call-ID", "CSeq")} | {"To": "<sip:c@d>;tag=2"}
    acks = []
    for _ in range(2):
        edge.send(Sip.build(f"SIP/2.0 {status} -", headers).text.encode())
        acks.append(receive(edge, "ACK"))
    assert acks[0] == acks[1]
    dialog.close()
