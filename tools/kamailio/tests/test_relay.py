"""What Kamailio tells the services, and where it sends their messages. Plain sockets stand in for both sides."""

import re
import secrets
import socket
import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import pytest

from controller.edge import launch
from controller.rules import profile_file
from controller.rules.profile import Address
from harness.sip import Headers, Sip, credentials
from harness.waiting import TIMEOUT_S, until

EDGE, SERVICES, PARTNER = (Address("127.0.0.1", port) for port in (5560, 5570, 5580))
PROFILE = f"""
users.alice.password = "pw"
partners."police.example" = "{PARTNER}"
system = {{ domain = "edge.example", sip = "{EDGE}", services = "{SERVICES}" }}
"""
ALICE, SERVICE = "<sip:alice@edge.example>", "<sip:psi@edge.example>"
FORGED: Headers = {
    "x-flow": ["sip:127.0.0.9:1;transport=udp"] * 2,
    "X-Nat ": "127.0.0.9",
    "P-Asserted-Identity\t": "<sip:bob@edge.example>",
}


class Peer:
    def __init__(self, udp: socket.socket) -> None:
        self.udp = udp
        self.address = Address(*udp.getsockname())
        self.flow = f"sip:{self.address};transport=udp"

    def request(self, method: str, uri: str, headers: Headers, body: str = "", via: str = "") -> None:
        usual = {
            "Via": f"SIP/2.0/UDP {via or self.address};branch=z9hG4bK{secrets.token_hex(8)}",
            "From": f"{ALICE};tag=1",
            "To": ALICE if method == "REGISTER" else SERVICE,
            "Call-ID": secrets.token_hex(8),
            "CSeq": f"1 {method}",
            "Contact": f"<sip:alice@{self.address}>",
            "Content-Type": "application/sdp" if body else None,
        }
        self.udp.sendto(Sip.build(f"{method} {uri} SIP/2.0", {**usual, **headers}, body).text.encode(), EDGE)

    def log_in(self, method: str, headers: Headers, body: str = "", via: str = "", at: "Peer | None" = None) -> None:
        """Sends a request and answers its challenge, which is expected `at` another socket if one is given."""
        self.request(method, "sip:psi@edge.example", headers, body, via)
        answer = credentials((at or self).receive(), "sip:psi@edge.example", "alice@edge.example", "pw")
        self.request(method, "sip:psi@edge.example", {**headers, **answer}, body, via)

    def respond(self, request: Sip, status: int = 200, headers: Headers | None = None, body: str = "") -> Sip:
        head = {name: request.headers(name) for name in ("Via", "Record-Route", "From", "Call-ID", "CSeq")}
        head["To"] = [f"<{request.address('To')}>;tag=2"]
        self.udp.sendto(Sip.build(f"SIP/2.0 {status} -", {**head, **(headers or {})}, body).text.encode(), EDGE)
        return request

    def receive(self) -> Sip:
        while (message := Sip(self.udp.recv(65536).decode())).status == 100:
            pass
        return message

    def serve(self) -> Sip:
        return self.respond(self.receive())


Peers = Callable[[Address], Peer]
ANY_PORT = Address("127.0.0.1", 0)


@pytest.fixture(scope="module")
def kamailio(tmp_path_factory: pytest.TempPathFactory) -> Iterator[None]:
    profile, directory = profile_file.parse(PROFILE.encode()), tmp_path_factory.mktemp("edge")
    command = ["setpriv", "--pdeathsig", "TERM", *launch.command(profile, directory)]
    log = directory / "log"
    with log.open("w") as output:
        process = subprocess.Popen(command, env=launch.environment(profile, directory), stderr=output)
    try:
        until("Kamailio", lambda: launch.answers_sip(profile))
        yield
    finally:
        process.terminate()
        process.wait()
        print(log.read_text())
    assert "Traceback" not in log.read_text()


@pytest.fixture
def peers(kamailio: None) -> Iterator[Peers]:
    with ExitStack() as cleanup:

        def bind(address: Address) -> Peer:
            udp = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            udp.bind(address)
            udp.settimeout(TIMEOUT_S)
            return Peer(udp)

        yield bind


@pytest.fixture
def services(peers: Peers) -> Peer:
    return peers(SERVICES)


@pytest.fixture
def client(peers: Peers) -> Peer:
    return peers(ANY_PORT)


def asserted(message: Sip) -> list[list[str]]:
    return [message.headers(name) for name in ("P-Asserted-Identity", "X-Flow", "X-Nat")]


@pytest.mark.parametrize("method", ["REGISTER", "PUBLISH", "SUBSCRIBE", "INVITE"])
def test_services_are_told_who_has_sent_and_from_where(services: Peer, client: Peer, method: str) -> None:
    client.log_in(method, {**FORGED, "Expires": "4294967295"})
    request = services.serve()
    assert asserted(request) == [[ALICE], [client.flow], []]
    assert "Authorization" not in request.text
    assert bool(request.header("Record-Route")) == (method in ("SUBSCRIBE", "INVITE"))
    if method == "REGISTER":
        assert request.header("Contact") == f"<sip:alice@{client.address}>"
    assert client.receive().status == 200


def test_nothing_is_asserted_within_a_dialog(services: Peer, client: Peer) -> None:
    client.request("INFO", "sip:1@edge.example", {**FORGED, "To": f"{SERVICE};tag=2"})
    assert asserted(services.serve()) == [[], [], []]


def test_prack_outside_a_dialog_gets_no_identity(client: Peer) -> None:
    client.request("PRACK", "sip:psi@edge.example", {})
    assert client.receive().status == 481


def test_user_registers_only_itself(client: Peer) -> None:
    client.request("REGISTER", "sip:edge.example", {"To": "<sip:bob@edge.example>"})
    assert "only itself" in client.receive().header("Warning")


def test_partner_has_no_flow_but_may_name_its_users_nat(services: Peer, peers: Peers) -> None:
    headers = {**FORGED, "From": "<sip:pat@police.example>;tag=1"}
    peers(PARTNER).request("INVITE", "sip:alice@edge.example", headers, "v=0\r\nc=IN IP4 10.0.0.1\r\n")
    assert asserted(services.serve()) == [["<sip:pat@police.example>"], [], ["127.0.0.9"]]


def test_client_without_rport_is_reached_at_the_port_of_its_via(services: Peer, client: Peer, peers: Peers) -> None:
    listening = peers(ANY_PORT)
    client.log_in("REGISTER", {"Contact": "*", "Expires": "0"}, via=str(listening.address), at=listening)
    assert services.serve().header("X-Flow") == listening.flow
    client.log_in("REGISTER", {"Contact": None}, via=f"{listening.address};rport")
    assert services.serve().header("X-Flow") == client.flow


@pytest.mark.parametrize(
    ("via", "contact", "sdp", "nat"),
    [
        ("192.168.1.9", "127.0.0.1", "127.0.0.1", True),
        ("", "192.168.1.9:5060", "127.0.0.1", True),
        ("", "127.0.0.1", "100.64.0.9", True),
        ("", "127.0.0.1", "172.31.0.9", True),
        ("", "radio.example", "172.32.0.9", False),
    ],
)
def test_nat_is_recognised(services: Peer, client: Peer, via: str, contact: str, sdp: str, nat: bool) -> None:
    headers, body = {"Contact": f"<sip:alice@{contact}>"}, f"v=0\r\nc=IN IP4 {sdp}\r\n"
    client.log_in("INVITE", headers, body, via)
    assert asserted(services.serve()) == [[ALICE], [client.flow], ["127.0.0.1"] * nat]
    assert client.receive().status == 200
    if not via:
        services.request("INVITE", "sip:alice@192.168.1.9", {"X-Flow": client.flow})
        client.respond(client.receive(), 200, {**FORGED, **headers}, body)
        assert asserted(services.receive()) == [[], [], ["127.0.0.1"] * nat]


@pytest.mark.parametrize("contact", ["<sip:alice@{0};alias={1}~{2}~1>;audio", "sip:alice@{0};audio"])
@pytest.mark.parametrize("client_calls", [True, False])
def test_client_cannot_aim_a_dialog_elsewhere(
    services: Peer, client: Peer, peers: Peers, contact: str, client_calls: bool
) -> None:
    other = peers(Address("127.0.0.2", 0)).address
    headers = {"Contact": contact.format(other, *other)}
    if client_calls:
        client.log_in("INVITE", headers)
        learned = services.serve()
        assert client.receive().status == 200
    else:
        services.request("INVITE", f"sip:alice@{other}", {"X-Flow": client.flow})
        assert asserted(client.respond(client.receive(), 200, headers)) == [[], [], []]
        learned = services.receive()
    route = [*learned.values("Record-Route"), f"<sip:{other};lr>"]
    services.request("BYE", learned.address("Contact"), {"To": f"{ALICE};tag=2", "Route": route})
    bye = client.serve()
    assert bye.uri == re.sub("^<|>?;audio", "", headers["Contact"])
    assert services.receive().status == 200

    services.request("BYE", bye.uri, {"To": f"{ALICE};tag=2", "Route": route})
    assert services.receive().status == 480


def test_request_without_a_flow_goes_only_to_a_partner(services: Peer, client: Peer, peers: Peers) -> None:
    partner = peers(PARTNER)
    services.request("MESSAGE", "sip:pat@police.example", {})
    partner.respond(partner.receive(), 200, {"P-Asserted-Identity": "<sip:pam@police.example>"})
    assert asserted(services.receive()) == [["<sip:pam@police.example>"], [], []]
    services.request("MESSAGE", f"sip:alice@{client.address}", {})
    assert services.receive().status == 480


def test_no_connection_is_opened_to_a_client(services: Peer) -> None:
    with socket.create_server(ANY_PORT) as listener:
        flow = f"sip:{Address(*listener.getsockname())};transport=tcp"
        services.request("MESSAGE", flow, {"X-Flow": flow})
        assert "connection is closed" in services.receive().header("Warning")
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_bytes_that_are_not_utf_8_are_no_error(client: Peer) -> None:
    request = (
        f"MESSAGE sip:psi@edge.example SIP/2.0\r\nVia: SIP/2.0/UDP {client.address};branch=z9hG4bK1;x=\xff\r\n"
        f"From: <sip:\xff@edge.example>;tag=1\r\nTo: {SERVICE}\r\nCall-ID: 1\r\nCSeq: 1 MESSAGE\r\n"
        "Contact: <sip:\xff@127.0.0.1>\r\nContent-Length: 0\r\n\r\n"
    )
    client.udp.sendto(request.encode("latin-1"), EDGE)
    assert client.udp.recv(4096).startswith(b"SIP/2.0 407")


def test_nonce_for_another_uri_is_called_stale(client: Peer) -> None:
    client.request("MESSAGE", "sip:psi@edge.example", {})
    first = client.receive()
    client.request("MESSAGE", "sip:bob@edge.example", credentials(first, "sip:bob@edge.example", "alice", "pw"))
    assert "stale" not in first.header("Proxy-Authenticate")
    assert "stale=true" in client.receive().header("Proxy-Authenticate")
