"""Temporary groups of the province that take in groups of the city."""

import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pytest

from harness import presence, regrouping
from harness.phone import Phone
from harness.site import Site

from .checks import EMERGENCY_ON, answers, is_heard, joins, refused, stops, talks
from .emergencies import ALERT_OFF, ALERT_ON, alerts, is_told
from .partner_sites import JOINT, affiliated, await_link

INCIDENT, PATROL, BEAT = "incident@province.example", "patrol@city.example", "beat@city.example"
PREARRANGED = {"session-type": "prearranged"}


@contextmanager
def regrouped(province: Site, groups: Sequence[str], members: Sequence[Phone]) -> Iterator[None]:
    regrouping.request(province["alice"], INCIDENT, "pattern", groups).expect(200)
    try:
        assert {regrouping.notice(member).action for member in members} == {"create"}
        yield
    finally:
        regrouping.cancel(province["alice"], INCIDENT).expect(200)
    assert {regrouping.notice(member).action for member in members} == {"remove"}


@pytest.mark.parametrize("host_starts", [True, False])
def test_call_in_a_temporary_group(province: Site, city: Site, host_starts: bool) -> None:
    phones = [province["carol"], city["sam"], city["tess"]]
    with regrouped(province, ["crew", PATROL], phones):
        refused(city["tess"].call(PATROL), 403, "regrouped", 148)
        assert regrouping.notice(city["tess"]).name == INCIDENT
        refused(regrouping.cancel(city["sam"], INCIDENT), 403, "only the host")
        caller, first, second = phones if host_starts else reversed(phones)
        call = caller.call(INCIDENT, PREARRANGED)
        lines = [answers(first, call), second.incoming().answer()]
        is_heard(call, *lines)
        stops(call, *lines)
        talks(lines[0], call, lines[1])
    for line in (call, *lines):
        line.expect("BYE")


def test_running_calls_are_merged_and_parted_again(province: Site, city: Site) -> None:
    carol, dave = joins(province["carol"], "yard"), joins(province["dave"], "yard")
    sam, tess = joins(city["sam"], "beat"), joins(city["tess"], "beat")
    for talker, listener in ((carol, dave), (sam, tess)):
        talker.radio.press()
        is_heard(talker, listener)
    with regrouped(province, ["yard", BEAT], [line.phone for line in (carol, dave, sam, tess)]):
        sam.radio.expect("Revoke")
        sam.radio.expect("Queued")
        carol.radio.let_go()
        is_heard(sam, carol, dave, tess)
        stops(sam, carol, dave, tess)
        talks(dave, carol, sam, tess)
    talks(sam, tess)
    assert carol.radio.take()[1] == []


def test_shared_group_is_regrouped_in_both_systems(province: Site, city: Site) -> None:
    alice, carol, pat = province["alice"], province["carol"], affiliated(city, "pat")
    call = pat.call(JOINT)
    callee = answers(alice, call)
    is_heard(call, callee)
    stops(call, callee)
    with regrouped(province, ["crew", JOINT], [alice, carol, pat]):
        added = carol.incoming().answer()
        await_link(province, city)
        talks(added, call, callee)
        talks(call, added, callee)


@pytest.mark.parametrize(
    ("preconfigured", "group", "status", "cause"),
    [
        ("pattern", "secret@city.example", 403, "may not regroup"),
        ("pattern", "unknown@city.example", 403, "may not regroup"),
        ("crew", PATROL, 404, "lacks the preconfigured group"),
    ],
)
def test_partners_refusal_changes_nothing(
    province: Site, city: Site, preconfigured: str, group: str, status: int, cause: str
) -> None:
    carol, dave = province["carol"], province["dave"]
    refused(regrouping.request(province["alice"], INCIDENT, preconfigured, ["crew", group]), status, cause)
    call = carol.call("crew")
    is_heard(call, answers(dave, call))


def test_user_whom_the_host_refuses_does_not_get_in_by_way_of_a_regroup(province: Site, city: Site) -> None:
    alice, pat, rex = province["alice"], affiliated(city, "pat"), city["rex"]
    with regrouped(province, ["crew", JOINT], [alice, pat]):
        call = alice.call(INCIDENT, PREARRANGED)
        callee = answers(pat, call)
        presence.affiliate(rex, JOINT)
        assert [regrouping.notice(rex).action for _ in range(2)] == ["create", "remove"]
        assert rex.unanswered == []
        unregistered = city.device("rex", register=False)
        refused(unregistered.call(INCIDENT, PREARRANGED | EMERGENCY_ON), 403, "not a member")

        late = city["late"]
        presence.affiliate(late, JOINT)
        assert regrouping.notice(late).action == "create"
        is_heard(call, callee, late.incoming().answer())
    assert regrouping.notice(late).action == "remove"


def test_partner_that_may_only_listen_may_not_talk_in_a_regroup(province: Site, city: Site) -> None:
    alice, pat = province["alice"], affiliated(city, "pat")
    with regrouped(province, ["crew", "watch"], [alice, pat]):
        call = alice.call(INCIDENT, PREARRANGED)
        listener = answers(pat, call)
        is_heard(call, listener)
        stops(call, listener)
        listener.radio.press()
        listener.radio.expect("Deny")


def test_alert_of_a_partners_user_stays_in_its_system_after_the_regroup(province: Site, city: Site) -> None:
    carol, sam = province["carol"], city["sam"]
    with regrouped(province, ["crew", PATROL], [carol, sam]):
        alerts(sam, PATROL)
        is_told(carol, ALERT_ON)
    alerts(sam, PATROL, ALERT_OFF)
    assert "emergency alert to carol" not in province.log()


@pytest.mark.parametrize("host_starts", [True, False])
def test_partners_users_are_regrouped_by_list(province: Site, city: Site, host_starts: bool) -> None:
    phones = [province["carol"], city["sam"], city["uma"]]
    outsider = city["tess"]
    regrouping.request(province["alice"], INCIDENT, "pattern", users=[phone.id for phone in phones]).expect(200)
    assert [regrouping.notice(phone).users for phone in phones] == [
        ["carol", "sam@city.example", "uma@city.example"],
        *[["sam", "uma"]] * 2,
    ]
    refused(outsider.call(INCIDENT, PREARRANGED), 403, "not a member", 116)
    caller, first, second = phones if host_starts else reversed(phones)
    call = caller.call(INCIDENT, PREARRANGED)
    lines = [answers(first, call), second.incoming().answer()]
    await_link(province, city)
    is_heard(call, *lines)
    stops(call, *lines)
    talks(lines[0], call, lines[1])
    regrouping.cancel(province["alice"], INCIDENT).expect(200)
    for line in (call, *lines):
        line.expect("BYE")
        assert regrouping.notice(line.phone).action == "remove"


def test_refused_regroup_of_a_partners_users_changes_nothing(province: Site, city: Site) -> None:
    carol, sam = province["carol"], city["sam"]
    for name, status, cause, warning in (("nobody", 404, "not a known user", 141), ("guarded", 403, "only from", 159)):
        users = [carol.id, sam.id, f"{name}@city.example"]
        refused(regrouping.request(province["alice"], "team", "pattern", users=users), status, cause, warning)
    refused(regrouping.request(sam, "team", "model", users=[carol.id]), 403, "lacks the right regroup-users", 160)
    refused(carol.call("team", PREARRANGED), 404, "not a known group", 163)


def test_request_that_is_repeated_while_the_partner_is_asked_makes_one_regroup(province: Site, city: Site) -> None:
    alice, carol = province["alice"], province["carol"]
    os.kill(city.process_id, signal.SIGSTOP)
    try:
        requests = [regrouping.request(alice, "crew", "pattern", users=["carol", "uma@city.example"]) for _ in range(2)]
        # The answer to a further request shows that the controller has both.
        refused(regrouping.cancel(alice, "nothing"), 403, "not a temporary group")
    finally:
        os.kill(city.process_id, signal.SIGCONT)
    name = alice.incoming("MESSAGE").invitation.info["mcptt-calling-group-id"]
    requests[0].expect(200)
    refused(requests[1], 403, "the same request", 165)
    assert carol.uri(regrouping.notice(carol).name) == name
    regrouping.cancel(alice, name).expect(200)
    assert regrouping.notice(carol).action == "remove"
