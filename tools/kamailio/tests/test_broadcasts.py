"""Broadcasts in chat groups, and to hierarchies of groups and of users."""

import pytest

from controller.rules import profile_file
from controller.rules.toml_table import ConfigError
from harness import presence, regrouping
from harness.line import Line
from harness.radio import BROADCAST, EMERGENCY, IMPLICIT_REQUEST
from harness.site import Site
from harness.waiting import until

from .checks import EMERGENCY_OFF, EMERGENCY_ON, is_heard, joins, refused, stops, talks
from .emergencies import ALERT_OFF, ALERT_ON, alerts, is_told
from .test_regroup import BOTH, PREARRANGED, phones, regrouped, starts

AS_BROADCAST = {"broadcast-ind": "true"}


def is_denied(line: Line) -> None:
    line.radio.press()
    line.radio.expect("Deny")


def ends(originator: Line, *listeners: Line) -> None:
    originator.radio.let_go()
    for line in (originator, *listeners):
        assert "broadcast is over" in line.expect("BYE").header("Reason")


def await_no_broadcast(site: Site) -> None:
    def kinds() -> set[str]:
        return {site.api(f"/calls/{call['id']}")["kind"] for call in site.api("/calls")["items"]}

    until("the end of the broadcast", lambda: kinds() == {"group"})


def test_chat_call_is_a_broadcast_for_one_burst(county: Site) -> None:
    alice, bob = joins(county["alice"], "north-chat"), joins(county["bob"], "north-chat")
    bob.radio.press()
    is_heard(bob, alice)

    chief = joins(county["chief"], "north-chat", AS_BROADCAST)
    bob.radio.expect("Revoke")
    bob.radio.let_go()
    assert is_heard(chief, alice, bob).indicates(BROADCAST)
    is_denied(bob)
    alice.invite(AS_BROADCAST, floor=IMPLICIT_REQUEST)
    refused(alice, 486, "has a broadcast already")
    stops(chief, alice, bob)
    await_no_broadcast(county)
    assert not talks(bob, alice, chief).indicates(BROADCAST)

    refused(alice.phone.call("bulletin", AS_BROADCAST), 403, "may only listen", 119)
    bob.invite(AS_BROADCAST, floor=IMPLICIT_REQUEST)
    refused(bob, 403, "lacks the right broadcast", 100)
    alice.invite(AS_BROADCAST, floor=IMPLICIT_REQUEST)
    alice.expect(200)
    assert is_heard(alice, bob, chief).indicates(BROADCAST)
    alice.hang_up()
    await_no_broadcast(county)
    talks(bob, chief)


def test_emergency_ends_a_chat_broadcast_and_keeps_out_the_next(county: Site) -> None:
    presence.affiliate(county["alice"])
    bob = joins(county["bob"], "north-chat")
    chief = joins(county["chief"], "north-chat", AS_BROADCAST)
    is_heard(chief, bob)
    bob.reinvite(EMERGENCY_ON)
    bob.expect(200)
    chief.radio.expect("Revoke")
    chief.radio.let_go()
    assert is_heard(bob, chief).indicates(EMERGENCY)
    stops(bob, chief)
    refused(county["alice"].call("north-chat", AS_BROADCAST), 486, "urgent call")
    talks(chief, bob)
    bob.reinvite(EMERGENCY_OFF)
    bob.expect(200)


def test_broadcast_to_a_hierarchy_outranks_the_ordinary_calls_beneath_it(county: Site) -> None:
    chief, alice, bob, carol, dave = phones(county, "chief", "alice", "bob", "carol", "dave")
    presence.affiliate(county["early"])
    ordinary = starts(carol, "south", dave)
    chat = [joins(phone, "north-chat") for phone in (alice, bob)]
    refused(dave.call("everyone"), 403, "lacks the right broadcast", 100)
    refused(alice.call("everyone", AS_BROADCAST), 403, "not a member", 116)

    lines = starts(chief, "everyone", alice, bob, carol, dave)
    for line in ordinary:
        assert "pre-empted by a broadcast" in line.expect("BYE").header("Reason")
    assert lines[1].invitation.info["broadcast-ind"] == "true"
    assert is_heard(*lines).indicates(BROADCAST)
    is_denied(lines[1])
    is_denied(chat[0])
    refused(alice.call("north"), 486, "a broadcast to everyone")
    ends(*lines)

    talks(*chat)
    is_heard(*starts(alice, "north", bob))


def test_member_of_a_subordinate_group_enters_a_broadcast_late(county: Site) -> None:
    presence.affiliate(county["bob"])
    chief, alice = starts(county["chief"], "everyone", county["alice"])
    presence.affiliate(county["bob"], "north")
    bob = county["bob"].incoming().answer()
    carol = county["carol"].incoming().answer()
    assert is_heard(chief, alice, bob, carol).indicates(BROADCAST)
    is_denied(bob)

    carol.hang_up()
    carol.phone.register().expect(200)
    ends(chief, alice, bob)
    assert carol.phone.unanswered == []


def test_group_in_an_emergency_call_is_left_alone(county: Site) -> None:
    chief, alice, bob, carol = phones(county, "chief", "alice", "bob", "carol")
    urgent = starts(alice, "north", bob, info=EMERGENCY_ON)
    lines = starts(chief, "everyone", carol)
    is_heard(*urgent)
    is_heard(*lines)
    ends(*lines)
    stops(*urgent)
    alice.message("north", EMERGENCY_OFF).expect(200)


def test_listeners_emergency_turns_a_broadcast_into_a_call(county: Site) -> None:
    chief, alice = starts(county["chief"], "everyone", county["alice"])
    is_heard(chief, alice)
    alice.reinvite(EMERGENCY_ON)
    alice.expect(200)
    chief.radio.expect("Revoke")
    chief.radio.let_go()
    assert is_heard(alice, chief).indicates(EMERGENCY)
    stops(alice, chief)
    talks(chief, alice)
    alice.reinvite(EMERGENCY_OFF)
    alice.expect(200)


def test_preemptive_member_overrides_the_originator_only_where_that_is_enabled(county: Site) -> None:
    told = phones(county, "chief", "alice", "bob")
    chief, alice = starts(told[0], "closed", told[1], info=AS_BROADCAST)
    is_heard(chief, alice)
    is_denied(alice)
    ends(chief, alice)

    chief, alice, bob = starts(told[0], "open", *told[1:], info=AS_BROADCAST)
    is_heard(chief, alice, bob)
    is_denied(bob)
    alice.radio.press()
    chief.radio.expect("Revoke")
    chief.radio.let_go()
    assert is_heard(alice, chief, bob).indicates(BROADCAST)
    ends(alice, chief, bob)


def test_broadcast_to_a_hierarchy_of_users_takes_them_out_of_ordinary_calls_for_its_length(county: Site) -> None:
    chief, alice, bob, dave, early = phones(county, "chief", "alice", "bob", "dave", "early")
    at_alice, at_bob, at_early = starts(alice, "north", bob, early)
    lines = starts(chief, "officers", bob, dave)
    assert "pre-empted" in at_bob.expect("BYE").header("Reason")
    is_heard(at_alice, at_early)
    stops(at_alice, at_early)
    assert is_heard(*lines).indicates(BROADCAST)
    is_denied(lines[2])
    ends(*lines)
    talks(bob.incoming().answer(), at_alice, at_early)


def test_preconfigured_group_makes_a_regroup_for_broadcasts(county: Site) -> None:
    alice, carol, dave = told = phones(county, "alice", "carol", "dave")
    ordinary = starts(carol, "south", dave)
    with regrouped(county, "spare-broadcast", BOTH, told):
        refused(carol.call("incident", PREARRANGED), 403, "lacks the right broadcast", 100)
        lines = starts(alice, "incident", carol, dave)
        ordinary[0].expect("BYE")
        assert is_heard(*lines).indicates(BROADCAST)
        is_denied(lines[1])
        ends(*lines)

        lines = starts(alice, "north", carol, dave, info=EMERGENCY_ON)
        assert regrouping.notice(alice).action == "create"
        assert not is_heard(*lines).indicates(BROADCAST)
        stops(*lines)
        alice.message("incident", EMERGENCY_OFF).expect(200)


@pytest.mark.parametrize(
    ("groups", "problem"),
    [
        ('a = { subordinates = ["b"] }\nb = {}', "needs the kind"),
        ('a = { kind = "group-broadcast", subordinates = ["b"] }', "not a group"),
        ('a = { kind = "user-broadcast", subordinates = ["b"] }\nb = {}', "either only"),
        ('a = { kind = "group-broadcast", subordinates = ["a"] }', "a loop"),
        (
            'a = { kind = "user-broadcast", subordinates = ["b"] }\nb = { kind = "user-broadcast" }',
            "more than 1 levels",
        ),
    ],
)
def test_hierarchy_is_checked_when_the_profile_is_read(groups: str, problem: str) -> None:
    text = f'[system]\ndomain = "a.example"\nmax_user_broadcast_levels = 1\n[groups]\n{groups}'
    with pytest.raises(ConfigError, match=f"line 5: groups.a.subordinates .*{problem}"):
        profile_file.parse(text.encode())


def test_call_with_a_user_in_the_emergency_state_is_left_alone(county: Site) -> None:
    chief, alice, bob, carol = phones(county, "chief", "alice", "bob", "carol")
    ordinary = starts(bob, "north", alice)
    alerts(bob, "north")
    is_told(alice, ALERT_ON)
    lines = starts(chief, "everyone", carol)
    try:
        is_heard(*ordinary)
        is_heard(*lines)
        ends(*lines)
    finally:
        alerts(bob, "north", ALERT_OFF)
    is_told(alice, ALERT_OFF)


@pytest.mark.parametrize("group", ["north", "north-chat"])
def test_emergency_broadcast_to_a_busy_group_becomes_an_emergency_call(county: Site, group: str) -> None:
    if group == "north":
        talker, listener = starts(county["bob"], group, county["early"])
    else:
        listener = joins(county["bob"], group)
        talker = joins(county.device("chief", register=False), group, AS_BROADCAST)
    is_heard(talker, listener)
    urgent = joins(county.device("alice", register=False), group, AS_BROADCAST | EMERGENCY_ON)
    talker.radio.expect("Revoke")
    talker.radio.let_go()
    assert is_heard(urgent, listener).indicates(EMERGENCY)
    stops(urgent, listener)
    urgent.reinvite(EMERGENCY_OFF)
    urgent.expect(200)


def test_refused_reinvite_starts_no_broadcast(county: Site) -> None:
    chief, bob = joins(county["chief"], "north-chat"), joins(county["bob"], "north-chat")
    bob.radio.press()
    is_heard(bob, chief)
    chief.invite(AS_BROADCAST | EMERGENCY_ON, floor=IMPLICIT_REQUEST)
    refused(chief, 403, "lacks the right emergency")
    [call] = county.api("/calls")["items"]
    assert county.api(f"/calls/{call['id']}")["kind"] == "group"
    speech = bob.radio.speak()
    assert chief.radio.hear(len(speech)) == speech
