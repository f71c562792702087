"""Service authorisation. OpenSSL signs the tokens, so that the library that verifies them is not its own judge."""

import base64
import hmac
import json
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from controller.rules import profile_file
from controller.rules.toml_table import ConfigError
from harness.bodies import content
from harness.line import Line
from harness.phone import Phone
from harness.site import Site

from .checks import answers, converse, joins, one_test, refused

PROFILE = """
system = { domain = "id.example", sip = "127.0.0.1:5760", services = "127.0.0.1:5770", node = "127.0.0.1:9080" }
tokens = { key_file = "signer.pub", issuer = "https://id.example", audience = "mcptt" }
devices.radio.password = "pw"
users = { alice = { password = "pw" }, bob = { password = "pw" }, carol = {}, dave = {} }
groups.chat = { kind = "chat", members = { alice = 1, carol = 1 } }
"""
SETTINGS = (
    '<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="1">'
    "<am-settings><answer-mode>{}</answer-mode></am-settings></entity></poc-settings>"
)


def openssl(*arguments: object, given: bytes = b"") -> bytes:
    return subprocess.run(["openssl", *map(str, arguments)], input=given, capture_output=True, check=True).stdout


def encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


@pytest.fixture(scope="module")
def keys(tmp_path_factory: pytest.TempPathFactory) -> Path:
    directory = tmp_path_factory.mktemp("tokens")
    for name in ("signer", "other"):
        openssl("genrsa", "-out", directory / name, 2048)
        openssl("rsa", "-in", directory / name, "-pubout", "-out", directory / f"{name}.pub")
    return directory


def token(keys: Path, user: str, signer: str = "signer", algorithm: str = "RS256", **changed: Any) -> str:
    claims = {"iss": "https://id.example", "aud": "mcptt", "exp": int(time.time()) + 600}
    claims |= {"mcptt_id": f"sip:{user}@id.example"} | changed
    parts = [{"alg": algorithm}, {name: value for name, value in claims.items() if value is not None}]
    text = ".".join(encoded(json.dumps(part).encode()) for part in parts)
    signatures = {
        "RS256": openssl("dgst", "-sha256", "-sign", keys / signer, given=text.encode()),
        "HS256": hmac.digest((keys / "signer.pub").read_bytes(), text.encode(), "sha256"),
        "none": b"",
    }
    return f"{text}.{encoded(signatures[algorithm])}"


@pytest.fixture(scope="module")
def running(keys: Path) -> Iterator[Site]:
    (keys / "profile.toml").write_text(PROFILE)
    with Site(keys / "profile.toml", keys, "32400-32499") as site:
        yield site


@pytest.fixture
def site(running: Site) -> Iterator[Site]:
    yield from one_test([running])


def radio(site: Site, user: str) -> Phone:
    """The shared radio, in that user's hands."""
    return site.stranger(f"{user}@id.example", "pw", sip_id="radio@id.example")


def registers(phone: Phone, access_token: str) -> Line:
    return phone.register(parts=content(None, {"mcptt-access-token": access_token, "mcptt-client-id": phone.client_id}))


def publishes(phone: Phone, access_token: str = "", mode: str = "manual", expires: int = 2**32 - 1) -> Line:
    info = {"mcptt-client-id": phone.client_id} | ({"mcptt-access-token": access_token} if access_token else {})
    parts = content(None, info) | {"application/poc-settings+xml": SETTINGS.format(mode)}
    return phone.request("PUBLISH", phone.profile.psi, {"Event": "poc-settings", "Expires": str(expires)}, parts)


def test_token_in_register_names_the_user_of_a_shared_radio(site: Site, keys: Path) -> None:
    carol = radio(site, "carol")
    registers(carol, token(keys, "carol")).expect(200)
    carol.register().expect(200)
    call = site["alice"].call("carol")
    converse(call, answers(carol, call))


def test_radio_serves_nobody_until_a_token_is_published(site: Site, keys: Path) -> None:
    carol, alice = radio(site, "carol"), site["alice"]
    refused(publishes(carol, token(keys, "carol")), 404, "must register", 141)
    carol.register().expect(200)
    refused(carol.call("alice"), 404, "no user is logged on", 141)
    refused(publishes(carol), 403, "token is needed", 101)

    accepted = publishes(carol, token(keys, "carol")).expect(200)
    assert accepted.header("SIP-ETag")
    assert accepted.header("Expires") == "2147483"
    call = carol.call("alice")
    callee = answers(alice, call)
    assert callee.invitation.info["mcptt-calling-user-id"] == "sip:carol@id.example"
    converse(call, callee)


@pytest.mark.parametrize(
    ("flaw", "cause"),
    [
        ({"signer": "other"}, "not signed by"),
        ({"algorithm": "none"}, "alg value is not allowed"),
        ({"algorithm": "HS256"}, "alg value is not allowed"),
        ({"exp": 1}, "expired"),
        ({"exp": None}, "missing the 'exp'"),
        ({"nbf": 2**33}, "not yet valid"),
        ({"iss": "https://elsewhere.example"}, "Invalid issuer"),
        ({"aud": "mail"}, "Audience"),
        ({"mcptt_id": None}, "missing the 'mcptt_id'"),
        ({"mcptt_id": "sip:nobody@id.example"}, "not a user"),
        ({"mcptt_id": "sip:x@evil.example,sip:alice@id.example"}, "not a user"),
        ({"mcptt_id": ["sip:alice@id.example"]}, "not a user"),
    ],
)
def test_bad_token_changes_nothing(site: Site, keys: Path, flaw: dict[str, Any], cause: str) -> None:
    bob, bad = site["bob"], token(keys, "carol", **flaw)
    refused(registers(bob, bad), 403, cause, 101)
    refused(publishes(bob, bad), 403, cause, 101)
    alice = site["alice"]
    assert answers(alice, bob.call("alice")).invitation.info["mcptt-calling-user-id"] == "sip:bob@id.example"


def test_text_that_is_no_token(site: Site) -> None:
    refused(publishes(site["bob"], "a.b.\u00e9"), 403, "not valid", 101)


def test_token_that_has_expired_since_still_refreshes(site: Site, keys: Path) -> None:
    (keys / "kept.pub").write_bytes((keys / "signer.pub").read_bytes())
    carol, first = radio(site, "carol"), token(keys, "carol")
    registers(carol, first).expect(200)
    # A change of the key makes the token as invalid as time would.
    (keys / "signer.pub").write_bytes((keys / "other.pub").read_bytes())
    try:
        publishes(carol, first).expect(200)
        refused(publishes(site["bob"], first), 403, "not signed by", 101)
        publishes(site["bob"], token(keys, "dave", signer="other")).expect(200)
    finally:
        (keys / "kept.pub").replace(keys / "signer.pub")


@pytest.mark.parametrize("registers_anew", [False, True])
def test_next_user_of_a_radio_does_not_get_the_calls_of_the_last(site: Site, keys: Path, registers_anew: bool) -> None:
    shared = radio(site, "carol")
    registers(shared, token(keys, "carol")).expect(200)
    chat = joins(shared, "chat")
    if registers_anew:
        shared.register(expires=0).expect(200)
        shared.register().expect(200)
    publishes(shared, token(keys, "dave")).expect(200)
    chat.expect("BYE")
    refused(site["alice"].call("carol"), 480, "cannot be reached")
    refused(shared.call("chat"), 403, "dave@id.example is not a member", 116)


def test_owner_of_a_device_does_not_get_the_calls_of_its_borrower(site: Site, keys: Path) -> None:
    bob = site["bob"]
    publishes(bob, token(keys, "carol")).expect(200)
    chat = joins(bob, "chat")
    bob.plain = True
    bob.register().expect(200)
    chat.expect("BYE")


def test_user_stays_logged_off_through_a_refresh_of_the_registration(site: Site) -> None:
    bob = site["bob"]
    publishes(bob, expires=0).expect(200)
    bob.register().expect(200)
    refused(site["alice"].call("bob"), 480, "cannot be reached")
    refused(bob.call("alice"), 404, "no user is logged on", 141)
    publishes(bob).expect(200)
    answers(bob, site["alice"].call("bob"))


@pytest.mark.parametrize(("mode", "header"), [("automatic", "Auto"), ("manual", "Manual")])
def test_published_answer_mode_is_used(site: Site, mode: str, header: str) -> None:
    bob = site["bob"]
    publishes(bob, mode=mode).expect(200)
    call = site["alice"].call("bob", headers={"Answer-Mode": None})
    assert answers(bob, call).invitation.header("Answer-Mode") == header


def test_refresh_without_a_body_needs_the_entity_tag(site: Site) -> None:
    bob = site["bob"]
    tag = publishes(bob).expect(200).header("SIP-ETag")
    for given, status in ((tag, 200), (tag, 412)):
        bob.request("PUBLISH", bob.profile.psi, {"Event": "poc-settings", "SIP-If-Match": given}).expect(status)
    refused(bob.request("PUBLISH", bob.profile.psi, {"Event": "weather"}), 489, "not served")


def test_password_alone_is_not_enough_if_tokens_are_required(keys: Path) -> None:
    for required, user in (("false", "alice@id.example"), ("true", "")):
        text = PROFILE.replace("audience =", f"required = {required}, audience =")
        assert profile_file.parse(text.encode(), keys).user_without_token("alice@id.example") == user


def test_keys_as_a_certificate_or_a_key_set(keys: Path) -> None:
    openssl("req", "-x509", "-key", keys / "signer", "-subj", "/CN=id.example", "-out", keys / "certificate")
    moduli = [openssl("rsa", "-in", keys / name, "-noout", "-modulus")[8:].decode() for name in ("other", "signer")]
    key_set = [{"kty": "RSA", "e": "AQAB", "n": encoded(bytes.fromhex(modulus))} for modulus in moduli]
    (keys / "set").write_text(json.dumps({"keys": key_set}))
    for name in ("certificate", "set"):
        server = profile_file.parse(PROFILE.replace("signer.pub", name).encode(), keys).identity_server
        assert server
        assert server.mcptt_id(token(keys, "carol")) == "sip:carol@id.example"


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ("signer.pub", "signer", "line 3: tokens.key_file must hold a JSON Web Key Set"),
        ("tokens =", "# tokens =", r"line 4: devices.radio needs \[tokens\]"),
        ("devices.radio", "devices.alice", "line 4: devices.alice is already the name of a user"),
    ],
)
def test_mistake_in_the_profile(keys: Path, old: str, new: str, error: str) -> None:
    with pytest.raises(ConfigError, match=error):
        profile_file.parse(PROFILE.replace(old, new).encode(), keys)
