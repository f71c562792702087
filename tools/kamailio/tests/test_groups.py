"""Chat, prearranged, broadcast and ad hoc group calls."""

import pytest

from harness.line import Line
from harness.radio import BROADCAST, GROUP_IDENTITY, NO_REQUEST, PRIORITY
from harness.site import Site

from .checks import (
    answers,
    is_heard,
    joins,
    nothing_left,
    opens_session,
    refused,
    stops,
    talks,
    users_on_node,
)

AD_HOC = {"session-type": "adhoc"}
AS_BROADCAST = {"broadcast-ind": "true"}


def crew_call(fire: Site, info: dict[str, str] | None = None) -> tuple[Line, Line, Line]:
    bob, carol = fire["bob"], fire["carol"]
    call = fire["alice"].call("crew", info)
    return call, answers(bob, call), carol.incoming().answer()


def test_chat_members_come_and_go(fire: Site) -> None:
    alice, bob, dave = (joins(fire[name], "chat") for name in ("alice", "bob", "dave"))
    assert talks(alice, bob, dave).fields[PRIORITY][0] == 5
    dave.radio.press()
    dave.radio.expect("Deny")
    alice.hang_up()
    carol = fire["carol"].call("chat")
    assert "mc_implicit_request" not in carol.expect(200).body
    assert talks(bob, carol, dave, not_by=[alice]).fields[PRIORITY][0] == 1


def test_joining_again_replaces_the_earlier_leg(fire: Site) -> None:
    earlier, bob = joins(fire["alice"], "chat"), joins(fire["bob"], "chat")
    again = joins(fire["alice"], "chat")
    earlier.expect("BYE")
    talks(bob, again, not_by=[earlier])


def test_member_without_an_ack_is_dropped_and_the_others_go_on(fire: Site) -> None:
    alice, bob = joins(fire["alice"], "chat"), joins(fire["bob"], "chat")
    carol = fire["carol"].call("chat")
    carol.sends_ack = False
    assert "no ACK" in carol.expect("BYE").header("Reason")
    talks(alice, bob, not_by=[carol])


def test_floor_mode_comes_from_the_profile(fire: Site) -> None:
    alice, bob, carol = (joins(fire[name], "panel") for name in ("alice", "bob", "carol"))
    for talker in (alice, bob):
        talker.radio.press()
        talker.radio.expect("Granted")
    speech = alice.radio.speak() + bob.radio.speak()
    assert sorted(carol.radio.hear(6)) == sorted(speech)


def test_prearranged_call_invites_all_and_ends_when_one_is_left(fire: Site) -> None:
    alice, bob, carol = crew_call(fire)
    assert bob.invitation.info["mcptt-calling-group-id"] == "sip:crew@fire.example"
    is_heard(alice, bob, carol)
    stops(alice, bob, carol)
    alice.hang_up()
    talks(bob, carol, not_by=[alice])
    bob.hang_up()
    assert "nobody else" in carol.expect("BYE").header("Reason")
    nothing_left(fire)


def test_late_entry_and_rejoining(fire: Site) -> None:
    fire.switched_off("carol")
    phone = fire["bob"]
    alice = fire["alice"].call("crew")
    bob = answers(phone, alice)
    carol = fire["carol"].incoming().answer()
    is_heard(alice, bob, carol)
    stops(alice, bob, carol)

    bob.hang_up()
    phone.register().expect(200)
    talks(carol, alice, not_by=[bob])
    talks(joins(phone, "crew"), alice, carol)


@pytest.mark.parametrize(("group", "cause"), [("hasty", "hang time"), ("brief", "longest duration")])
def test_timer_releases_the_call(fire: Site, group: str, cause: str) -> None:
    phone = fire["bob"]
    alice = fire["alice"].call(group)
    bob = answers(phone, alice)
    is_heard(alice, bob)
    alice.radio.let_go()
    for line in (alice, bob):
        assert cause in line.expect("BYE").header("Reason")
    nothing_left(fire)


def test_cancel_withdraws_every_invitation(fire: Site) -> None:
    phones = fire["bob"], fire["carol"]
    call = fire["alice"].call("crew")
    lines = [phone.incoming() for phone in phones]
    for line in lines:
        line.ring()
    call.expect(180)
    call.cancel()
    for line in lines:
        line.expect("CANCEL")
    nothing_left(fire)


def test_sessions_are_connected_without_sip_call_after_call(fire: Site) -> None:
    bob, phone = opens_session(fire["bob"]), fire["carol"]
    for _ in range(2):
        alice = fire["alice"].call("crew")
        assert bob.radio.expect("Connect").text(GROUP_IDENTITY) == "sip:crew@fire.example"
        bob.radio.acknowledge()
        alice.expect(200)
        carol = phone.incoming().answer()
        is_heard(alice, bob, carol)
        stops(alice, bob, carol)
        talks(bob, alice, carol)
        carol.hang_up()
        alice.hang_up()
        bob.radio.expect("Disconnect")
        bob.radio.acknowledge()
    assert bob.inbox == []


def test_session_starts_and_leaves_a_call(fire: Site) -> None:
    alice, bob, phone = opens_session(fire["alice"]), opens_session(fire["bob"]), fire["carol"]
    alice.start_call("crew").expect(200)
    for line in (alice, bob):
        line.radio.expect("Connect")
        line.radio.acknowledge()
    carol = phone.incoming().answer()
    is_heard(alice, bob, carol)
    stops(alice, bob, carol)
    refused(alice.start_call("chat"), 486, "in a call already")
    alice.leave_call().expect(200)
    alice.radio.expect("Disconnect")
    alice.radio.acknowledge()
    talks(bob, carol, not_by=[alice])
    bob.hang_up()
    carol.expect("BYE")


def test_session_that_refuses_is_left_out(fire: Site) -> None:
    carol = opens_session(fire["carol"])
    call = fire["alice"].call("watch")
    carol.radio.expect("Connect")
    carol.radio.acknowledge(accept=False)
    refused(call, 480, "nobody else")


def test_broadcast_has_one_talker_and_ends_with_the_burst(fire: Site) -> None:
    alice, bob, carol = crew_call(fire, AS_BROADCAST)
    assert is_heard(alice, bob, carol).indicates(BROADCAST)
    bob.radio.press()
    bob.radio.expect("Deny")
    refused(fire["bob"].call("crew", AS_BROADCAST), 486, "in a call already")
    alice.radio.let_go()
    for line in (alice, bob, carol):
        assert "broadcast is over" in line.expect("BYE").header("Reason")


def test_ad_hoc_members_are_added_and_removed(fire: Site) -> None:
    phones = {name: fire[name] for name in ("bob", "carol", "dave", "erin")}
    alice = fire["alice"].call("", AD_HOC, listed=["bob", "carol"])
    bob, carol = (phones[name].incoming().answer() for name in ("bob", "carol"))
    group = alice.expect(200).info["mcptt-calling-group-id"]
    assert bob.invitation.info["mcptt-calling-group-id"] == group
    is_heard(alice, bob, carol)
    stops(alice, bob, carol)

    bob.change_members(add=["dave"])
    refused(bob, 403, "only the initiator")
    alice.change_members(add=["commander"])
    refused(alice, 403, "more than 3 users")
    alice.change_members(remove=["carol"])
    alice.expect(200)
    assert "removed" in carol.expect("BYE").header("Reason")
    refused(phones["carol"].call(group, AD_HOC), 403, "not a member")
    alice.change_members(add=["commander"])
    dave, erin = (phones[name].incoming().answer() for name in ("dave", "erin"))
    assert users_on_node(fire) == ["alice", "bob", "dave", "erin"]
    talks(dave, alice, bob, erin, not_by=[carol])


def test_ad_hoc_member_comes_back_by_an_alias(fire: Site) -> None:
    phones = [fire[name] for name in ("bob", "dave", "erin")]
    alice = fire["alice"].call("", AD_HOC, listed=["bob", "commander"], floor=NO_REQUEST)
    bob, dave, erin = (phone.incoming().answer() for phone in phones)
    alice.change_members(remove=["dave"])
    dave.expect("BYE")
    alice.change_members(add=["commander"])
    talks(dave.phone.incoming().answer(), alice, bob, erin, not_by=[dave])


@pytest.mark.parametrize(
    ("caller", "group", "info", "listed", "status", "cause"),
    [
        ("erin", "chat", {}, [], 403, "not a member"),
        ("erin", "crew", {}, [], 403, "not a member"),
        ("carol", "watch", {}, [], 403, "may only listen"),
        ("alice", "nothing", {"session-type": "chat"}, [], 404, "not a known group"),
        ("alice", "empty", {}, [], 480, "nobody else"),
        ("carol", "crew", AS_BROADCAST, [], 403, "lacks the right broadcast"),
        ("carol", "", AD_HOC, ["bob"], 403, "lacks the right ad-hoc"),
        ("alice", "", AD_HOC, [], 403, "needs a list"),
        ("alice", "", AD_HOC, ["bob", "carol", "commander"], 403, "more than 3 users"),
        ("alice", "", AD_HOC, ["picky"], 403, "takes no calls"),
        ("alice", "", AD_HOC, ["pat@police.example"], 403, "lacks the right ad-hoc"),
    ],
)
def test_refusal(
    fire: Site, caller: str, group: str, info: dict[str, str], listed: list[str], status: int, cause: str
) -> None:
    refused(fire[caller].call(group, info, listed=listed), status, cause)
