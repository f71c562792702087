"""Simultaneous sessions, which are in several calls at once."""

import pytest

from harness.line import Line
from harness.multiplex import Simultaneous
from harness.phone import Phone
from harness.radio import EMERGENCY, NO_REQUEST
from harness.sessions import BUSY, Ringing, cause_of, publish_settings, takes
from harness.site import Site
from harness.waiting import until

from .checks import (
    EMERGENCY_OFF,
    EMERGENCY_ON,
    is_heard,
    joins,
    legs_on_node,
    opens_session,
    refused,
    restart_node,
    stops,
    talks,
)

MULTIPLEX = f"{NO_REQUEST};mc_floor_ssrc=77"


def opens(phone: Phone, mode: str = "automatic") -> Simultaneous:
    publish_settings(phone, mode, multiplex=True)
    line = phone.open_session(MULTIPLEX)
    assert "mc_floor_ssrc=" in line.expect(200).sdp
    return Simultaneous(line)


def connected(session: Simultaneous) -> Line:
    call = session.next_call()
    takes(call, "Connect")
    return call


def enters(session: Simultaneous, group: str) -> Line:
    session.line.start_call(group).expect(200)
    return connected(session)


def test_session_is_in_group_and_private_calls_at_once(depot: Site) -> None:
    desk = opens(depot["desk"])
    alice, chat = joins(depot["alice"], "low"), enters(desk, "low")
    carol, called = depot["carol"].call("called", floor=NO_REQUEST), connected(desk)
    bob, private = depot["bob"].call("desk", floor=NO_REQUEST), connected(desk)
    for line in (carol, bob):
        line.expect(200)
    pairs = ((alice, chat), (carol, called), (bob, private))
    for talker, listener in pairs:
        talker.radio.press()
        is_heard(talker, listener)
    speech = [talker.radio.speak() for talker, _ in pairs]
    assert [listener.radio.hear(3) for _, listener in pairs] == speech
    for other, own in pairs:
        stops(other, own)
        talks(own, other)
    refused(desk.line.start_call("low"), 486, "in that call already", 123)

    chat.leave_call().expect(200)
    takes(chat, "Disconnect")
    talks(private, bob)
    desk.line.hang_up()
    for line in (carol, bob):
        line.expect("BYE")


def test_private_calls_ring_and_fail_beside_a_group_call(depot: Site) -> None:
    desk, phone = opens(depot["desk"], "manual"), depot["carol"]
    alice, chat = joins(depot["alice"], "low"), enters(desk, "low")
    desk.line.start_call("carol").expect(200)
    phone.incoming().busy()
    assert cause_of(takes(desk.next_call(), "Disconnect")) == BUSY

    ringing = Ringing(desk.line)
    bob = depot["bob"].call("desk", floor=NO_REQUEST)
    ringing.ring()
    talks(chat, alice)
    ringing.accept()
    bob.expect(200)
    talks(connected(desk), bob)
    talks(alice, chat)


def test_upgrade_applies_to_the_call_that_it_names(depot: Site) -> None:
    desk = opens(depot["desk"])
    alice, low = joins(depot["alice"], "low"), enters(desk, "low")
    bob, high = joins(depot["bob"], "high"), enters(desk, "high")
    desk.line.reinvite(EMERGENCY_ON)
    refused(desk.line, 403, "no call of that name", 137)
    named = {"mcptt-request-uri": "sip:high@sessions.example"}
    desk.line.reinvite(EMERGENCY_ON | named)
    desk.line.expect(200)
    assert is_heard(high, bob).indicates(EMERGENCY)
    stops(high, bob)
    desk.line.start_call("high", EMERGENCY_OFF).expect(200)
    for _ in ("the upgrade", "its cancellation"):
        alice.phone.incoming("MESSAGE")
    assert not talks(alice, low).indicates(EMERGENCY)
    assert not talks(high, bob).indicates(EMERGENCY)


def test_limit_on_calls_heard_prefers_the_higher_group_and_then_a_private_call(depot: Site) -> None:
    single = opens(depot["single"])
    alice, low = joins(depot["alice"], "low"), enters(single, "low")
    bob, high = joins(depot["bob"], "high"), enters(single, "high")
    carol, private = depot["carol"].call("single", floor=NO_REQUEST), connected(single)
    carol.expect(200)
    for talker, listener in ((alice, low), (bob, high), (carol, private)):
        talker.radio.press()
        is_heard(talker, listener)

    def withheld() -> int:
        carol.radio.speak()
        return sum(leg["stats"].get("media_packets_withheld", 0) for leg in legs_on_node(depot))

    for talker in (carol, alice, bob):
        talker.radio.speak()
    until("withheld speech", lambda: withheld() == 6)
    assert (low.radio.take()[1], high.radio.take()[1]) == ([], [])


@pytest.mark.parametrize(("declares", "floor"), [(False, MULTIPLEX), (True, NO_REQUEST)])
def test_session_takes_one_call_without_both_the_setting_and_the_offer(depot: Site, declares: bool, floor: str) -> None:
    publish_settings(depot["desk"], "automatic", multiplex=declares)
    session = depot["desk"].open_session(floor)
    session.expect(200)
    session.start_call("low").expect(200)
    refused(session.start_call("high"), 486, "in a call already", 103)


def test_idle_session_becomes_simultaneous_by_a_new_offer(depot: Site) -> None:
    line = opens_session(depot["desk"])
    publish_settings(line.phone, "automatic", multiplex=True)
    line.invite(floor=MULTIPLEX).expect(200)
    desk = Simultaneous(line)
    for group in ("low", "high"):
        talks(enters(desk, group), joins(depot["alice"], group))


def test_calls_of_a_session_outlive_a_restart_of_the_node(depot: Site) -> None:
    desk = opens(depot["desk"])
    calls = [(enters(desk, group), joins(depot["alice"], group)) for group in ("low", "high")]
    restart_node(depot)
    for own, other in calls:
        takes(own, "Connect")
        talks(own, other)
        talks(other, own)
