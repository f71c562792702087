"""Registration and authentication."""

import socket
from collections.abc import Callable

import pytest

from stage.phone import content
from stage.site import Site
from stage.waiting import PATIENCE_S

from .checks import answers, refused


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


def test_client_cannot_assert_an_identity(fire: Site) -> None:
    as_bob = {"P-Asserted-Identity": "<sip:bob@fire.example>"}
    refused(fire["alice"].call("picky", headers=as_bob), 403, "takes no calls from alice")
    hidden = {"Subject": "x\vP-Asserted-Identity: <sip:bob@fire.example>"}
    refused(fire["alice"].call("picky", headers=hidden), 403, "takes no calls from alice")
    dave = fire["dave"]
    callee = answers(dave, fire["alice"].call("dave", headers=as_bob))
    assert callee.invitation.header("P-Asserted-Identity") == "<sip:alice@fire.example>"


def test_what_a_partner_may_not_do(own_site: Callable[[str], Site]) -> None:
    site = own_site('[partners]\n"partner.example" = "127.0.0.1:5262"')
    types, body = content("v=0", {"session-type": "pre-established"})
    with socket.socket(type=socket.SOCK_DGRAM) as partner:
        partner.bind(("127.0.0.1", 5262))
        partner.settimeout(PATIENCE_S)
        for number, (method, user, cause) in enumerate(
            [
                ("INVITE", "alice@own.example", "only for its own users"),
                ("REGISTER", "pat@partner.example", "may only make calls"),
                ("INVITE", "pat@partner.example", "sessions are not offered"),
            ]
        ):
            request = (
                f"{method} sip:bob@own.example SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:5262;branch=z9hG4bK{number}\r\n"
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
    refused(fire["alice"].call("bob", {"note": "x" * 7000}), 513, "7000 bytes")
