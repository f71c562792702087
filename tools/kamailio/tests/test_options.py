"""Each setting of the profile that is carried out by the node, judged at the handsets."""

import json
import logging
from collections.abc import Iterator

import pytest

from controller import logs
from controller.rules import profile_file
from controller.rules.toml_table import ConfigError
from harness.bodies import SDP, write_info
from harness.line import Line
from harness.phone import Phone
from harness.radio import DURATION, GRANTED_PARTY, LOCATION, NO_REQUEST
from harness.site import Site
from harness.srtcp import Srtcp
from harness.waiting import until

from . import checks
from .checks import answers, connect, is_heard, joins, one_test, opens_session, stops, talks

KEY = {"key": "000102030405060708090a0b0c0d0e0f", "salt": "a0a1a2a3a4a5a6a7a8a9aaab", "mki": "20000001"}
PROFILE = f"""
[system]
domain = "options.example"
sip = "127.0.0.1:5860"
services = "127.0.0.1:5870"
node = "127.0.0.1:9180"
record_dir = "recordings"
timers_ms = {{ t2 = 20000, t3 = 0 }}

[users]
alice = {{ password = "pw", shares_location = true }}
bob = {{ password = "pw" }}
chief = {{ password = "pw", preemptive = true }}
early = {{ password = "pw", legacy = true, hears = "overriding" }}
hidden = {{ password = "pw", privacy = true }}
keyed = {{ password = "pw", floor_key = {{ key = "{KEY["key"]}", salt = "{KEY["salt"]}", mki = "{KEY["mki"]}" }} }}

[groups.plain]
kind = "chat"
members = {{ alice = 1, bob = 1, chief = 1, early = 1, hidden = 1, keyed = 1 }}
dispatchers = ["bob"]

[groups.dual]
kind = "chat"
floor_mode = "dual"
members = {{ alice = 1, bob = 1, early = 1 }}
preemptive = ["bob"]

[groups]
mixed = {{ kind = "chat", floor_mode = "multi_talker", mix = true, members = {{ alice = 1, bob = 1, chief = 1 }} }}
taped = {{ kind = "chat", record = true, members = {{ alice = 1, bob = 1 }} }}
terse = {{ kind = "chat", queue_depth = 0, timers_ms.t2 = 1000, members = {{ alice = 1, bob = 1 }} }}
warned = {{ hang_s = 9, timers_ms = {{ t2_warning = 19900, t4_warning = 8900 }}, members = {{ alice = 1, bob = 1 }} }}
quick = {{ buffer_ms = 2000, members = {{ alice = 1, bob = 1 }} }}
secret = {{ end_to_end = true, members = {{ alice = 1, bob = 1 }} }}
crew = {{ members = {{ alice = 1, keyed = 1 }} }}
"""
PLACE = bytes([6, 1, 2, 3, 4, 5, 6])
MIKEY = "a=key-mgmt:mikey AQIDBAU=\r\n"


@pytest.fixture(scope="module")
def running(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    directory = tmp_path_factory.mktemp("options")
    (directory / "profile.toml").write_text(PROFILE)
    with Site(directory / "profile.toml", directory, "32500-32699") as site:
        yield site


@pytest.fixture
def site(running: Site) -> Iterator[Site]:
    yield from one_test([running])


def in_chat(site: Site, group: str, *names: str) -> list[Line]:
    return [joins(site[name], group) for name in names]


def takes_floor(talker: Line) -> None:
    talker.radio.press()
    talker.radio.expect("Granted")


@pytest.mark.parametrize(
    ("talker", "listener", "shown"), [("alice", "bob", PLACE), ("bob", "alice", None), ("alice", "early", None)]
)
def test_location_needs_permission_and_a_client_that_reads_it(
    site: Site, talker: str, listener: str, shown: bytes | None
) -> None:
    talking, listening = in_chat(site, "plain", talker, listener)
    talking.radio.press(PLACE)
    assert listening.radio.expect("Taken").fields.get(LOCATION) == shown


def test_privacy(site: Site) -> None:
    hidden, bob = in_chat(site, "plain", "hidden", "bob")
    takes_floor(hidden)
    assert "hidden" not in bob.radio.expect("Taken").text(GRANTED_PARTY)


def test_only_a_dispatcher_revokes(site: Site) -> None:
    alice, bob, chief = in_chat(site, "plain", "alice", "bob", "chief")
    alice.radio.press()
    chief.radio.revoke(alice.phone.id)
    is_heard(alice, bob, chief)
    bob.radio.revoke(alice.phone.id)
    alice.radio.expect("Revoke")


def test_user_preempts_in_a_private_call_but_not_in_a_group_that_does_not_say_so(site: Site) -> None:
    alice, chief = in_chat(site, "plain", "alice", "chief")
    takes_floor(alice)
    chief.radio.press()
    chief.radio.expect("Queued")

    alice, chief = connect(site["alice"], site["chief"])
    takes_floor(alice)
    chief.radio.press()
    alice.radio.expect("Revoke")
    is_heard(chief, alice)


def test_dual_floor_in_a_normal_call(site: Site) -> None:
    alice, bob, early = in_chat(site, "dual", "alice", "bob", "early")
    takes_floor(alice)
    takes_floor(bob)
    overridden, overriding = alice.radio.speak(), bob.radio.speak()
    assert bob.radio.hear(3) == overridden
    assert alice.radio.hear(3) == overriding
    assert early.radio.hear(3) == overriding


def test_mixed_call_has_one_stream(site: Site) -> None:
    alice, bob, chief = (joins(site.device(name, pcmu=True), "mixed") for name in ("alice", "bob", "chief"))
    takes_floor(alice)
    takes_floor(bob)
    spoken = alice.radio.speak() + bob.radio.speak()
    assert set(chief.radio.hear(3)) - set(spoken)


def test_recording(site: Site) -> None:
    talks(*(joins(site.device(name, pcmu=True), "taped") for name in ("alice", "bob")))
    assert site.profile.record_dir
    directory = site.profile.record_dir
    [sidecar] = until("the recording", lambda: [path for path in directory.glob("*.json") if ".open" not in path.name])
    assert json.loads(sidecar.read_text())["user"] == "sip:alice@options.example"


def test_timers_and_queue_of_a_group_override_those_of_the_system(site: Site) -> None:
    assert int.from_bytes(talks(*connect(site["alice"], site["bob"])).fields[DURATION]) == 20
    alice, bob = in_chat(site, "terse", "alice", "bob")
    alice.radio.press()
    assert int.from_bytes(is_heard(alice, bob).fields[DURATION]) == 1
    bob.radio.press()
    bob.radio.expect("Deny")
    alice.radio.expect("Revoke")


def test_warnings_before_the_talk_limit_and_the_hang_time_are_logged(site: Site) -> None:
    bob = site["bob"]
    with checks.logs(site, "the talk limit is reached in"):
        alice = site["alice"].call("warned")
        listener = answers(bob, alice)
        is_heard(alice, listener)
    with checks.logs(site, "the hang time runs out in"):
        stops(alice, listener)


def test_caller_talks_before_anyone_has_answered(site: Site) -> None:
    bob = site["bob"]
    call = site["alice"].call("quick")
    assert call.expect(200).header("P-Answer-State") == "Unconfirmed"
    call.radio.expect("Granted")
    speech = call.radio.speak()
    assert bob.incoming().answer().radio.hear(3) == speech


@pytest.mark.parametrize("on_session", [False, True])
def test_floor_key(site: Site, on_session: bool) -> None:
    keyed = site["keyed"]
    session = opens_session(keyed) if on_session else None
    call = site["alice"].call("crew")
    callee = session or keyed.incoming()
    callee.radio.srtcp = Srtcp(**KEY)
    if session:
        session.radio.expect("Connect")
        session.radio.acknowledge()
    else:
        callee.answer()
    call.expect(200)
    is_heard(call, callee)
    stops(call, callee)
    talks(callee, call)


def protected(line: Line, key: str = "") -> str:
    return line.radio.sdp().replace("RTP/AVP", "RTP/SAVP").replace("a=sendrecv", f"{key}a=sendrecv")


def protected_call(phone: Phone, target: str, key: str = "") -> Line:
    info, listed = phone.describe_call(target, {})
    line = phone.open(phone.uri(phone.profile.psi))
    return line.invite(info, listed, sdp=protected(line, key))


def answers_protected(callee: Phone, call: Line) -> Line:
    line = callee.incoming()
    assert "RTP/SAVP" in line.invitation.sdp
    line.established = True
    line.respond(line.invitation, 200, parts={SDP: protected(line)})
    assert "RTP/SAVP" in call.expect(200).sdp
    return line


def test_group_that_is_protected_from_end_to_end(site: Site) -> None:
    bob = site["bob"]
    opens_session(bob)
    site["alice"].call("secret", floor=NO_REQUEST).expect(488)
    call = protected_call(site["alice"], "secret")
    talks(call, answers_protected(bob, call))


def test_private_call_passes_the_callers_key_on(site: Site) -> None:
    bob = site["bob"]
    call = protected_call(site["alice"], "bob", MIKEY)
    callee = answers_protected(bob, call)
    assert MIKEY in callee.invitation.sdp
    talks(call, callee)


def test_phone_of_a_user_with_a_key_is_rung(site: Site) -> None:
    phone = site.device("keyed", plain=True, pcmu=True)
    callee = answers(phone, call := site.device("alice", pcmu=True).call("keyed", floor=NO_REQUEST))
    callee.radio.key("*")
    assert call.radio.expect("Taken").text(GRANTED_PARTY) == "sip:keyed@options.example"


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ('record_dir = "recordings"', "", "groups.taped.record needs system.record_dir"),
        ("mix = true", "mix = true, end_to_end = true", "groups.mixed.mix cannot go with end_to_end"),
        ("t3 = 0", "t4 = 0", "line 8: system.timers_ms.t4 is not a setting"),
        ("t2 = 20000", "t2 = 5", "line 8: system.timers_ms.t2 must be from 10 to"),
        (KEY["mki"], "2", "line 16: users.keyed.floor_key.mki must be 8 hexadecimal digits"),
        ('dispatchers = ["bob"]', 'dispatchers = ["rob"]', "groups.plain.dispatchers has 'rob'"),
    ],
)
def test_mistake_in_the_profile(old: str, new: str, error: str) -> None:
    with pytest.raises(ConfigError, match=error):
        profile_file.parse(PROFILE.replace(old, new).encode())


@pytest.mark.parametrize(
    ("text", "secret"),
    [
        (str({"floor_key": KEY}), KEY["key"]),
        (str({"floor_key": KEY}), KEY["salt"]),
        ("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:c2Vj+/0=|2^20", "c2Vj+/0="),
        (MIKEY, "AQIDBAU="),
        (write_info({"mcptt-access-token": "ey.J-_.x"}), "ey.J-_.x"),
        ("<mcptt-access-token>\n  ey.J-_.x</mcptt-access-token>", "ey.J-_.x"),
    ],
)
def test_log_has_no_secrets(text: str, secret: str) -> None:
    logged = logs.WithoutSecrets().format(logging.makeLogRecord({"msg": text}))
    assert secret not in logged
    assert logged.startswith(text[:12])
