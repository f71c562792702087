"""The rules for starting and ending a group call, acknowledged calls, and priority between groups."""

import pytest

from harness.line import Line
from harness.location import report_at, reports
from harness.presence import affiliate
from harness.radio import GROUP_IDENTITY, NO_REQUEST
from harness.site import Site

from .checks import EMERGENCY_OFF, EMERGENCY_ON, is_heard, joins, opens_session, refused, stops, talks
from .emergencies import ALERT_OFF, alerts


def switch_on(site: Site, *names: str) -> None:
    for name in names:
        assert site[name].registered


def answer(site: Site, *names: str) -> list[Line]:
    return [site[name].incoming().answer() for name in names]


def is_still_waiting(call: Line, member: Line) -> None:
    """A member who has answered is denied the floor, and the initiator has neither an answer nor the floor."""
    member.radio.press()
    member.radio.expect("Deny")
    assert [message.status for message in call.inbox if message.status >= 200] == []
    assert "Granted" not in [control.name for control in call.radio.take()[0]]


def end_emergency(site: Site, group: str) -> None:
    """Everyone hangs up and logs off, which ends the users' states. The group's is then cancelled."""
    for line in list(site.lines.values()):
        if line.established:
            line.hang_up()
    site.forget_lines()
    site.device("alice", register=False).message(group, EMERGENCY_OFF).expect(200)


@pytest.mark.parametrize(
    ("others", "cause"), [(["bob"], "needs 3 affiliated members"), (["carol", "dave"], "a required member")]
)
def test_call_needs_its_affiliated_members(quay: Site, others: list[str], cause: str) -> None:
    switch_on(quay, *others)
    refused(quay["alice"].call("three"), 480, cause, 112)


def test_call_starts_with_enough_members(quay: Site) -> None:
    switch_on(quay, "bob", "carol")
    alice = quay["alice"].call("three")
    bob, carol = answer(quay, "bob", "carol")
    alice.expect(200)
    is_heard(alice, bob, carol)


@pytest.mark.parametrize("group", ["three", "hasty"])
def test_emergency_needs_no_members_and_no_acknowledgements(quay: Site, group: str) -> None:
    switch_on(quay, "carol")
    alice = quay["alice"].call(group, EMERGENCY_ON)
    [carol] = answer(quay, "carol")
    assert "required" not in carol.invitation.info
    assert alice.expect(200).warning is None
    is_heard(alice, carol)
    end_emergency(quay, group)


def test_speech_waits_for_the_member_who_must_acknowledge(quay: Site) -> None:
    switch_on(quay, "bob", "carol")
    alice = quay["alice"].call("strict")
    bob = quay["bob"].incoming()
    [carol] = answer(quay, "carol")
    assert (bob.invitation.info["required"], carol.invitation.info.get("required")) == ("true", None)
    is_still_waiting(alice, carol)
    bob.answer()
    response = alice.expect(200)
    assert response.warning is None
    assert "mc_implicit_request" in response.sdp
    is_heard(alice, bob, carol)
    stops(alice, bob, carol)
    talks(carol, alice, bob)


def test_acknowledged_broadcast_is_heard_from_its_start(quay: Site) -> None:
    switch_on(quay, "bob", "carol")
    alice = quay["alice"].call("strict", {"broadcast-ind": "true"})
    carol, bob = answer(quay, "carol", "bob")
    alice.expect(200)
    is_heard(alice, bob, carol)
    alice.radio.let_go()
    assert "broadcast is over" in carol.expect("BYE").header("Reason")


def test_member_who_is_not_affiliated_is_not_waited_for(quay: Site) -> None:
    switch_on(quay, "carol")
    affiliate(quay["bob"], "routine")
    alice = quay["alice"].call("strict")
    [carol] = answer(quay, "carol")
    assert alice.expect(200).warning is None
    is_heard(alice, carol)


def test_call_is_abandoned_as_soon_as_a_required_member_declines(quay: Site) -> None:
    switch_on(quay, "bob", "carol")
    alice = quay["alice"].call("strict")
    [carol] = answer(quay, "carol")
    quay["bob"].incoming().decline()
    refused(alice, 480, "no acknowledgement from bob@", 112)
    assert "bob" not in carol.expect("BYE").header("Reason")


def test_waiting_call_ends_when_its_initiator_gives_up(quay: Site) -> None:
    alice = opens_session(quay["alice"])
    switch_on(quay, "bob", "carol", "dave")
    alice.start_call("strict").expect(200)
    alice.radio.expect("Connect")
    alice.radio.acknowledge()
    members = answer(quay, "carol", "dave")
    alice.leave_call().expect(200)
    for line in members:
        assert "given up" in line.expect("BYE").header("Reason")
    quay["bob"].incoming().expect("CANCEL")


def test_time_out_abandons_and_names_nobody_without_the_right(quay: Site) -> None:
    switch_on(quay, "alice", "bob")
    carol = quay["carol"].call("hasty")
    [alice] = answer(quay, "alice")
    bob = quay["bob"].incoming()
    bob.ring()
    assert "bob" not in refused(carol, 480, "no acknowledgement", 112).header("Warning")
    alice.expect("BYE")
    bob.expect("CANCEL")
    assert alice.radio.take()[1] == []


def test_nobody_is_rung_for_a_call_that_cannot_get_its_acknowledgements(quay: Site) -> None:
    switch_on(quay, "bob")
    refused(quay["alice"].call("hasty"), 480, "no acknowledgement", 112)


def test_time_out_proceeds_and_the_initiator_is_told_who_is_missing(quay: Site) -> None:
    switch_on(quay, "bob", "carol", "dave")
    alice = quay["alice"].call("lenient")
    [carol] = answer(quay, "carol")
    bob, dave = (quay[name].incoming() for name in ("bob", "dave"))
    assert alice.expect(200).warning == 111
    is_heard(alice, carol)
    assert alice.expect("INFO").info["non-acknowledged-user"] == "sip:bob@setup.example sip:dave@setup.example"
    bob.answer()
    dave.decline()
    assert alice.expect("INFO").info["non-acknowledged-user"] == "sip:dave@setup.example"
    stops(alice, bob, carol)
    talks(bob, alice, carol)


def test_all_in_the_area_must_acknowledge(quay: Site) -> None:
    reports(quay["bob"], report_at(53.545, 9.98))
    reports(quay["carol"], report_at(53.55, 9.98))
    alice = quay["alice"].call("local")
    [carol] = answer(quay, "carol")
    is_still_waiting(alice, carol)
    [bob] = answer(quay, "bob")
    alice.expect(200)
    is_heard(alice, bob, carol)


def test_sessions_start_and_acknowledge(quay: Site) -> None:
    alice, bob = opens_session(quay["alice"]), opens_session(quay["bob"])
    switch_on(quay, "carol")
    alice.start_call("strict").expect(200)
    alice.radio.expect("Connect")
    alice.radio.acknowledge()
    bob.radio.expect("Connect")
    [carol] = answer(quay, "carol")
    carol.radio.press()
    carol.radio.expect("Deny")
    bob.radio.acknowledge()
    is_heard(alice, bob, carol)


def test_caller_on_a_session_is_told_who_is_missing(quay: Site) -> None:
    alice = opens_session(quay["alice"])
    switch_on(quay, "bob", "carol")
    alice.start_call("lenient").expect(200)
    alice.radio.expect("Connect")
    alice.radio.acknowledge()
    [carol] = answer(quay, "carol")
    quay["bob"].incoming().decline()
    is_heard(alice, carol)
    missing = {"mcptt-calling-group-id": "sip:lenient@setup.example", "non-acknowledged-user": "sip:bob@setup.example"}
    assert alice.expect("INFO").info == missing


@pytest.mark.parametrize(("caller", "named"), [("alice", ["sip:bob@setup.example"]), ("carol", [])])
def test_session_of_an_abandoned_call_is_told_names_only_with_the_right(
    quay: Site, caller: str, named: list[str]
) -> None:
    session = opens_session(quay[caller])
    switch_on(quay, "bob")
    session.start_call("strict").expect(200)
    session.radio.expect("Connect")
    session.radio.acknowledge()
    quay["bob"].incoming().decline()
    session.radio.expect("Disconnect")
    session.radio.acknowledge()
    # The answer to a further request follows any INFO.
    session.leave_call().expect(404)
    assert [message.info["non-acknowledged-user"] for message in session.inbox if message.kind == "INFO"] == named


def test_upgrade_to_an_emergency_ends_the_wait(quay: Site) -> None:
    switch_on(quay, "bob", "dave")
    alice = quay["alice"].call("strict")
    bob = quay["bob"].incoming()
    [dave] = answer(quay, "dave")
    dave.reinvite(EMERGENCY_ON)
    dave.expect(200)
    assert alice.expect(200).warning == 111
    is_heard(dave, alice)
    bob.answer()
    end_emergency(quay, "strict")


def test_alert_of_a_member_ends_the_wait(quay: Site) -> None:
    affiliate(quay["bob"], "strict")
    affiliate(quay["alice"], "strict")
    switch_on(quay, "dave")
    alice = quay["alice"].call("strict")
    bob = quay["bob"].incoming()
    [dave] = answer(quay, "dave")
    alerts(dave.phone, "three")
    alice.expect(200)
    talks(dave, alice)
    alerts(dave.phone, "three", ALERT_OFF)
    bob.decline()


def test_call_ends_with_its_initiator_unless_it_is_urgent(quay: Site) -> None:
    switch_on(quay, "bob", "carol")
    alice = quay["alice"].call("led", floor=NO_REQUEST)
    bob, carol = answer(quay, "bob", "carol")
    alice.expect(200)
    alice.hang_up()
    for line in (bob, carol):
        assert "the initiator has left" in line.expect("BYE").header("Reason")

    alice = quay["alice"].call("led", EMERGENCY_ON)
    bob, carol = answer(quay, "bob", "carol")
    alice.expect(200)
    is_heard(alice, bob, carol)
    stops(alice, bob, carol)
    alice.hang_up()
    talks(bob, carol)
    end_emergency(quay, "led")


def test_chat_call_ends_when_too_few_remain(quay: Site) -> None:
    alice, bob = joins(quay["alice"], "trio"), joins(quay["bob"], "trio")
    talks(alice, bob)
    carol = joins(quay["carol"], "trio")
    affiliate(carol.phone)
    for line in (alice, bob):
        assert 'cause=200;text="fewer than 3' in line.expect("BYE").header("Reason")


def test_higher_group_takes_a_device_and_gives_it_back(quay: Site) -> None:
    switch_on(quay, "carol")
    alice_in_chat, bob_in_chat = joins(quay["alice"], "lounge"), joins(quay["bob"], "lounge")
    alice_fixed, bob_fixed = joins(quay["alice"], "fixed"), joins(quay["bob"], "fixed")
    dave = quay["dave"].call("command")
    assert "pre-empted by a call of command" in bob_in_chat.expect("BYE").header("Reason")
    [bob] = answer(quay, "bob")
    dave.expect(200)
    is_heard(dave, bob)
    talks(alice_fixed, bob_fixed)

    alice = quay["alice"].call("routine", floor=NO_REQUEST)
    [carol] = answer(quay, "carol")
    alice.expect(200)
    talks(alice, carol)
    assert quay["bob"].unanswered == []

    dave.hang_up()
    again = {line.invitation.info["session-type"]: line for line in answer(quay, "bob", "bob")}
    talks(again["chat"], alice_in_chat, not_by=[bob_in_chat])
    talks(again["prearranged"], alice, carol)


def test_session_is_moved_to_the_higher_call(quay: Site) -> None:
    bob = opens_session(quay["bob"])
    switch_on(quay, "carol")
    alice = quay["alice"].call("routine", floor=NO_REQUEST)
    bob.radio.expect("Connect")
    bob.radio.acknowledge()
    [carol] = answer(quay, "carol")
    alice.expect(200)
    dave = quay["dave"].call("command")
    while bob.radio.expect("Connect").text(GROUP_IDENTITY) != "sip:command@setup.example":
        pass
    bob.radio.acknowledge()
    dave.expect(200)
    is_heard(dave, bob)
    talks(alice, carol)
    assert bob.radio.take()[1] == []


def test_emergency_is_not_preempted_and_calls_its_members_back(quay: Site) -> None:
    switch_on(quay, "bob", "carol")
    dave = quay["dave"].call("command", floor=NO_REQUEST)
    answer(quay, "bob")
    dave.expect(200)
    alice = quay["alice"].call("routine", floor=NO_REQUEST)
    [carol] = answer(quay, "carol")
    alice.expect(200)
    alice.reinvite(EMERGENCY_ON)
    [bob] = answer(quay, "bob")
    quay["bob"].incoming("MESSAGE")
    is_heard(alice, bob, carol)
    stops(alice, bob, carol)

    dave.hang_up()
    dave = quay["dave"].call("command")
    [bob_in_command] = answer(quay, "bob")
    dave.expect(200)
    is_heard(dave, bob_in_command)
    talks(bob, alice, carol)
    end_emergency(quay, "routine")


def test_normal_end_of_a_connected_call_has_the_cause_200(quay: Site) -> None:
    """A phone shows any other cause as a fault."""
    switch_on(quay, "bob")
    alice = quay["alice"].call("routine")
    [bob] = answer(quay, "bob")
    alice.expect(200)
    bob.hang_up()
    assert 'cause=200;text="nobody else' in alice.expect("BYE").header("Reason")


def test_user_in_the_emergency_state_keeps_its_listener(quay: Site) -> None:
    affiliate(quay["bob"], "routine", "command")
    alice = quay["alice"].call("routine")
    [bob] = answer(quay, "bob")
    alice.expect(200)
    alerts(alice.phone, "led")
    dave = quay["dave"].call("command")
    [bob_in_command] = answer(quay, "bob")
    dave.expect(200)
    alerts(alice.phone, "led", ALERT_OFF)
    is_heard(dave, bob_in_command)
    assert bob.established
    is_heard(alice, bob)


def test_alert_of_the_initiator_ends_the_wait(quay: Site) -> None:
    affiliate(quay["bob"], "strict")
    affiliate(quay["carol"], "strict")
    alice = quay["alice"].call("strict")
    bob = quay["bob"].incoming()
    [carol] = answer(quay, "carol")
    alerts(alice.phone, "three")
    try:
        alice.expect(200)
        is_heard(alice, carol)
    finally:
        alerts(alice.phone, "three", ALERT_OFF)
    bob.decline()
