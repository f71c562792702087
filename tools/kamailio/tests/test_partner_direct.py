"""Media straight between the city's handsets and the province's node, with the floor by way of the city's node."""

import os
import signal
from collections.abc import Iterator

import pytest

from harness import presence, sessions
from harness.radio import EMERGENCY
from harness.site import Site
from harness.waiting import until

from .checks import (
    EMERGENCY_OFF,
    EMERGENCY_ON,
    answers,
    is_heard,
    joins,
    legs_on_node,
    opens_session,
    refused,
    stops,
    talks,
)
from .partner_sites import JOINT, LOUNGE, STRICT, affiliated, running
from .test_set_up import is_still_waiting


@pytest.fixture(scope="module")
def sharing_sites(tmp_path_factory: pytest.TempPathFactory) -> Iterator[list[Site]]:
    with running(tmp_path_factory.mktemp("direct"), "province", "city", pair=1, media="direct") as sites:
        yield sites


@pytest.mark.parametrize("host_starts", [True, False])
def test_own_node_carries_only_the_floor(province: Site, city: Site, host_starts: bool) -> None:
    phones = [province["alice"], affiliated(city, "quinn"), affiliated(city, "pat")]
    caller, first, second = phones if host_starts else reversed(phones)
    call = caller.call(JOINT)
    lines = [answers(first, call), second.incoming().answer()]
    assert lines[1].invitation.info["mcptt-calling-user-id"] == f"sip:{caller.id}"
    is_heard(call, *lines)
    stops(call, *lines)
    talks(lines[0], call, lines[1])
    relayed = [leg["stats"] for leg in legs_on_node(city)]
    assert [stats["media_packets_received"] + stats["media_packets_sent"] for stats in relayed] == [0] * 4
    assert all(stats["floor_packets_received"] + stats["floor_packets_sent"] for stats in relayed)
    call.hang_up()
    lines[0].hang_up()
    lines[1].expect("BYE")


def test_joiner_learns_who_talks_and_pre_empts_in_an_emergency(province: Site, city: Site) -> None:
    alice, quinn = joins(province["alice"], LOUNGE), joins(affiliated(city, "quinn"), LOUNGE)
    alice.radio.press()
    quinn.radio.expect("Taken")
    pat = joins(affiliated(city, "pat"), LOUNGE)
    is_heard(alice, pat)
    pat.refer("quinn")
    refused(pat, 405, "takes no REFER")
    quinn.radio.take()
    quinn.reinvite(EMERGENCY_ON)
    refused(quinn, 403, "lacks the right emergency")
    pat.reinvite(EMERGENCY_ON)
    assert pat.expect(200).info["emergency-ind"] == "true"
    alice.radio.expect("Revoke")
    alice.radio.let_go()
    assert is_heard(pat, alice, quinn).indicates(EMERGENCY)
    stops(pat, alice, quinn)
    assert [line.expect("INVITE").info["emergency-ind"] for line in (alice, quinn)] == ["true", "true"]
    pat.reinvite(EMERGENCY_OFF)
    pat.expect(200)
    assert [line.expect("INVITE").info["emergency-ind"] for line in (alice, quinn)] == ["false", "false"]


def test_session_that_asks_for_an_emergency_call_is_called_back(province: Site, city: Site) -> None:
    alice, pat = joins(province["alice"], LOUNGE), affiliated(city, "pat")
    session = opens_session(pat)
    session.start_call(LOUNGE, EMERGENCY_ON).expect(200)
    line = pat.incoming().answer()
    assert line.invitation.info["emergency-ind"] == "true"
    assert pat.incoming("MESSAGE").invitation.info["emergency-ind"] == "true"
    assert is_heard(line, alice).indicates(EMERGENCY)
    stops(line, alice)
    talks(alice, line)
    line.reinvite(EMERGENCY_OFF)
    line.expect(200)

    session.start_call("calm@province.example", EMERGENCY_ON).expect(200)
    assert "emergency" in sessions.takes(session, "Connect").text(sessions.WARNING_TEXT)
    sessions.takes(session, "Disconnect")
    pat.message("calm@province.example", EMERGENCY_OFF).expect(200)


def test_late_entry_and_de_affiliation(province: Site, city: Site) -> None:
    bob, late = province["bob"], city["late"]
    call = province["alice"].call(JOINT)
    callee = answers(bob, call)
    presence.affiliate(late, JOINT)
    line = late.incoming().answer()
    is_heard(call, callee, line)
    presence.affiliate(late)
    line.expect("BYE")


@pytest.mark.parametrize("host_starts", [True, False])
def test_speech_waits_for_a_partners_user_who_must_acknowledge(province: Site, city: Site, host_starts: bool) -> None:
    alice, pat, quinn = province["alice"], affiliated(city, "pat"), affiliated(city, "quinn")
    caller, callee = (alice, pat) if host_starts else (pat, alice)
    call = caller.call(STRICT)
    first, second = callee.incoming().answer(), quinn.incoming()
    assert (first.invitation.info.get("required"), second.invitation.info["required"]) == (None, "true")
    until("the first answer at the host", lambda: sum(bool(leg["media"]) for leg in legs_on_node(province)) == 2)
    is_still_waiting(call, first)
    second.answer()
    call.expect(200)
    is_heard(call, first, second)
    call.hang_up()
    for line in (first, second):
        assert "initiator has left" in line.expect("BYE").header("Reason")

    call = caller.call(STRICT)
    first = callee.incoming().answer()
    quinn.incoming().decline()
    refused(call, 480, "no acknowledgement", 112)
    first.expect("BYE")


def test_refusals(city: Site) -> None:
    refused(affiliated(city, "pat").call("watch@province.example"), 403, "may only listen", 119)
    refused(city["pat"].call(LOUNGE, floor=None), 488, "both speech and floor control")
    refused(opens_session(city["pat"]).start_call(LOUNGE), 403, "need an INVITE", 100)


def test_user_is_released_when_the_host_stops_answering(province: Site, city: Site) -> None:
    alice, pat = joins(province["alice"], LOUNGE), joins(affiliated(city, "pat"), LOUNGE)
    talks(alice, pat)
    os.kill(province.process_id, signal.SIGSTOP)
    try:
        assert "province.example cannot be reached" in pat.expect("BYE").text
    finally:
        os.kill(province.process_id, signal.SIGCONT)
    until("the host to learn of it", lambda: len(legs_on_node(province)) == 1)
