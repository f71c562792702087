"""Failovers that need a controller of their own: one that has not had an event yet, or has only one node."""

import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from controller.nodes.api import Api, NoAnswer
from controller.nodes.node import Node, Unavailable
from controller.nodes.watch import whole_events
from controller.rules.profile import Address, NodeAccess
from harness.media_node import MediaNode, frozen
from harness.radio import NO_REQUEST
from harness.waiting import until

from .checks import connect, is_heard, opens_session
from .pairs import standing_by, system_on

LINK_UP = """set -e; ip link set lo up; ip link add own type veth peer name pair netns $PPID
ip address add "$1/24" dev own; ip link set own up; shift; exec "$@"
"""


@contextmanager
def machine(node: MediaNode) -> Iterator[None]:
    """Runs the node in a namespace behind a link. At the end the link is cut first, so that nothing is closed."""
    node.start(within=["unshare", "--net", "sh", "-c", LINK_UP, "-", str(node.address.host)])
    try:
        until(
            "the link", lambda: subprocess.run(["ip", "link", "set", "pair", "up"], capture_output=True).returncode == 0
        )
        subprocess.run(["ip", "address", "add", "192.0.2.1/24", "dev", "pair"], check=True)
        node.await_ready()
        yield
    finally:
        subprocess.run(["ip", "link", "delete", "pair"])
        node.kill()


def test_events_come_again_after_a_machine_has_vanished(tmp_path: Path) -> None:
    node = MediaNode(Address("192.0.2.2", 8380), tmp_path / "far", ["--ports", "30800-30899"])
    with ExitStack() as system, ExitStack() as first:
        first.enter_context(machine(node))
        site = system.enter_context(system_on({"far": node}, tmp_path, 5460, ""))
        caller, _ = connect(site["alice"], site["bob"])
        first.close()
        with machine(node):
            [call] = node.api("/calls")["items"]
            node.api(f"/calls/{call['id']}", "PATCH", {"timers_ms": {"t4": 100}})
            # Only an event can end the call. The old event stream's own timeout is longer than this test waits.
            assert "hang time" in caller.expect("BYE").header("Reason")


def test_session_that_connects_unseen_is_found_out(tmp_path: Path) -> None:
    node = MediaNode(Address("127.0.0.1", 8780), tmp_path / "near", ["--ports", "30800-30899"])
    with ExitStack() as cleanup:
        node.start()
        cleanup.callback(node.kill)
        site = cleanup.enter_context(system_on({"near": node}, tmp_path, 5460, ""))
        bob = opens_session(site["bob"])
        alice = site["alice"].call("duo", floor=NO_REQUEST)
        bob.radio.expect("Connect")
        # The controller has finished with the INVITE once it has answered a later request.
        site["alice"].message("duo", {}).expect(400)
        with frozen(site.process_id):
            node.kill()
            bob.radio.take()
            node.start()
            bob.radio.expect("Connect")
            bob.radio.acknowledge()
            node.await_ready()
            until("the session", lambda: node.api("/sessions")["items"][0]["state"] == "connected")
        alice.expect(200)
        alice.radio.press()
        is_heard(alice, bob)


def test_request_gives_up_on_a_node_that_answers_only_reads(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr("controller.nodes.node.FAILOVER_S", 0.5)
    address = Address("127.0.0.1", 8780)
    with standing_by(address, reads='{"boot_id": "1", "draining": false, "items": [], "next": null}') as asked:
        node = Node("half", NodeAccess(address), "half.example:", lambda action: action())
        with pytest.raises(Unavailable, match="does not answer"):
            node.write("PUT", "/calls/one", {})
    assert "/v1/calls/one" in asked
    assert not node.takes_calls


@pytest.mark.parametrize("reply", ["{}", "[]", "404", "<html>"])
def test_other_server_at_the_address_counts_as_silence(reply: str) -> None:
    """The error must be a NoAnswer, since any other exception would end the thread that polls the node."""
    address = Address("127.0.0.1", 8780)
    with standing_by(address, reads=reply), pytest.raises(NoAnswer):
        Api(NodeAccess(address)).status()


def test_event_that_is_cut_off_leaves_no_id_to_resume_from() -> None:
    whole, last = b'id: 7\n\nid: 8\ndata: {"type": "floor.idle"}\n\n', b'id: 9\ndata: {"type": "call.inactive"}\n\n'
    for length in range(len(last)):
        lines = (whole + last[:length]).splitlines(keepends=True)
        assert list(whole_events(lines)) == [("7", None), ("8", {"type": "floor.idle"})]
