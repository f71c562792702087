"""The real baresip and linphonec, behind a NAT, are rung through the controller."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness.site import Site
from harness.waiting import until

from .checks import nothing_left, users_on_node
from .nat import SERVER, inside, private_network
from .softphones import Baresip, Linphone, Softphone

PROFILE = f"""
[users]
alice = {{ password = "pw" }}
bob = {{ password = "pw" }}
carol = {{ password = "pw" }}

[groups]
crew = {{ members = {{ alice = 1, bob = 1, carol = 1 }} }}

[system]
domain = "phones.example"
sip = "{SERVER}:5960"
services = "127.0.0.1:5970"
node = "127.0.0.1:9280"
"""
PHONES = {"alice": (Baresip, "tcp", 440), "bob": (Linphone, "udp", 660), "carol": (Baresip, "udp", 880)}
Start = Callable[[str], Softphone]


@pytest.fixture
def private() -> Iterator[int]:
    with private_network() as process_id:
        yield process_id


@pytest.fixture
def site(private: int, tmp_path: Path) -> Iterator[Site]:
    (tmp_path / "profile.toml").write_text(PROFILE)
    site = Site(tmp_path / "profile.toml", tmp_path, "31900-31999")
    try:
        site.await_ready()
        yield site
        assert "Traceback" not in site.log()
        assert "WARNING: sanity" not in site.log()
    finally:
        site.stop()
        print(site.log())


@pytest.fixture
def start(site: Site, private: int, tmp_path: Path) -> Iterator[Start]:
    with ExitStack() as cleanup:

        def start(name: str) -> Softphone:
            make, transport, hz = PHONES[name]
            with inside(private):
                server = f"sip:{site.profile.sip};transport={transport}"
                phone = make(tmp_path / name, f"{name}@phones.example", server, hz)
            cleanup.callback(phone.close)
            cleanup.callback(lambda: print(phone.output()))
            phone.await_registration()
            return phone

        yield start


def test_private_calls_are_full_duplex(site: Site, start: Start) -> None:
    alice, bob = start("alice"), start("bob")
    for caller, callee in ((alice, bob), (bob, alice)):
        caller.do("dial", callee.name)
        callee.answer()
        caller.hears(callee)
        callee.hears(caller)
        caller.do("hang up")
        for phone in (caller, callee):
            phone.expect(phone.ENDED)
        nothing_left(site)


def test_group_call_with_keys_and_restarts(site: Site, start: Start) -> None:
    alice, bob, carol = map(start, PHONES)
    carol.do("dial", "crew")
    alice.answer()
    bob.answer()
    carol.expect(carol.CONNECTED)
    alice.do("key", "*")
    bob.hears(alice)
    carol.hears(alice)
    alice.do("key", "#")
    [call] = site.api("/calls")["items"]
    until("an idle floor", lambda: not site.api(f"/calls/{call['id']}/floor")["talkers"])
    carol.do("key", "*")

    for phone in (alice, bob):
        phone.close()
        restarted = start(phone.name)
        restarted.answer()
        restarted.hears(carol)
    assert users_on_node(site) == list(PHONES)
