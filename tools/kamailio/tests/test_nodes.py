"""Several nodes: where calls go, and what draining, a failover and the loss of a node do to them."""

import time
from collections.abc import Iterator
from pathlib import Path

import pytest

from controller.nodes.node import FAILOVER_S
from harness.media_node import frozen
from harness.radio import EMERGENCY
from harness.sessions import publish_settings, takes
from harness.waiting import until

from .checks import (
    EMERGENCY_OFF,
    EMERGENCY_ON,
    answers,
    cancels_regroup,
    connect,
    is_heard,
    joins,
    logs,
    nothing_left,
    opens_session,
    refused,
    regroups,
    stops,
    talks,
    users_on_node,
)
from .pairs import Pairs, await_contact, standing_by, two_pairs

AS_CHAT = {"session-type": "chat"}


@pytest.fixture(scope="module")
def running(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Pairs]:
    with two_pairs(tmp_path_factory.mktemp("pairs"), 0) as pairs:
        yield pairs


@pytest.fixture
def own_pairs(tmp_path: Path) -> Iterator[Pairs]:
    """For a test that fills a node, which the controller then avoids for a while."""
    with two_pairs(tmp_path, 1) as pairs:
        yield pairs
        print(pairs.site.log())
        assert "Traceback" not in pairs.site.log()


@pytest.fixture
def pairs(running: Pairs) -> Iterator[Pairs]:
    """Each test starts with two empty nodes, so its first call goes east."""
    site = running.site
    start = len(site.log())
    for name in ("alice", "bob", "carol", "dave"):
        site[name]
    await_contact(site)
    yield running
    try:
        for line in list(site.lines.values()):
            if line.established:
                line.hang_up()
        for name, node in running.nodes.items():
            nothing_left(node)
            running.drain(name, False)
        assert site.unanswered() == []
        assert "Traceback" not in site.log()[start:]
    finally:
        print(site.log()[start:])
        site.forget_lines()


def test_calls_spread_and_a_group_stays_together(pairs: Pairs) -> None:
    site = pairs.site
    alice, bob = joins(site["alice"], "chat"), joins(site["bob"], "chat")
    caller, callee = connect(site["carol"], site["dave"])
    carol = joins(site["carol"], "chat")
    assert pairs.users() == [["alice", "bob", "carol"], ["carol", "dave"]]
    talks(carol, alice, bob)
    talks(caller, callee)


def test_draining_splits_no_group_and_its_next_call_goes_elsewhere(pairs: Pairs) -> None:
    site = pairs.site
    alice = joins(site["alice"], "chat")
    # Do not wait for a poll, so that the controller most likely learns of the draining from a refusal.
    pairs.west.api("/node", "PATCH", {"draining": True})
    private = connect(site["carol"], site["dave"])
    assert pairs.users() == [["alice", "carol", "dave"], []]
    private[0].hang_up()
    private[1].expect("BYE")

    pairs.east.api("/node", "PATCH", {"draining": True})
    refused(site["carol"].call("dave"), 503, "draining")
    pairs.drain("west", False)
    bob = joins(site["bob"], "chat")
    assert pairs.users() == [["alice", "bob"], []]
    talks(bob, alice)

    alice.hang_up()
    bob.hang_up()
    nothing_left(pairs.east)
    talks(joins(site["alice"], "chat"), joins(site["bob"], "chat"))
    assert pairs.users() == [[], ["alice", "bob"]]


def test_drain_time_ends_a_chat_call_but_not_in_an_emergency_or_a_burst(pairs: Pairs) -> None:
    site = pairs.site
    bob, alice = joins(site["bob"], "movable"), joins(site["alice"], "movable", EMERGENCY_ON)
    is_heard(alice, bob)
    stops(alice, bob)
    with logs(site, "waits for the end of its urgency"):
        pairs.east.api("/node", "PATCH", {"draining": True})

    bob.radio.press()
    assert is_heard(bob, alice).indicates(EMERGENCY)
    with logs(site, "waits for the end of a burst"):
        site["alice"].message("movable", EMERGENCY_OFF).expect(200)
    stops(bob, alice)
    for line in (alice, bob):
        assert "draining" in line.expect("BYE").header("Reason")
    nothing_left(pairs.east)


def test_member_whose_session_is_on_another_node_is_invited(pairs: Pairs) -> None:
    site = pairs.site
    alice, bob, carol = (opens_session(site[name]) for name in ("alice", "bob", "carol"))
    assert [node.api("/node")["sessions"] for node in (pairs.east, pairs.west)] == [2, 1]

    # The call goes to the two sessions in the east, so even Bob, who starts it, needs a dialog.
    bob.start_call("crew").expect(200)
    called_back = site["bob"].incoming()
    assert called_back.invitation.header("Answer-Mode") == "Auto"
    for line in (alice, carol):
        line.radio.expect("Connect")
        line.radio.acknowledge()
    is_heard(called_back.answer(), alice, carol)
    stops(called_back, alice, carol)
    assert pairs.users() == [["alice", "bob", "carol"], []]

    bob.leave_call(called_back.target).expect(200)
    called_back.expect("BYE")
    bob.start_call("crew").expect(200)
    talks(site["bob"].incoming().answer(), alice, carol)
    for line in (alice, carol):
        line.leave_call().expect(200)
        line.radio.expect("Disconnect")
        line.radio.acknowledge()
    nothing_left(pairs.east, ("calls",))

    alice.start_call("crew").expect(200)
    for line in (alice, carol):
        line.radio.expect("Connect")
        line.radio.acknowledge()
    is_heard(alice, site["bob"].incoming().answer(), carol)


def test_private_call_goes_to_a_session_and_invites_one_on_another_node(pairs: Pairs) -> None:
    site = pairs.site
    east, west = (opens_session(site[name]) for name in ("alice", "bob"))
    publish_settings(site["bob"], "automatic")
    call = site["carol"].call("bob")
    takes(west, "Connect")
    call.expect(200)
    is_heard(call, west)
    call.hang_up()
    takes(west, "Disconnect")

    east.start_call("bob").expect(200)
    bob = site["bob"].incoming().answer()
    takes(east, "Connect")
    is_heard(east, bob)
    assert pairs.users() == [["alice", "bob"], []]


def test_session_leaves_a_draining_node_after_its_call(pairs: Pairs) -> None:
    site = pairs.site
    busy, west, idle = (opens_session(site[name]) for name in ("alice", "bob", "carol"))
    busy.start_call("chat").expect(200)
    busy.radio.expect("Connect")
    busy.radio.acknowledge()
    pairs.east.api("/node", "PATCH", {"draining": True})
    assert "draining" in idle.expect("BYE").header("Reason")
    opens_session(site["carol"])
    assert pairs.west.api("/node")["sessions"] == 2

    west.start_call("chat").expect(200)
    bob = site["bob"].incoming().answer()
    talks(busy, bob)
    bob.hang_up()
    busy.leave_call().expect(200)
    assert "draining" in busy.expect("BYE").header("Reason")
    nothing_left(pairs.east)


def test_join_outlasts_a_failover_and_new_calls_avoid_it(pairs: Pairs) -> None:
    site = pairs.site
    alice, bob = joins(site["alice"], "chat"), joins(site["bob"], "chat")
    caller, callee = connect(site["carol"], site["dave"])
    boot_id = pairs.east.api("/node")["boot_id"]

    pairs.east.kill()
    with standing_by(pairs.east.address) as asked:
        connect(site["dave"], site["carol"])
        bob.hang_up()
        carol = site["carol"].call("chat")
        asked.clear()
        until("requests to the standby", lambda: len(asked) > 5)
    pairs.east.start()

    carol.expect(200)
    assert pairs.east.api("/node")["boot_id"] == boot_id
    assert pairs.users() == [["alice", "carol"], ["carol", "carol", "dave", "dave"]]
    talks(carol, alice, not_by=[bob])
    talks(caller, callee)


def test_deletions_that_were_not_durable_are_made_again(pairs: Pairs) -> None:
    site, east = pairs.site, pairs.east
    east.api("/calls/of-another-controller", "PUT", {})
    alice = joins(site["alice"], "chat")
    pairs.drain("west")
    bob, session = joins(site["bob"], "chat"), opens_session(site["dave"])
    caller, _ = connect(site["carol"], site["dave"])
    boot_id = east.api("/node")["boot_id"]

    saved = east.state.rename(east.state.with_name("saved"))
    until("the store to be down", lambda: east.api("/node")["store"] == "down")
    for line in (bob, session, caller):
        line.hang_up()
    carol = joins(site["carol"], "chat")
    east.kill()
    # This file tells the node that changes were lost. The node could not create it itself, since its directory was
    # gone.
    (saved / "unsaved").touch()
    saved.rename(east.state)
    logged = len(site.log())
    with logs(site, "node east has restarted"):
        east.start()

    assert site.log()[logged:].count("is left over") >= 3
    status = east.api("/node")
    assert status["boot_id"] != boot_id
    assert (status["calls"], status["sessions"], users_on_node(east)) == (2, 0, ["alice", "carol"])
    talks(carol, alice, not_by=[bob])
    east.api("/calls/of-another-controller", "DELETE")


def test_token_is_changed_while_calls_go_on(pairs: Pairs) -> None:
    alice = joins(pairs.site["alice"], "chat")
    pairs.east.change_token()
    talks(joins(pairs.site["bob"], "chat"), alice)


def test_node_that_hangs_holds_up_others_only_once_and_is_given_up(pairs: Pairs) -> None:
    site = pairs.site
    alice = joins(site["alice"], "chat")
    caller, callee = connect(site["carol"], site["dave"])
    with frozen(pairs.east.process_id):
        # The node "east" has less load, and the controller does not yet know that it hangs.
        second = connect(site["dave"], site["carol"])
        refused(site["bob"].call("chat"), 503, "does not answer")
        asked = time.monotonic()
        refused(site["carol"].call("chat"), 503, "does not answer")
        assert time.monotonic() - asked < FAILOVER_S
        assert users_on_node(pairs.west) == ["carol", "carol", "dave", "dave"]
        talks(*second)

        assert "is lost" in alice.expect("BYE").header("Reason")
        talks(joins(site["alice"], "chat"), joins(site["bob"], "chat"))
    nothing_left(pairs.east)
    talks(caller, callee)


def test_groups_on_two_nodes_are_regrouped_and_the_shared_floor_follows_them(pairs: Pairs) -> None:
    site = pairs.site
    carol, alice = joins(site["carol"], "chat"), joins(site["alice"], "movable")
    bob = joins(site["bob"], "movable")
    assert pairs.users() == [["carol"], ["alice", "bob"]]

    regroups(site, "incident", ["chat", "movable"])
    talks(alice, bob, carol)
    carol.radio.press()
    is_heard(carol, alice, bob)
    alice.reinvite(EMERGENCY_ON)
    carol.radio.expect("Revoke")
    carol.radio.let_go()
    assert is_heard(alice, bob, carol).indicates(EMERGENCY)
    stops(alice, bob, carol)
    site["alice"].message("movable", EMERGENCY_OFF).expect(200)

    carol.hang_up()
    nothing_left(pairs.east)
    talks(bob, alice)
    talks(joins(site["dave"], "incident", AS_CHAT), alice, bob)
    cancels_regroup(site, "incident", ["chat", "movable"])


def test_groups_on_a_draining_node_are_regrouped_on_another(pairs: Pairs) -> None:
    site = pairs.site
    pairs.drain("west")
    carol, alice = joins(site["carol"], "chat"), joins(site["alice"], "side")
    pairs.drain("west", False)
    pairs.drain("east")

    regroups(site, "incident", ["chat", "side"])
    talks(alice, carol)

    pairs.drain("west")
    talks(carol, alice)
    pairs.drain("east", False)
    nothing_left(pairs.west)
    # The controller has finished the move once it has answered a later request.
    talks(joins(site["bob"], "incident", AS_CHAT), alice, carol)
    cancels_regroup(site, "incident", ["chat", "side"])


def test_call_that_cannot_be_regrouped_at_first_is_joined_later(own_pairs: Pairs) -> None:
    site = own_pairs.site
    carol = joins(site["carol"], "chat")
    regroups(site, "incident", ["chat", "side"])
    with logs(site, "has joined incident"), own_pairs.filled("east", room=0):
        alice, bob = (joins(site[name], "incident", AS_CHAT) for name in ("alice", "bob"))
        talks(alice, bob)
        assert site.log().count("stays apart") == 2
    talks(carol, alice, bob)


def test_call_that_does_not_fit_moves_with_its_floor_request(own_pairs: Pairs) -> None:
    site = own_pairs.site
    callee = site["bob"]
    with own_pairs.filled("east", room=1):
        call = site["alice"].call("bob")
        is_heard(call, answers(callee, call))
    assert own_pairs.users() == [[], ["alice", "bob"]]
