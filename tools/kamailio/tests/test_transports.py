"""SIP over UDP, TCP and TLS, from clients behind a real NAT, to a system that is not on loopback."""

import socket
import ssl
import time
from collections.abc import Callable, Iterator
from typing import Any

import pytest

from harness.line import Line
from harness.phone import Phone
from harness.sip import Sip
from harness.site import Site
from harness.transport import Network
from harness.waiting import TIMEOUT_S, until

from .certificates import self_signed
from .checks import connect, nothing_left, refused, talks
from .nat import PRIVATE, PUBLIC, SERVER, inside, private_network

PROFILE = f"""
[users]
alice = {{ password = "pw" }}
bob = {{ password = "pw" }}

[system]
domain = "nat.example"
sip = "{SERVER}:5660"
services = "127.0.0.1:5670"
node = "127.0.0.1:8980"
tls_cert_file = "sip.crt"
tls_key_file = "sip.key"
nat_keepalive_s = 10
"""
Device = Callable[[str, Any], Phone]
"""Registers a device of a user, with a transport protocol."""


@pytest.fixture(scope="module")
def private() -> Iterator[int]:
    with private_network() as process_id:
        yield process_id


@pytest.fixture(scope="module")
def running(private: int, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    directory = tmp_path_factory.mktemp("nat")
    self_signed(directory / "sip", f"IP:{SERVER}")
    (directory / "profile.toml").write_text(PROFILE)
    with Site(directory / "profile.toml", directory, "32200-32299") as site:
        yield site


@pytest.fixture
def site(running: Site) -> Iterator[Site]:
    start = len(running.log())
    yield running
    print(running.log()[start:])
    running.forget_lines()
    nothing_left(running)
    assert "Traceback" not in running.log()[start:]


def network(site: Site, protocol: Any, host: str) -> Network:
    assert site.profile.tls
    trust = ssl.create_default_context(cafile=site.profile.tls.cert_file)
    return Network(protocol, site.profile.tls.address if protocol == "tls" else None, trust, host=host)


@pytest.fixture
def behind_nat(site: Site, private: int) -> Iterator[Device]:
    """The whole test runs in the private network, since a handset opens its media sockets when it needs them."""
    with inside(private):
        yield lambda name, protocol: site.device(name, network=network(site, protocol, PRIVATE))


def open_nat(*lines: Line) -> None:
    for line in lines:
        line.radio.keep_alive()


@pytest.mark.parametrize(("calling", "called"), [("udp", "udp"), ("tcp", "tls"), ("tls", "udp"), ("udp", "tcp")])
def test_call_between_clients_behind_nat(behind_nat: Device, calling: str, called: str) -> None:
    alice, bob = behind_nat("alice", calling), behind_nat("bob", called)
    for hangs_up in (0, 1):
        lines = connect(alice, bob)
        open_nat(*lines)
        talks(*lines)
        lines[1].reinvite()
        lines[1].expect(200)
        talks(*reversed(lines))
        lines[hangs_up].hang_up()
        lines[1 - hangs_up].expect("BYE")


def test_only_a_udp_client_behind_nat_gets_keep_alives(site: Site, private: int) -> None:
    arrived: list[tuple[Phone, Sip]] = []
    site.on_message = lambda phone, message: arrived.append((phone, message))
    site.device("bob", network=network(site, "udp", SERVER))
    with inside(private):
        site.device("bob", network=network(site, "tcp", PRIVATE))
        alice = site.device("alice", network=network(site, "udp", PRIVATE))

    def pings() -> list[tuple[Phone, bool]]:
        return [(phone, PUBLIC in message.uri) for phone, message in arrived if message.kind == "OPTIONS"]

    # Each endpoint has its own second within the interval, so any other would have had its turn by then.
    whole_interval = time.monotonic() + site.profile.nat_keepalive_s + 1
    until("the keep-alives", lambda: time.monotonic() > whole_interval and pings(), 2 * TIMEOUT_S)
    assert set(pings()) == {(alice, True)}


@pytest.mark.parametrize("protocol", ["udp", "tcp", "tls"])
def test_message_may_be_larger_than_a_packet(behind_nat: Device, protocol: str) -> None:
    alice, bob = behind_nat("alice", protocol), behind_nat("bob", protocol)
    refused(alice.call("bob", headers={"Subject": "x" * 59000}), 513, "59000 bytes")
    call = alice.call("bob", headers={"Subject": "x" * 55000})
    callee = bob.incoming().answer()
    call.expect(200)
    call.hang_up()
    callee.expect("BYE")


def test_client_whose_connection_is_closed_is_unreachable_until_it_registers(behind_nat: Device) -> None:
    alice = behind_nat("alice", "udp")
    behind_nat("bob", "tcp").close()
    alice.call("bob").expect(480)
    caller, callee = connect(alice, behind_nat("bob", "tcp"))
    caller.hang_up()
    callee.expect("BYE")


def test_connection_answers_a_ping(site: Site) -> None:
    with socket.create_connection(site.profile.sip, TIMEOUT_S) as connection:
        connection.sendall(b"\r\n\r\n")
        assert connection.recv(10) == b"\r\n"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_old_tls_is_refused(site: Site) -> None:
    old = network(site, "tls", SERVER)
    assert old.tls
    old.tls.set_ciphers("ALL:@SECLEVEL=0")
    old.tls.minimum_version = old.tls.maximum_version = ssl.TLSVersion.TLSv1_1
    with pytest.raises(ssl.SSLError, match="ALERT_PROTOCOL_VERSION"):
        site.device("alice", network=old)


def test_tcp_can_be_turned_off(own_site: Callable[[str], Site]) -> None:
    site = own_site("tcp = false")
    site["alice"]
    with pytest.raises(ConnectionRefusedError):
        site.device("alice", network=Network("tcp"))
