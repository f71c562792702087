"""Emergency and imminent peril in groups."""

import pytest

from harness.radio import EMERGENCY, IMMINENT_PERIL
from harness.site import Site

from .checks import EMERGENCY_OFF, EMERGENCY_ON, answers, is_heard, joins, nothing_left, refused, stops, talks

PERIL_ON = {"imminentperil-ind": "true"}
PERIL_OFF = {"imminentperil-ind": "false"}


def test_peril_outranks_a_talker_and_emergency_outranks_peril(fire: Site) -> None:
    bob, carol = joins(fire["bob"], "alarm"), joins(fire["carol"], "alarm")
    carol.radio.press()
    is_heard(carol, bob)

    bob.reinvite(PERIL_ON)
    bob.expect(200)
    carol.radio.expect("Revoke")
    carol.radio.let_go()
    assert is_heard(bob, carol).indicates(IMMINENT_PERIL)
    carol.reinvite(PERIL_OFF)
    refused(carol, 403, "lacks the right cancel-imminent-peril")

    assert fire["alice"].incoming("MESSAGE").invitation.info["imminentperil-ind"] == "true"
    alice = joins(fire["alice"], "alarm", EMERGENCY_ON)
    bob.radio.expect("Revoke")
    bob.radio.let_go()
    assert is_heard(alice, bob, carol).indicates(EMERGENCY)
    stops(alice, bob, carol)
    bob.reinvite(PERIL_ON)
    bob.expect(200)
    assert talks(carol, alice, bob).indicates(EMERGENCY)

    alice.reinvite(EMERGENCY_OFF)
    alice.expect(200)
    assert not talks(carol, alice, bob).indicates(EMERGENCY | IMMINENT_PERIL)


def test_emergency_outlasts_the_call_until_it_is_cancelled(fire: Site) -> None:
    alice, carol = fire["alice"], fire["carol"]

    def call_is_an_emergency(info: dict[str, str]) -> bool:
        call = alice.call("lasting", info)
        member = answers(carol, call)
        granted = is_heard(call, member)
        call.hang_up()
        member.expect("BYE")
        nothing_left(fire)
        return granted.indicates(EMERGENCY)

    assert call_is_an_emergency(EMERGENCY_ON)
    refused(carol.message("lasting", EMERGENCY_OFF), 403, "lacks the right cancel-emergency")
    refused(fire["bob"].message("lasting", EMERGENCY_OFF), 403, "not a member")
    assert call_is_an_emergency(EMERGENCY_OFF)
    alice.message("lasting", EMERGENCY_OFF).expect(200)
    assert carol.incoming("MESSAGE").invitation.info["emergency-ind"] == "false"
    assert not call_is_an_emergency({})


def test_emergency_times_out(fire: Site) -> None:
    bob = joins(fire["bob"], "fleeting")
    alice = joins(fire["alice"], "fleeting", EMERGENCY_ON)
    is_heard(alice, bob)
    stops(alice, bob)
    assert bob.expect("INVITE").info["emergency-ind"] == "true"
    assert bob.expect("INVITE").info["emergency-ind"] == "false"
    assert not talks(bob, alice).indicates(EMERGENCY)


@pytest.mark.parametrize(
    ("caller", "group", "info", "cause"),
    [
        ("carol", "alarm", EMERGENCY_ON, "lacks the right emergency"),
        ("carol", "alarm", PERIL_ON, "lacks the right imminent-peril"),
        ("alice", "calm", EMERGENCY_ON, "emergency is not allowed in calm"),
        ("alice", "calm", PERIL_ON, "imminent-peril is not allowed in calm"),
    ],
)
def test_refusal(fire: Site, caller: str, group: str, info: dict[str, str], cause: str) -> None:
    refused(fire[caller].call(group, info), 403, cause)
