"""The user's emergency state beside the group's, and who is told of them."""

from collections.abc import Callable, Iterator

import pytest

from harness import presence
from harness.bodies import SDP
from harness.line import Line
from harness.radio import EMERGENCY, NO_REQUEST, Radio
from harness.site import Site

from .checks import (
    EMERGENCY_OFF,
    EMERGENCY_ON,
    answers,
    connect,
    is_heard,
    joins,
    logs,
    opens_session,
    refused,
    stops,
    talks,
)
from .emergencies import ALERT_OFF, ALERT_ON, ALL_FALSE, alerts, by, has, is_told, one_test, started


@pytest.fixture(scope="module")
def running(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    with started(tmp_path_factory.mktemp("emergencies")) as site:
        yield site


@pytest.fixture
def site(running: Site) -> Iterator[Site]:
    with one_test(running):
        yield running


def holds_floor(talker: Line, *listeners: Line) -> None:
    talker.radio.press()
    is_heard(talker, *listeners)


def takes_over(taker: Line, talker: Line) -> None:
    """The taker's request, which has been made, pre-empts the talker."""
    talker.radio.expect("Revoke")
    talker.radio.let_go()
    is_heard(taker, talker)


def overrides(taker: Line, talker: Line) -> None:
    holds_floor(talker, taker)
    taker.radio.press()
    takes_over(taker, talker)
    stops(taker, talker)


def must_wait(asker: Line, talker: Line) -> None:
    holds_floor(talker, asker)
    asker.radio.press()
    asker.radio.expect("Queued")
    talker.radio.let_go()
    is_heard(asker, talker)
    stops(asker, talker)


def is_connected(session: Line) -> Line:
    session.radio.expect("Connect")
    session.radio.acknowledge()
    return session


def joins_by_session(session: Line, group: str) -> Line:
    session.start_call(group, floor=NO_REQUEST).expect(200)
    return is_connected(session)


def test_alert_lets_its_user_override_in_a_running_call_until_the_user_cancels(site: Site) -> None:
    bob, chief = joins(site["bob"], "chat"), joins(site["chief"], "chat")
    must_wait(bob, chief)
    alerts(bob.phone, "crew")
    is_told(chief.phone, ALERT_ON)
    overrides(bob, chief)
    alerts(bob.phone, "crew", ALERT_OFF)
    is_told(chief.phone, ALERT_OFF)
    must_wait(bob, chief)


def test_users_later_calls_are_emergencies_where_those_are_allowed(site: Site) -> None:
    alice, bob = site["alice"], site["bob"]
    first = bob.call("alice", EMERGENCY_ON)
    answers(alice, first)
    first.hang_up()

    call = bob.call("alice", EMERGENCY_OFF, floor=NO_REQUEST)
    callee = alice.incoming().answer()
    has(callee.invitation, EMERGENCY_ON)
    has(call.expect(200), EMERGENCY_ON)
    overrides(call, callee)
    call.hang_up()

    member, joiner = joins(alice, "chat"), bob.call("chat", floor=NO_REQUEST)
    has(joiner.expect(200), EMERGENCY_ON)
    has(member.expect("INVITE"), EMERGENCY_ON | by("bob"))
    overrides(joiner, member)
    must_wait(joins(bob, "calm"), joins(alice, "calm"))

    # Being called in an emergency has not put Alice in the state.
    assert not talks(*connect(alice, site["guard"])).indicates(EMERGENCY)


def test_user_without_the_right_to_cancel_clears_only_its_own_state(site: Site) -> None:
    carol, bob = joins(site["carol"], "chat"), joins(site["bob"], "chat", EMERGENCY_ON)
    is_heard(bob, carol)
    stops(bob, carol)
    must_wait(carol, bob)
    overrides(bob, carol)
    bob.reinvite(EMERGENCY_OFF)
    has(refused(bob, 403, "lacks the right cancel-emergency"), EMERGENCY_ON)
    must_wait(bob, carol)
    assert talks(carol, bob).indicates(EMERGENCY)


def test_cancel_is_refused_while_a_user_in_emergency_talks_and_never_clears_that_user(site: Site) -> None:
    chief, bob = joins(site["chief"], "chat"), joins(site["bob"], "chat", EMERGENCY_ON)
    is_heard(bob, chief)
    chief.expect("INVITE")
    chief.reinvite(EMERGENCY_OFF)
    has(refused(chief, 403, "bob@sos.example is in an emergency, and is talking"), EMERGENCY_ON)
    has(refused(chief.phone.message("chat", EMERGENCY_OFF), 403, "is talking"), EMERGENCY_ON)
    speech = bob.radio.speak()
    assert chief.radio.hear(len(speech)) == speech
    stops(bob, chief)

    holds_floor(chief, bob)
    chief.reinvite(EMERGENCY_OFF)
    has(chief.expect(200), EMERGENCY_OFF)
    has(bob.expect("INVITE"), EMERGENCY_OFF | by("chief"))
    stops(chief, bob)
    overrides(bob, chief)
    assert not talks(chief, bob).indicates(EMERGENCY)


def test_cancel_gives_back_the_preemptive_rank(site: Site) -> None:
    carol, alice = joins(site["carol"], "other"), joins(site["alice"], "other", EMERGENCY_ON)
    is_heard(alice, carol)
    alice.reinvite(EMERGENCY_OFF)
    alice.expect(200)
    stops(alice, carol)
    overrides(alice, carol)
    assert not talks(*connect(alice.phone, carol.phone)).indicates(EMERGENCY)


def test_cancelling_another_groups_emergency_leaves_the_users_own(site: Site) -> None:
    joins(site["bob"], "other", EMERGENCY_ON).hang_up()
    site.switched_off("bob")
    is_told(site["alice"], EMERGENCY_ON | by("bob", "other"))
    alice = joins(site["alice"], "chat", EMERGENCY_ON)
    alice.phone.message("other", EMERGENCY_OFF).expect(200)
    assert talks(*connect(alice.phone, site["guard"])).indicates(EMERGENCY)


def test_log_off_ends_the_users_state_unless_its_alert_is_outstanding(site: Site) -> None:
    def is_in_emergency_after_log_off() -> bool:
        site.switched_off("bob")
        is_told(site["bob"], EMERGENCY_ON | by("bob", "chat"))
        call, callee = connect(site["bob"], site["guard"])
        granted = talks(call, callee)
        call.hang_up()
        return granted.indicates(EMERGENCY)

    joins(site["bob"], "chat", EMERGENCY_ON).hang_up()
    assert not is_in_emergency_after_log_off()
    alerts(site["bob"], "crew")
    assert is_in_emergency_after_log_off()


def test_users_state_times_out_but_not_while_the_user_talks(own_site: Callable[[str], Site]) -> None:
    site = own_site('emergency_s = 0.3\n[groups]\nchat = { kind = "chat", members = { alice = 1, bob = 1 } }')
    with logs(site, "alice@own.example keeps its emergency state for now"):
        bob, alice = joins(site["bob"], "chat"), joins(site["alice"], "chat", EMERGENCY_ON)
    is_heard(alice, bob)
    with logs(site, "it has timed out"):
        stops(alice, bob)
    must_wait(alice, bob)


def test_groups_time_out_waits_for_a_talker_in_emergency(site: Site) -> None:
    outside, bob = site["carol"], joins(site["bob"], "fleeting")
    with logs(site, "keeps its urgency for now"):
        alice = joins(site["alice"], "fleeting", EMERGENCY_ON)
        is_heard(alice, bob)
    is_told(outside, EMERGENCY_ON | by("alice", "fleeting"))
    has(bob.expect("INVITE"), EMERGENCY_ON)
    speech = alice.radio.speak()
    assert bob.radio.hear(len(speech)) == speech
    assert outside.unanswered == []
    stops(alice, bob)
    has(bob.expect("INVITE"), EMERGENCY_OFF)
    is_told(outside, EMERGENCY_OFF)


def test_longest_duration_waits_for_a_talker_in_emergency(site: Site) -> None:
    bob = site["bob"]
    with logs(site, "goes on beyond its longest duration"):
        call = site["alice"].call("brief", EMERGENCY_ON)
        member = answers(bob, call)
    is_heard(call, member)
    stops(call, member)
    for line in (call, member):
        assert "longest duration" in line.expect("BYE").header("Reason")


def test_refused_upgrade_has_the_indicators_false(site: Site) -> None:
    carol, bob = joins(site["carol"], "chat"), joins(site["bob"], "chat")
    carol.reinvite(EMERGENCY_ON | ALERT_ON)
    has(refused(carol, 403, "lacks the right emergency"), ALL_FALSE)
    has(refused(bob.phone.call("calm", EMERGENCY_ON), 403, "not allowed in calm"), ALL_FALSE)
    has(refused(carol.phone.call("bob", EMERGENCY_ON), 403, "lacks the right emergency"), ALL_FALSE)
    assert not talks(carol, bob).indicates(EMERGENCY)
    must_wait(bob, carol)


def test_joiners_learn_of_the_emergency_but_an_ordinary_phone_gets_only_sdp(site: Site) -> None:
    bob = joins(site["bob"], "chat", EMERGENCY_ON)
    for name in ("alice", "carol"):
        is_told(site[name], EMERGENCY_ON | by("bob", "chat"))
    alice = site["alice"].call("chat", {"imminentperil-ind": "true"}, floor=NO_REQUEST)
    has(alice.expect(200), EMERGENCY_ON | {"imminentperil-ind": "false"})
    is_heard(bob, alice)
    stops(bob, alice)
    session = opens_session(site["carol"])
    has(session.start_call("chat", floor=NO_REQUEST).expect(200), EMERGENCY_ON)
    is_connected(session)
    phone = site.device("chief", plain=True, floor_line=True).call("chat", floor=NO_REQUEST)
    assert list(phone.expect(200).parts) == [SDP]
    assert talks(bob, alice, session, phone).indicates(EMERGENCY)


def test_members_outside_the_call_are_told_with_or_without_a_call(site: Site) -> None:
    carol, chief, _phone, _outsider = site["carol"], site["chief"], site.device("rookie", plain=True), site["outsider"]
    bob = joins(site["bob"], "chat", EMERGENCY_ON)
    for member in (carol, chief, site["alice"]):
        is_told(member, EMERGENCY_ON | by("bob", "chat"))
    alice = joins(site["alice"], "chat", EMERGENCY_ON)
    for member in (carol, chief, bob.phone):
        is_told(member, EMERGENCY_ON | by("alice", "chat"))
    for line in (alice, bob):
        line.hang_up()
    chief.message("chat", EMERGENCY_OFF).expect(200)
    for member in (carol, bob.phone, alice.phone):
        is_told(member, EMERGENCY_OFF | by("chief", "chat"))


def test_member_who_logs_on_or_affiliates_is_told_of_an_emergency_without_a_call(site: Site) -> None:
    joins(site["bob"], "chat", EMERGENCY_ON).hang_up()
    carol, _outsider = site["carol"], site["outsider"]
    is_told(carol, EMERGENCY_ON | by("bob", "chat"))
    presence.affiliate(carol, "crew")
    presence.affiliate(carol, "crew", "chat")
    is_told(carol, EMERGENCY_ON | by("bob", "chat"))


def test_invites_have_the_resource_priority_of_the_calls_urgency(site: Site) -> None:
    carol = site["carol"]
    call = site["alice"].call("crew")
    member = answers(carol, call)
    assert member.invitation.header("Resource-Priority") == "mcpttp.0"
    for info, value in (({"imminentperil-ind": "true"}, "mcpttp.8"), (EMERGENCY_ON, "mcpttq.14")):
        call.reinvite(info)
        call.expect(200)
        assert has(member.expect("INVITE"), info).header("Resource-Priority") == value
    assert site["bob"].incoming().answer().invitation.header("Resource-Priority") == "mcpttq.14"


@pytest.mark.parametrize("method", ["INVITE", "REFER"])
def test_session_upgrades_and_cancels(site: Site, method: str) -> None:
    def asks(session: Line, info: dict[str, str]) -> Line:
        if method == "REFER":
            return session.start_call("chat", info)
        session.reinvite(info)
        return session

    alice, carol = (joins_by_session(opens_session(site[name]), "chat") for name in ("alice", "carol"))
    has(refused(asks(carol, EMERGENCY_ON), 403, "lacks the right emergency"), ALL_FALSE)
    holds_floor(carol, alice)
    has(asks(alice, EMERGENCY_ON).expect(200), EMERGENCY_ON)
    has(carol.expect("INVITE"), EMERGENCY_ON | by("alice", "chat"))
    takes_over(alice, carol)
    has(refused(asks(carol, EMERGENCY_OFF), 403, "lacks the right cancel-emergency"), EMERGENCY_ON)
    stops(alice, carol)
    assert talks(carol, alice).indicates(EMERGENCY)

    has(asks(alice, EMERGENCY_OFF).expect(200), EMERGENCY_OFF)
    has(carol.expect("INVITE"), EMERGENCY_OFF)
    must_wait(alice, carol)
    assert not talks(carol, alice).indicates(EMERGENCY)


def test_session_may_answer_the_news_with_other_ports(site: Site) -> None:
    bob, carol = joins(site["bob"], "chat"), joins_by_session(opens_session(site["carol"]), "chat")
    carol.radio.close()
    carol.radio = Radio(carol.phone.id)
    bob.reinvite(EMERGENCY_ON)
    carol.expect("INVITE")
    carol.expect("ACK")
    bob.radio.expect("Granted")
    speech = bob.radio.speak()
    assert carol.radio.hear(len(speech)) == speech


def test_session_starts_an_emergency_call_and_members_on_sessions_are_told(site: Site) -> None:
    bob, carol, chief = (opens_session(site[name]) for name in ("bob", "carol", "chief"))
    bob.reinvite(EMERGENCY_ON)
    has(refused(bob, 403, "in no call"), ALL_FALSE)
    has(bob.start_call("crew", EMERGENCY_ON).expect(200), EMERGENCY_ON)
    is_connected(bob)
    has(is_connected(carol).expect("INVITE"), EMERGENCY_ON | by("bob", "crew"))
    chief.radio.expect("Connect")
    chief.radio.acknowledge(accept=False)
    is_told(chief.phone, EMERGENCY_ON | by("bob", "crew"))
    assert is_heard(bob, carol).indicates(EMERGENCY)


def test_emergency_call_takes_a_session_out_of_another_call(site: Site) -> None:
    bob = joins_by_session(opens_session(site["bob"]), "other")
    carol = joins(site["carol"], "other")
    has(refused(bob.start_call("calm", EMERGENCY_ON), 403, "not allowed in calm"), ALL_FALSE)
    talks(bob, carol)
    member = joins(carol.phone, "chat")
    bob.start_call("chat", EMERGENCY_ON).expect(200)
    is_connected(bob)
    assert is_heard(bob, member).indicates(EMERGENCY)


@pytest.mark.parametrize("registers_again", [False, True])
def test_emergency_names_its_user_after_the_registration_has_ended(site: Site, registers_again: bool) -> None:
    carol, chief = joins(site["carol"], "chat"), site["chief"]
    bob = joins(site["bob"], "chat")
    bob.phone.register(expires=0).expect(200)
    if registers_again:
        bob.phone.register().expect(200)
    bob.reinvite(EMERGENCY_ON)
    has(carol.expect("INVITE"), EMERGENCY_ON | by("bob", "chat"))
    is_told(chief, EMERGENCY_ON | by("bob", "chat"))
