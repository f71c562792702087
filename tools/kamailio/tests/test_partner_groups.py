"""Calls in groups that the province hosts, with members in the city."""

import pytest

from harness import presence
from harness.radio import EMERGENCY, IMMINENT_PERIL, PRIORITY
from harness.site import Site
from harness.waiting import until

from .checks import (
    EMERGENCY_OFF,
    EMERGENCY_ON,
    answers,
    is_heard,
    joins,
    legs_on_node,
    logs,
    opens_session,
    refused,
    stops,
    talks,
)
from .partner_sites import JOINT, LOUNGE, QUORUM, affiliated, await_link


def test_host_starts_and_speech_crosses_once(province: Site, city: Site) -> None:
    pat, quinn, bob = affiliated(city, "pat"), affiliated(city, "quinn"), province["bob"]
    call = province["alice"].call(JOINT)
    first = answers(pat, call)
    assert first.invitation.info["mcptt-calling-user-id"] == "sip:alice@province.example"
    assert first.invitation.info["mcptt-calling-group-id"] == f"sip:{JOINT}"
    second, third = quinn.incoming().answer(), bob.incoming().answer()
    is_heard(call, first, second, third)
    stops(call, first, second, third)
    [link] = [leg for leg in legs_on_node(province) if leg["role"] == "downstream"]
    assert link["stats"]["media_packets_sent"] == first.radio.packets["unicast"] == second.radio.packets["unicast"]
    assert talks(first, call, second, third).fields[PRIORITY][0] == 5


@pytest.mark.parametrize("answerer", ["alice", "quinn"])
def test_partner_starts(province: Site, city: Site, answerer: str) -> None:
    other = province["alice"] if answerer == "alice" else affiliated(city, "quinn")
    call = affiliated(city, "pat").call(JOINT)
    callee = answers(other, call)
    assert callee.invitation.info["mcptt-calling-user-id"] == "sip:pat@city.example"
    is_heard(call, callee)
    stops(call, callee)
    talks(callee, call)
    callee.hang_up()
    call.expect("BYE")


def test_one_floor_for_both_systems_in_a_chat_group(province: Site, city: Site) -> None:
    pat = joins(affiliated(city, "pat"), LOUNGE)
    alice = joins(province["alice"], LOUNGE)
    late = joins(city["late"], LOUNGE)
    await_link(province, city)
    alice.radio.press()
    is_heard(alice, pat, late)
    late.radio.press()
    late.radio.expect("Queued")
    alice.radio.let_go()
    is_heard(late, alice, pat)


def test_late_entry_at_the_partner_and_leaving_by_de_affiliation(province: Site, city: Site) -> None:
    bob, late = province["bob"], city["late"]
    call = province["alice"].call(JOINT)
    callee = answers(bob, call)
    is_heard(call, callee)
    stops(call, callee)
    with logs(province, f"late@city.example is affiliated to {JOINT}"):
        presence.affiliate(late, JOINT)
    line = late.incoming().answer()
    await_link(province, city)
    talks(line, call, callee)
    with logs(province, f"late@city.example has de-affiliated from {JOINT}"):
        presence.affiliate(late)
    line.expect("BYE")
    talks(call, callee, not_by=[line])


def test_host_refuses_an_affiliation_that_the_partner_allows(province: Site, city: Site) -> None:
    rex = city["rex"]
    subscription = presence.subscribe(rex)
    assert presence.notified(subscription) == {}
    presence.affiliate(rex, JOINT)
    assert presence.notified(subscription) == {"joint": "affiliating"}
    assert presence.notified(subscription) == {}


@pytest.mark.parametrize(
    ("user", "group", "status", "cause", "warning"),
    [
        ("rex", "lounge", 403, "not a member", 116),
        ("quinn", "calm", 403, "not a member", 116),
        ("late", "joint", 403, "not affiliated", 120),
        ("late", "closed", 404, "not a group that is shared", 163),
        ("pat", "watch", 403, "may only listen", 119),
        ("pat", "joint", 480, "nobody else", None),
    ],
)
def test_refusal(city: Site, user: str, group: str, status: int, cause: str, warning: int | None) -> None:
    refused(affiliated(city, user).call(f"{group}@province.example"), status, cause, warning)


def test_group_cannot_be_entered_by_a_private_call(province: Site, city: Site) -> None:
    line = joins(province["alice"], "quiet")
    refused(city["pat"].call("quiet@province.example"), 403, "only through its own system", 100)
    assert line.inbox == []


def test_hosts_hang_time_ends_the_call_for_all(province: Site, city: Site) -> None:
    pat = affiliated(city, "pat")
    call = province["alice"].call("hasty")
    callee = answers(pat, call)
    is_heard(call, callee)
    stops(call, callee)
    with logs(province, "the hang time ran out"):
        assert "hang time" in callee.expect("BYE").header("Reason")
    assert "hang time" in call.expect("BYE").header("Reason")


def test_cancel_reaches_the_other_system(province: Site, city: Site) -> None:
    alice = province["alice"]
    call = affiliated(city, "pat").call(JOINT)
    callee = alice.incoming()
    call.cancel()
    call.expect(487)
    callee.expect("CANCEL")


def test_emergency_at_the_partner_pre_empts_the_hosts_talker(province: Site, city: Site) -> None:
    alice, pat = joins(province["alice"], LOUNGE), joins(affiliated(city, "pat"), LOUNGE)
    await_link(province, city)
    alice.radio.press()
    is_heard(alice, pat)
    pat.reinvite(EMERGENCY_ON)
    pat.expect(200)
    told = alice.expect("INVITE").info
    assert (told["emergency-ind"], told["mcptt-calling-user-id"]) == ("true", "sip:pat@city.example")
    alice.radio.expect("Revoke")
    alice.radio.let_go()
    assert is_heard(pat, alice).indicates(EMERGENCY)

    # Only the city knows that the talker is in an emergency, so it brings back what the province has cancelled.
    alice.reinvite(EMERGENCY_OFF)
    alice.expect(200)
    assert alice.expect("INVITE").info["emergency-ind"] == "true"
    stops(pat, alice)
    pat.reinvite(EMERGENCY_OFF)
    pat.expect(200)
    assert alice.expect("INVITE").info["emergency-ind"] == "false"
    assert not talks(alice, pat).indicates(EMERGENCY)


def test_peril_call_and_its_cancellation_outside_a_call(province: Site, city: Site) -> None:
    pat, alice = affiliated(city, "pat"), province["alice"]
    call = alice.call(JOINT, {"imminentperil-ind": "true"})
    callee = answers(pat, call)
    assert callee.invitation.info["imminentperil-ind"] == "true"
    assert is_heard(call, callee).indicates(IMMINENT_PERIL)
    call.hang_up()
    callee.expect("BYE")
    alice.message(JOINT, {"imminentperil-ind": "false"}).expect(200)
    assert pat.incoming("MESSAGE").invitation.info["imminentperil-ind"] == "false"


def test_host_undoes_an_urgency_that_the_group_does_not_allow(province: Site, city: Site) -> None:
    pat = joins(affiliated(city, "pat"), "calm@province.example")
    pat.reinvite({"imminentperil-ind": "true"})
    pat.expect(200)
    assert pat.expect("INVITE").info["imminentperil-ind"] == "false"


@pytest.mark.parametrize("host_starts", [True, False])
def test_broadcast(province: Site, city: Site, host_starts: bool) -> None:
    phones = [province["alice"], affiliated(city, "pat")]
    caller, listener = phones if host_starts else reversed(phones)
    call = caller.call(JOINT, {"broadcast-ind": "true"})
    callee = answers(listener, call)
    is_heard(call, callee)
    callee.radio.press()
    callee.radio.expect("Deny")
    call.radio.let_go()
    callee.expect("BYE")
    call.expect("BYE")


def test_alert_and_its_cancellation_cross(province: Site, city: Site) -> None:
    pat, bob = affiliated(city, "pat"), province["bob"]
    presence.affiliate(bob, JOINT)
    for indicator in ("true", "false"):
        pat.message(JOINT, {"alert-ind": indicator}).expect(200)
        assert pat.incoming("MESSAGE").invitation.info["alert-ind-rcvd"] == "true"
        told = bob.incoming("MESSAGE").invitation.info
        assert (told["alert-ind"], told["mcptt-calling-user-id"]) == (indicator, "sip:pat@city.example")


def test_member_who_was_busy_is_called_again_but_not_one_who_has_left(province: Site, city: Site) -> None:
    bob, pat = province["bob"], affiliated(city, "pat")
    call = province["alice"].call(JOINT)
    own = answers(bob, call)
    with logs(city, "released"):
        pat.incoming().busy()
    until("the link's end", lambda: len(legs_on_node(province)) == 2)
    pat.register().expect(200)
    line = pat.incoming().answer()
    await_link(province, city)
    is_heard(call, own, line)
    stops(call, own, line)
    line.hang_up()
    until("the link's end", lambda: len(legs_on_node(province)) == 2)
    pat.register().expect(200)
    talks(own, call, not_by=[line])


def test_call_from_a_session_at_the_partner(province: Site, city: Site) -> None:
    alice = province["alice"]
    session = opens_session(affiliated(city, "pat"))
    session.start_call(JOINT).expect(200)
    session.radio.expect("Connect")
    session.radio.acknowledge()
    callee = alice.incoming().answer()
    is_heard(session, callee)
    stops(session, callee)
    talks(callee, session)


def test_partners_broadcast_outranks_the_calls_beneath_it(province: Site, city: Site) -> None:
    carol, dave, pat = province["carol"], province["dave"], affiliated(city, "pat")
    ordinary = carol.call("crew")
    answers(dave, ordinary)
    call = pat.call("everyone@province.example")
    listeners = answers(carol, call), dave.incoming().answer()
    is_heard(call, *listeners)
    assert not ordinary.established


@pytest.mark.parametrize("host_starts", [True, False])
def test_call_needs_its_affiliated_members_in_both_systems(province: Site, city: Site, host_starts: bool) -> None:
    alice, pat = province["alice"], affiliated(city, "pat")
    caller, callee = (alice, pat) if host_starts else (pat, alice)
    refused(caller.call(QUORUM), 480, "needs 3 affiliated members", 112)
    bob = province["bob"]
    refused(caller.call(QUORUM), 480, "a required member", 112)
    quinn = affiliated(city, "quinn")
    call = caller.call(QUORUM)
    lines = [answers(callee, call), bob.incoming().answer(), quinn.incoming().answer()]
    await_link(province, city)
    is_heard(call, *lines)


def test_partners_emergency_needs_no_affiliated_members(province: Site, city: Site) -> None:
    alice = province["alice"]
    call = affiliated(city, "pat").call(QUORUM, EMERGENCY_ON)
    callee = answers(alice, call)
    is_heard(call, callee)
    stops(call, callee)
    call.reinvite(EMERGENCY_OFF)
    call.expect(200)
    assert callee.expect("INVITE").info["emergency-ind"] == "false"
