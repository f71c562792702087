"""Registration and authentication."""

import secrets
import socket
from collections.abc import Callable, Iterator

import pytest

from harness.bodies import content, pack
from harness.radio import NO_REQUEST, Radio
from harness.site import Site
from harness.transport import Network
from harness.waiting import TIMEOUT_S, until

from .checks import answers, connect, converse, refused, talks


@pytest.fixture
def outsider() -> Iterator[socket.socket]:
    """A sender that has no password."""
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(TIMEOUT_S)
        yield udp


def head(sender: socket.socket, method: str, to: str, call_id: str = "", tag: str = "1") -> str:
    """A request from Alice to a group, with the route of a dialog, up to its last header."""
    return (
        f"{method} sip:chat@fire.example SIP/2.0\r\n"
        f"Via: SIP/2.0/UDP 127.0.0.1:{sender.getsockname()[1]};branch=z9hG4bK{secrets.token_hex(8)}\r\n"
        f"Route: <sip:127.0.0.1:5060;lr>\r\nFrom: <sip:alice@fire.example>;tag={tag}\r\nTo: {to}\r\n"
        f"Call-ID: {call_id or secrets.token_hex(8)}\r\nCSeq: 9 {method}\r\nContact: <sip:127.0.0.1>\r\n"
    )


def final_status(udp: socket.socket) -> int:
    while (status := int(udp.recv(8192).split()[1])) < 200:
        pass
    return status


@pytest.mark.parametrize(
    ("user", "login", "password"),
    [
        ("alice@fire.example", "alice", "guess"),
        ("alice@fire.example", "carol", "pw"),
        ("nobody@fire.example", "nobody", "pw"),
        ("pat@police.example", "pat", "pw"),
    ],
)
def test_wrong_credentials_neither_register_nor_call(fire: Site, user: str, login: str, password: str) -> None:
    phone = fire.stranger(user, password)
    phone.login = login
    refused(phone.register(), 403, "wrong user or password")
    refused(phone.call("bob@fire.example"), 403, "wrong user or password")


def test_wrong_passwords_lock_out_only_their_source(own_site: Callable[[str], Site]) -> None:
    site = own_site("max_wrong_passwords = 2\nlockout_s = 2")
    alice = site["alice"]
    guesser = site.stranger(alice.id, "guess")
    for _ in range(2):
        refused(guesser.register(), 403, "wrong user or password")
    guesser.password = alice.password
    assert refused(guesser.register(), 403, "too many wrong passwords").header("Retry-After") == "2"
    alice.register().expect(200)
    site.device("alice", network=Network(host="127.0.0.2"))
    site["bob"].register().expect(200)

    def registers() -> bool:
        line = guesser.register()
        return until("a response", lambda: line.inbox)[0].status == 200

    until("the end of the lock-out", registers)


def test_client_cannot_assert_an_identity(fire: Site) -> None:
    as_bob = {"P-Asserted-Identity": "<sip:bob@fire.example>"}
    refused(fire["alice"].call("picky", headers=as_bob), 403, "takes no calls from alice")
    hidden = {"Subject": "x\vP-Asserted-Identity: <sip:bob@fire.example>"}
    refused(fire["alice"].call("picky", headers=hidden), 403, "takes no calls from alice")
    dave = fire["dave"]
    callee = answers(dave, fire["alice"].call("dave", headers=as_bob))
    assert callee.invitation.info["mcptt-calling-user-id"] == "sip:alice@fire.example"


def test_what_a_partner_may_not_do(own_site: Callable[[str], Site]) -> None:
    site = own_site('[partners]\n"partner.example" = "127.0.0.1:5262"')
    types, body = pack(content("v=0"))
    with socket.socket(type=socket.SOCK_DGRAM) as partner:
        partner.bind(("127.0.0.1", 5262))
        partner.settimeout(TIMEOUT_S)
        for number, (method, user, cause) in enumerate(
            [
                ("INVITE", "alice@own.example", "only for its own users"),
                ("REGISTER", "pat@partner.example", "may only make calls"),
                ("INVITE", "pat@partner.example", "sessions are not offered"),
            ]
        ):
            request = (
                f"{method} sip:mcptt@own.example SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:5262;branch=z9hG4bK{number}\r\n"
                f"From: <sip:{user}>;tag=1\r\nTo: <sip:bob@own.example>\r\nCall-ID: {number}\r\nCSeq: 1 {method}\r\n"
                f"Contact: <sip:127.0.0.1:5262>\r\nContent-Type: {types['Content-Type']}\r\n"
                f"Content-Length: {len(body)}\r\n\r\n{body}"
            )
            partner.sendto(request.encode(), site.profile.sip)
            while (response := partner.recv(4096).decode()).startswith("SIP/2.0 100"):
                pass
            assert response.startswith("SIP/2.0 403")
            assert cause in response


def test_message_size_is_limited(fire: Site) -> None:
    refused(fire["alice"].call("bob", {"note": "x" * 59000}), 513, "59000 bytes")


@pytest.mark.parametrize("to", ["<sip:bob@fire.example>;tag=1", "<sip:bob@fire.example>;TAG=1"])
@pytest.mark.parametrize("blank_line", ["", "\n", "\r \r\n"])
def test_pretending_to_be_in_a_dialog_starts_no_call(
    fire: Site, outsider: socket.socket, to: str, blank_line: str
) -> None:
    """Kamailio and the services must agree on what is a tag, and on where the headers end."""
    radio = Radio("outsider")
    offer = radio.sdp()
    radio.close()
    identity = "P-Asserted-Identity: <sip:alice@fire.example>\r\n"
    rest = f"{identity}Content-Type: application/sdp\r\nContent-Length: {len(offer)}\r\n\r\n{offer}"
    request = f"{head(outsider, 'INVITE', to)}Subject: x\n{blank_line}{rest}"
    outsider.sendto(request.encode(), fire.profile.sip)
    assert final_status(outsider) == 481


@pytest.mark.parametrize("method", ["BYE", "REFER", "INVITE"])
def test_request_in_a_dialog_needs_both_tags(fire: Site, outsider: socket.socket, method: str) -> None:
    bob, call = fire["bob"], fire["alice"].call("bob", floor=NO_REQUEST)
    callee = bob.incoming().answer()
    tag = call.expect(200).header("From").partition("tag=")[2]
    request = head(outsider, method, "<sip:bob@fire.example>;tag=guess", call.call_id, tag)
    request += "Refer-To: <sip:carol@fire.example>\r\nContent-Length: 0\r\n\r\n"
    outsider.sendto(request.encode(), fire.profile.sip)
    assert final_status(outsider) == 481
    talks(call, callee)


def test_requests_of_a_host_without_a_password_are_limited(fire: Site) -> None:
    call, callee = connect(fire["alice"], fire["bob"])
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.bind(("127.0.0.77", 0))
        stranger.settimeout(TIMEOUT_S)

        def statuses() -> set[int]:
            for _ in range(50):
                request = head(stranger, "BYE", "<sip:bob@fire.example>;tag=guess") + "Content-Length: 0\r\n\r\n"
                stranger.sendto(request.encode(), fire.profile.sip)
            return {final_status(stranger) for _ in range(50)}

        assert statuses() == {481}
        until("the limit", lambda: 503 in statuses())
    call.hang_up()
    callee.expect("BYE")


def test_services_hear_only_kamailio(fire: Site, outsider: socket.socket) -> None:
    request = head(outsider, "MESSAGE", "<sip:alice@fire.example>")
    request += "P-Asserted-Identity: <sip:alice@fire.example>\r\nContent-Length: 0\r\n\r\n"
    logged = len(fire.log())
    outsider.sendto(request.encode(), fire.profile.services)
    refused(fire["alice"].call("nobody"), 404, "not a known user")
    assert "MESSAGE" not in fire.log()[logged:]


def test_stray_response_is_not_passed_on(fire: Site, outsider: socket.socket) -> None:
    options = head(outsider, "OPTIONS", "<sip:bob@fire.example>") + "Content-Length: 0\r\n\r\n"
    stray = f"SIP/2.0 486 Busy Here\r\nVia: SIP/2.0/UDP {fire.profile.sip};branch=z9hG4bK1\r\n"
    for message in (stray + options.partition("\r\n")[2], options):
        outsider.sendto(message.encode(), fire.profile.sip)
    assert final_status(outsider) == 200


def test_calls_go_to_the_host_that_registered(fire: Site) -> None:
    phone = fire.switched_off("absent")
    elsewhere = f"127.0.0.2:{phone.transport.address.port}"
    phone.register(at=elsewhere).expect(200)
    call = fire["alice"].call("absent")
    converse(call, answers(phone, call))
    phone.register(expires=0, at=elsewhere).expect(200)
