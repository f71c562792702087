"""Private calls, and the services that are never diverted."""

from collections.abc import Callable

import pytest

from harness.bodies import MCPTT_INFO
from harness.radio import ALIAS, EMERGENCY
from harness.site import Site

from .checks import (
    EMERGENCY_OFF,
    EMERGENCY_ON,
    answers,
    connect,
    converse,
    is_heard,
    nothing_left,
    refused,
    talks,
    users_on_node,
)

FIRST_TO_ANSWER = {"session-type": "first-to-answer"}
AMBIENT = {"session-type": "ambient-listening"}
AS_DRIVER = {"functional-alias-URI": "sip:driver@fire.example"}


def test_call_is_answered_by_hand(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob")
    callee = bob.incoming()
    assert callee.invitation.header("Answer-Mode") == "Manual"
    callee.ring()
    call.expect(180)
    callee.answer()
    assert "mc_implicit_request" in call.expect(200).body
    converse(call, callee)
    callee.hang_up()
    call.expect("BYE")


@pytest.mark.parametrize(("asked", "told"), [("Auto", "Auto"), ("Manual", "Manual")])
def test_call_is_answered_automatically_unless_the_caller_objects(fire: Site, asked: str, told: str) -> None:
    auto = fire["auto"]
    call = fire["alice"].call("auto", headers={"Answer-Mode": asked})
    callee = answers(auto, call)
    assert callee.invitation.header("Answer-Mode") == told
    converse(call, callee)


def test_call_without_floor_control_carries_both_ways_at_once(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob", floor=None)
    callee = answers(bob, call)
    there, back = call.radio.speak(), callee.radio.speak()
    assert (callee.radio.hear(3), call.radio.hear(3)) == (there, back)


def test_domain_has_no_case_and_unknown_elements_are_ignored(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob@FIRE.example", {"note": "Åsa ringer"})
    converse(call, answers(bob, call))


def test_emergency_without_floor_control_is_told_by_sip(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob", EMERGENCY_ON, floor=None)
    callee = answers(bob, call)
    assert callee.invitation.info["emergency-ind"] == "true"
    speech = callee.radio.speak()
    assert call.radio.hear(3) == speech


def test_call_starts_as_an_emergency(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob", EMERGENCY_ON)
    callee = answers(bob, call)
    assert callee.invitation.info["emergency-ind"] == "true"
    assert is_heard(call, callee).indicates(EMERGENCY)


def test_callee_raises_an_emergency_and_takes_the_floor(fire: Site) -> None:
    call, callee = connect(fire["carol"], fire["bob"])
    call.radio.press()
    is_heard(call, callee)
    callee.reinvite(EMERGENCY_ON)
    callee.expect(200)
    assert call.expect("INVITE").info["emergency-ind"] == "true"
    call.radio.expect("Revoke")
    call.radio.let_go()
    assert is_heard(callee, call).indicates(EMERGENCY)

    call.reinvite(EMERGENCY_OFF)
    refused(call, 403, "lacks the right cancel-emergency")
    callee.reinvite(EMERGENCY_OFF)
    callee.expect(200)
    callee.radio.let_go()
    assert not talks(call, callee).indicates(EMERGENCY)


def test_refused_upgrade_leaves_the_call_as_it_was(fire: Site) -> None:
    call, callee = connect(fire["carol"], fire["bob"])
    call.reinvite(EMERGENCY_ON)
    refused(call, 403, "lacks the right emergency")
    assert not talks(call, callee).indicates(EMERGENCY)


def test_alias_calls_an_alias(fire: Site) -> None:
    dave = fire["dave"]
    call = fire["alice"].call("commander", AS_DRIVER)
    callee = dave.incoming().answer()
    assert call.expect(200).info["mcptt-called-party-id"] == "sip:dave@fire.example"
    assert callee.radio.expect("Taken").text(ALIAS) == "sip:driver@fire.example"
    speech = call.radio.speak()
    assert callee.radio.hear(3) == speech


@pytest.mark.parametrize(
    ("caller", "target", "info", "status", "cause"),
    [
        ("mute", "bob", {}, 403, "lacks the right private-call"),
        ("narrow", "carol", {}, 403, "may not call carol"),
        ("alice", "picky", {}, 403, "takes no calls from alice"),
        ("alice", "nobody", {}, 404, "not a known user"),
        ("alice", "bob@elsewhere.example", {}, 404, "not a known user"),
        ("alice", "alice", {}, 482, "leads back"),
        ("alice", "absent", {}, 480, "cannot be reached"),
        ("alice", "vacant", {}, 480, "nobody else has the alias"),
        ("bob", "commander", AS_DRIVER, 403, "does not have the alias"),
        ("alice", "desk", AS_DRIVER, 403, "driver@fire.example may not call desk"),
        ("bob", "control", {}, 403, "control@fire.example takes no calls"),
        ("carol", "bob", EMERGENCY_ON, 403, "lacks the right emergency"),
        ("alice", "bob", {"imminentperil-ind": "true"}, 403, "not allowed in a private call"),
        ("carol", "commander", FIRST_TO_ANSWER, 403, "lacks the right first-to-answer"),
        ("alice", "picky", FIRST_TO_ANSWER, 403, "takes no calls"),
        ("alice", "vacant", FIRST_TO_ANSWER, 480, "nobody else has the alias"),
        ("carol", "bob", AMBIENT, 403, "lacks the right ambient-listening"),
        ("alice", "picky", AMBIENT, 403, "takes no calls"),
        ("alice", "bob", {"session-type": "video"}, 400, "session-type"),
    ],
)
def test_refusal(fire: Site, caller: str, target: str, info: dict[str, str], status: int, cause: str) -> None:
    refused(fire[caller].call(target, info), status, cause)


def test_body_that_is_not_xml(fire: Site) -> None:
    refused(fire["alice"].request("INVITE", fire.profile.psi, parts={MCPTT_INFO: "<open>"}), 400, "not XML")


def test_offer_that_the_node_refuses(fire: Site) -> None:
    refused(fire["alice"].call("bob", sdp="v=0\r\ns=-\r\n"), 488, "the media node refuses")


def test_user_has_a_limited_number_of_calls(fire: Site) -> None:
    connect(fire["alice"], fire["bob"])
    connect(fire["alice"], fire["carol"])
    refused(fire["alice"].call("dave"), 486, "has 2 calls already")
    refused(fire["alice"].call("crew", FIRST_TO_ANSWER, listed=["dave"]), 486, "has 2 calls already")
    answers(fire["dave"], fire["alice"].call("dave", EMERGENCY_ON))
    refused(fire["alice"].call("dave", EMERGENCY_ON), 486, "has 3 calls already")


def test_calls_count_whatever_they_are_addressed_to(fire: Site) -> None:
    for phone in (fire["bob"], fire["carol"]):
        answers(phone, fire["alice"].call("crew", FIRST_TO_ANSWER, listed=[phone.name]))
    refused(fire["alice"].call("dave"), 486, "has 2 calls already")


def test_timers_end_an_idle_call_and_a_long_one(own_site: Callable[[str], Site]) -> None:
    site = own_site("hang_s = 1\nlongest_call_s = 4")
    bob = site["bob"]
    without_floor = site["alice"].call("bob", floor=None)
    answers(bob, without_floor)
    idle, _ = connect(site["alice"], site["carol"])
    assert "hang time" in idle.expect("BYE").header("Reason")
    assert "longest duration" in without_floor.expect("BYE").header("Reason")
    nothing_left(site)


def test_busy_callee(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob")
    bob.incoming().busy()
    refused(call, 486, "did not take the call")


def test_cancel_leaves_no_leg(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob")
    callee = bob.incoming()
    callee.ring()
    call.expect(180)
    assert users_on_node(fire) == ["alice", "bob"]
    call.cancel()
    call.expect(487)
    callee.expect("CANCEL")
    nothing_left(fire)


def test_missing_ack_leaves_no_leg(fire: Site) -> None:
    kept, kept_callee = connect(fire["carol"], fire["dave"])
    bob = fire["bob"]
    call = fire["alice"].call("bob")
    call.sends_ack = False
    callee = answers(bob, call)
    assert "no ACK" in call.expect("BYE").header("Reason")
    callee.expect("BYE")
    assert users_on_node(fire) == ["carol", "dave"]
    talks(kept, kept_callee, not_by=[call, callee])


def test_first_to_answer_gets_the_call_and_a_late_answer_gets_no_media(fire: Site) -> None:
    phones = [fire[name] for name in ("auto", "to-carol", "dave")]
    call = fire["alice"].call("", FIRST_TO_ANSWER, listed=[phone.name for phone in phones])
    cancelled, winner, late = (phone.incoming() for phone in phones)
    assert cancelled.invitation.header("Priv-Answer-Mode") == "Manual"
    late.obeys_cancel = False
    for line in (cancelled, winner, late):
        line.ring()
    call.expect(180)
    winner.answer()
    assert call.expect(200).info["mcptt-called-party-id"] == "sip:to-carol@fire.example"
    cancelled.expect("CANCEL")
    late.expect("CANCEL")
    late.answer().expect("BYE")
    assert late.radio.take() == ([], [])
    assert users_on_node(fire) == ["alice", "to-carol"]
    converse(call, winner, not_by=[cancelled, late])


def test_two_answers_at_once_give_one_call(fire: Site) -> None:
    phones = fire["dave"], fire["erin"]
    call = fire["alice"].call("commander", FIRST_TO_ANSWER)
    first, second = (phone.incoming() for phone in phones)
    second.obeys_cancel = False
    for line in (first, second):
        line.accept()
    assert call.expect(200).info["mcptt-called-party-id"] == "sip:dave@fire.example"
    second.expect("BYE")
    assert second.radio.take() == ([], [])
    converse(call, first, not_by=[second])


def test_answer_that_crosses_the_callers_cancel_is_released(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob")
    callee = bob.incoming()
    callee.obeys_cancel = False
    call.cancel()
    call.expect(487)
    callee.answer().expect("BYE")
    assert callee.radio.take() == ([], [])


def test_first_to_answer_rings_all_of_an_alias_and_follows_no_deflection(fire: Site) -> None:
    dave, erin = fire["dave"], fire["erin"]
    call = fire["alice"].call("commander", FIRST_TO_ANSWER)
    deflecting = dave.incoming()
    deflecting.deflect("carol")
    deflecting.expect("ACK")
    converse(call, answers(erin, call), not_by=[deflecting])


def test_first_to_answer_list_is_limited(fire: Site) -> None:
    call = fire["alice"].call("", FIRST_TO_ANSWER, listed=["bob", "carol", "dave", "erin"])
    refused(call, 403, "more than 3 users")


def test_first_to_answer_shows_the_alias_that_was_dialled(fire: Site) -> None:
    carol, erin = fire["carol"], fire["erin"]
    call = fire["alice"].call("", FIRST_TO_ANSWER, listed=["carol", "commander"])
    by_name, by_alias = carol.incoming(), erin.incoming().answer()
    assert "called-functional-alias-URI" not in by_name.invitation.info
    for message in (by_alias.invitation, call.expect(200)):
        assert message.info["called-functional-alias-URI"] == "sip:commander@fire.example"
    converse(call, by_alias, not_by=[by_name])


def test_first_to_answer_is_a_private_call_to_a_client_of_release_13(fire: Site) -> None:
    early = fire["early"]
    call = fire["alice"].call("", FIRST_TO_ANSWER, listed=["early"])
    callee = answers(early, call)
    assert callee.invitation.info["session-type"] == "private"
    assert callee.invitation.header("Priv-Answer-Mode") == "Manual"
    converse(call, callee)
