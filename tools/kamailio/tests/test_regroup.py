"""Groups and users that are put under a temporary group for a while."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pytest

from controller.rules.directory import Directory
from controller.rules.regroups import MAX_REGROUPS, RegroupRequest, Regroups
from controller.rules.request import Refusal
from harness import presence, regrouping
from harness.line import Line
from harness.phone import Phone
from harness.radio import EMERGENCY, NO_REQUEST
from harness.regrouping import Notice, notice
from harness.site import Site

from .checks import EMERGENCY_OFF, EMERGENCY_ON, answers, is_heard, joins, refused, restart_node, stops, talks
from .emergencies import ALERT_OFF, alerts, is_told

PREARRANGED = {"session-type": "prearranged"}
CHAT = {"session-type": "chat"}
INCIDENT = "sip:incident@county.example"
BOTH = ["north", "south"]
CHATS = ["north-chat", "south-chat"]


def phones(site: Site, *names: str) -> list[Phone]:
    return [site[name] for name in names]


@contextmanager
def regrouped(site: Site, preconfigured: str, groups: Sequence[str], told: Sequence[Phone]) -> Iterator[None]:
    """The chief asks from a device that has not registered, and so is told nothing."""
    chief = site.device("chief", register=False)
    regrouping.request(chief, "incident", preconfigured, groups).expect(200)
    try:
        for phone in told:
            assert notice(phone) == Notice("create", "incident", preconfigured, list(groups))
        yield
    finally:
        for phone in told:
            assert phone.unanswered == []
        regrouping.cancel(chief, "incident").expect(200)
    for phone in told:
        assert notice(phone) == Notice("remove", "incident", preconfigured)


def starts(caller: Phone, group: str, *callees: Phone, info: dict[str, str] = PREARRANGED) -> list[Line]:
    call = caller.call(group, info)
    lines = [callee.incoming().answer() for callee in callees]
    call.expect(200)
    return [call, *lines]


def test_temporary_group_is_called_in_place_of_its_groups_until_it_is_cancelled(county: Site) -> None:
    alice, bob, carol = told = phones(county, "alice", "bob", "carol")
    subscription = presence.subscribe(carol)
    assert "incident" not in presence.notified(subscription)
    with regrouped(county, "spare", BOTH, told):
        assert presence.notified(subscription)["incident"] == "affiliated"
        refused(carol.call("south"), 403, "regrouped as incident", 148)
        assert notice(carol).action == "create"
        carol.register().expect(200)
        assert notice(carol).action == "create"
        refused(carol.call("north"), 403, "not a member", 116)
        refused(county["chief"].call("incident", PREARRANGED), 403, "not a member", 116)

        lines = starts(carol, "incident", alice, bob)
        assert lines[1].invitation.info["mcptt-calling-group-id"] == INCIDENT
        is_heard(*lines)
        [call] = county.api("/calls")["items"]
        assert county.api(f"/calls/{call['id']}")["timers_ms"]["t2"] == 17000
    for line in lines:
        assert "regroup is cancelled" in line.expect("BYE").header("Reason")
    assert "incident" not in presence.notified(subscription)

    refused(alice.call("incident", PREARRANGED), 404, "has been cancelled", 163)
    assert notice(alice).action == "remove"
    is_heard(*starts(alice, "north", bob))


def test_devices_come_and_go_with_their_affiliations_to_the_groups(county: Site) -> None:
    alice, bob, carol = phones(county, "alice", "bob", "carol")
    presence.affiliate(carol)
    with regrouped(county, "spare", BOTH, [alice, bob]):
        refused(carol.call("incident", PREARRANGED), 403, "not affiliated", 120)
        at_alice, at_bob = starts(alice, "incident", bob)
        is_heard(at_alice, at_bob)
        stops(at_alice, at_bob)

        # The temporary group does not count towards Carol's limit of two.
        assert not presence.affiliate(carol, "south", "south-chat", "incident").header("Warning")
        assert notice(carol).action == "create"
        at_carol = carol.incoming().answer()
        talks(at_carol, at_alice, at_bob)

        at_carol.hang_up()
        refused(carol.call("south"), 403, "regrouped", 148)
        assert notice(carol).action == "create"
        at_carol = carol.incoming().answer()
        talks(at_bob, at_alice, at_carol)

        presence.affiliate(carol, "south-chat", "incident")
        assert notice(carol).action == "remove"
        at_carol.expect("BYE")
        talks(at_alice, at_bob, not_by=[at_carol])


def test_running_calls_are_merged_in_mid_burst_and_parted_again(county: Site) -> None:
    told = phones(county, "alice", "bob", "carol", "dave")
    alice, bob = (joins(phone, "north-chat") for phone in told[:2])
    carol, dave = (joins(phone, "south-chat") for phone in told[2:])
    alice.radio.press()
    is_heard(alice, bob)

    with regrouped(county, "spare-chat", CHATS, told):
        for line in (carol, dave):
            line.radio.expect("Taken")
        speech = alice.radio.speak()
        assert [line.radio.hear(len(speech)) for line in (bob, carol, dave)] == [speech] * 3
        carol.radio.press()
        carol.radio.expect("Queued")
        alice.radio.let_go()
        is_heard(carol, alice, bob, dave)
        stops(carol, alice, bob, dave)
        restart_node(county)
        talks(bob, alice, carol, dave)

        moved = joins(dave.phone, "incident", CHAT)
        assert "replaced" in dave.expect("BYE").header("Reason")
        talks(carol, alice, bob, moved)
        moved.radio.press()
        moved.radio.expect("Deny")
    moved.expect("BYE")
    talks(alice, bob)
    talks(carol, joins(dave.phone, "south-chat"))
    assert len(county.api("/calls")["items"]) == 2


def test_of_two_talkers_whose_calls_are_merged_one_is_queued(county: Site) -> None:
    told = phones(county, "alice", "bob", "carol", "dave")
    alice, bob = (joins(phone, "north-chat") for phone in told[:2])
    carol, dave = (joins(phone, "south-chat") for phone in told[2:])
    for talker, listener in ((alice, bob), (carol, dave)):
        talker.radio.press()
        is_heard(talker, listener)
    with regrouped(county, "spare-chat", CHATS, told):
        carol.radio.expect("Revoke")
        carol.radio.expect("Queued")
        carol.radio.let_go()
        alice.radio.let_go()
        is_heard(carol, alice, bob, dave)


def test_call_to_the_temporary_group_joins_a_running_call_and_invites_only_the_others(county: Site) -> None:
    told = phones(county, "alice", "bob", "carol", "dave")
    alice, bob = starts(told[0], "north", told[1])
    is_heard(alice, bob)
    stops(alice, bob)
    with regrouped(county, "spare", BOTH, told):
        carol = joins(told[2], "incident", PREARRANGED)
        dave = told[3].incoming().answer()
        talks(dave, alice, bob, carol)
        # Each call is left with one member, and goes on.
        bob.hang_up()
        dave.hang_up()
        talks(alice, carol)
        carol.hang_up()
        assert "nobody else" in alice.expect("BYE").header("Reason")


def test_devices_of_an_old_call_that_ends_are_invited_to_the_temporary_groups_call(county: Site) -> None:
    told = phones(county, "alice", "bob", "carol")
    alice, bob = starts(told[0], "brief", told[1])
    with regrouped(county, "spare", ["brief", "south"], told):
        carol = joins(told[2], "incident", PREARRANGED)
        for line in (alice, bob):
            assert 'cause=200;text="the call reached its longest duration' in line.expect("BYE").header("Reason")
        talks(carol, *(phone.incoming().answer() for phone in told[:2]))


def test_emergency_of_a_running_call_passes_to_the_temporary_group(county: Site) -> None:
    told = phones(county, "alice", "carol")
    alice, carol = joins(told[0], "north-chat"), joins(told[1], "south-chat")
    bob = joins(county.device("bob", register=False), "north-chat")
    alice.reinvite(EMERGENCY_ON)
    alice.expect(200)
    is_heard(alice, bob)
    chief = county.device("chief", register=False)
    regrouping.request(chief, "incident", "spare-chat", CHATS).expect(200)
    assert carol.expect("INVITE").info["emergency-ind"] == "true"
    for phone in told:
        assert notice(phone).action == "create"
        is_told(phone, EMERGENCY_ON | {"mcptt-calling-group-id": INCIDENT})
    assert carol.radio.expect("Taken").indicates(EMERGENCY)
    speech = alice.radio.speak()
    assert carol.radio.hear(len(speech)) == speech
    refused(regrouping.cancel(chief, "incident"), 403, "in an emergency", 169)
    refused(chief.message("incident", EMERGENCY_OFF), 403, "is talking")

    stops(alice, carol)
    alice.reinvite(EMERGENCY_OFF)
    alice.expect(200)
    assert carol.expect("INVITE").info["emergency-ind"] == "false"
    is_told(carol.phone, EMERGENCY_OFF | {"mcptt-calling-group-id": INCIDENT})
    regrouping.cancel(chief, "incident").expect(200)
    assert [notice(phone).action for phone in told] == ["remove"] * 2


def test_emergency_call_to_a_regrouped_group_reaches_the_temporary_group(county: Site) -> None:
    alice, carol = told = phones(county, "alice", "carol")
    with regrouped(county, "spare", BOTH, told):
        at_alice, at_carol = starts(alice, "north", carol, info=EMERGENCY_ON)
        assert notice(alice).action == "create"
        assert at_carol.invitation.info.items() >= (EMERGENCY_ON | {"mcptt-calling-group-id": INCIDENT}).items()
        assert is_heard(at_alice, at_carol).indicates(EMERGENCY)
        stops(at_alice, at_carol)
        alice.message("north", EMERGENCY_OFF).expect(200)
        assert at_carol.expect("INVITE").info["emergency-ind"] == "false"


def test_alert_to_a_regrouped_group_reaches_everyone_and_outlasts_the_regroup(county: Site) -> None:
    alice, bob, carol = told = phones(county, "alice", "bob", "carol")
    chief = county.device("chief", register=False)
    regrouping.request(chief, "incident", "spare", BOTH).expect(200)
    assert [notice(phone).action for phone in told] == ["create"] * 3
    alerts(alice, "north")
    for phone in (bob, carol):
        is_told(phone, {"alert-ind": "true", "mcptt-calling-group-id": INCIDENT})

    regrouping.cancel(chief, "incident").expect(200)
    is_told(bob, {"alert-ind": "true", "mcptt-calling-group-id": "sip:north@county.example"})
    assert [notice(phone).action for phone in told] == ["remove"] * 3
    alerts(alice, "north", ALERT_OFF)
    is_told(bob, ALERT_OFF)


def test_alert_and_emergency_call_to_a_cancelled_regroup_reach_the_users_own_group(county: Site) -> None:
    alice, bob, _ = told = phones(county, "alice", "bob", "carol")
    with regrouped(county, "spare", BOTH, told):
        pass
    alerts(alice, "incident")
    is_told(bob, {"alert-ind": "true", "mcptt-calling-group-id": "sip:north@county.example"})
    alerts(alice, "incident", ALERT_OFF)
    is_told(bob, ALERT_OFF)

    lines = starts(alice, "incident", bob, info=PREARRANGED | EMERGENCY_ON)
    assert notice(alice).action == "remove"
    assert is_heard(*lines).indicates(EMERGENCY)
    stops(*lines)
    alice.message("north", EMERGENCY_OFF).expect(200)


@pytest.mark.parametrize(("user", "options"), [("bob", {"plain": True, "floor_line": True}), ("early", {})])
def test_device_that_cannot_read_notices_is_put_through(county: Site, user: str, options: dict[str, Any]) -> None:
    phone, carol = county.device(user, **options), county["carol"]
    with regrouped(county, "spare", BOTH, [carol]):
        call = phone.call("north")
        is_heard(call, answers(carol, call))
    call.expect("BYE")


def test_users_are_regrouped_by_list_and_keep_their_groups(county: Site) -> None:
    chief, alice, bob, carol = phones(county, "chief", "alice", "bob", "carol")
    regrouping.request(chief, "team", "spare", users=["alice", "carol"]).expect(200)
    regrouping.request(chief, "", "spare-chat", users=["alice", "bob"]).expect(200)
    assigned = is_told(chief, {"response-type": "group-regroup-response"}).info["mcptt-calling-group-id"]
    for phone in (alice, carol):
        assert notice(phone) == Notice("create", "team", "spare", users=["alice", "carol"])
    assert [phone.uri(notice(phone).name) for phone in (alice, bob)] == [assigned] * 2

    presence.affiliate(carol, "south")
    is_heard(*starts(alice, "team", carol))
    talks(joins(alice, assigned, CHAT), joins(bob, assigned, CHAT))
    talks(joins(alice, "north-chat"), joins(bob, "north-chat"))
    refused(bob.call("team", PREARRANGED), 403, "not a member", 116)

    for name, members in (("team", (alice, carol)), (assigned, (alice, bob))):
        regrouping.cancel(chief, name).expect(200)
        assert [notice(phone).action for phone in members] == ["remove"] * 2


def test_regroup_by_criteria_and_its_call_follow_the_users_who_meet_them(county: Site) -> None:
    chief, _, bob, carol, dave = phones(county, "chief", "alice", "bob", "carol", "dave")
    presence.affiliate(dave)
    criteria = "tag:medic,affiliated:north,affiliated:south"
    regrouping.request(chief, "medics", "spare", criteria=criteria).expect(200)
    assert [notice(phone) for phone in (bob, carol)] == [Notice("create", "medics", "spare")] * 2
    at_bob = bob.call("medics", PREARRANGED, floor=NO_REQUEST)
    at_carol = answers(carol, at_bob)

    presence.affiliate(dave, "south")
    assert notice(dave).action == "create"
    at_dave = dave.incoming().answer()
    talks(at_dave, at_bob, at_carol)

    presence.affiliate(carol)
    assert notice(carol).action == "remove"
    assert "criteria" in at_carol.expect("BYE").header("Reason")
    talks(at_bob, at_dave, not_by=[at_carol])
    regrouping.cancel(chief, "medics").expect(200)
    assert [notice(phone).action for phone in (bob, dave)] == ["remove"] * 2


def test_temporary_group_has_the_requested_priority_and_requires_only_its_own_members(county: Site) -> None:
    chief, alice, carol, dave = phones(county, "chief", "alice", "carol", "dave")
    at_carol, _ = starts(carol, "south", dave)
    regrouping.request(chief, "team", "spare-strict", users=["alice", "carol"], priority="5").expect(200)
    assert [notice(phone).action for phone in (alice, carol)] == ["create"] * 2
    is_heard(*starts(alice, "team", carol))
    assert "pre-empted" in at_carol.expect("BYE").header("Reason")
    regrouping.cancel(chief, "team").expect(200)
    assert [notice(phone).action for phone in (alice, carol)] == ["remove"] * 2


def test_request_is_read_with_other_wrappers(county: Site) -> None:
    chief, bob = phones(county, "chief", "bob")
    values = {"mcptt-regroup-uri": "team", "preconfigured-group": "spare", "users-for-regroup": "bob"}
    elements = "".join(f"<{tag}><mcpttURI>{chief.uri(name)}</mcpttURI></{tag}>" for tag, name in values.items())
    document = f"<mcpttregroupinfo><regroup-action>create</regroup-action>{elements}</mcpttregroupinfo>"
    refused(chief.request("MESSAGE", county.profile.psi, parts={regrouping.REGROUP: document[:-1]}), 400, "not XML")
    chief.request("MESSAGE", county.profile.psi, parts={regrouping.REGROUP: document}).expect(200)
    assert notice(bob) == Notice("create", "team", "spare", users=["bob"])
    regrouping.cancel(chief, "team").expect(200)
    assert notice(bob).action == "remove"


def test_number_of_regroups_is_limited(county: Site) -> None:
    regroups = Regroups(county.profile, Directory(county.profile))
    request = RegroupRequest(cancels=False, name=None, preconfigured="spare@county.example", criteria="tag:medic")
    for number in range(MAX_REGROUPS):
        regroups.add(regroups.check_create("chief@county.example", request, f"{number}@county.example"))
    with pytest.raises(Refusal, match="200 regroups already"):
        regroups.check_create("chief@county.example", request, "last@county.example")


def test_refused_requests_change_nothing(county: Site) -> None:
    chief, alice = county.device("chief", register=False), county["alice"]
    usual: dict[str, Any] = {"name": "other", "preconfigured": "spare", "groups": CHATS}
    refused(regrouping.request(alice, **usual), 403, "lacks the right regroup", 160)
    refused(regrouping.cancel(chief, "other"), 403, "not a temporary group", 163)
    refused(alice.call("spare"), 403, "only lends its settings", 167)
    joins(alice, "dual")
    cases: list[tuple[dict[str, Any], int, str, int | None]] = [
        ({"action": "merge"}, 400, "neither create nor remove", None),
        ({"priority": "256"}, 400, "from 0 to 255", None),
        ({"preconfigured": ""}, 400, "needs a preconfigured group", None),
        ({"preconfigured": "nothing"}, 404, "not a known group", 163),
        ({"groups": []}, 400, "exactly one of", None),
        ({"users": ["bob"]}, 400, "exactly one of", None),
        ({"groups": ["dual", "dual"]}, 400, "two groups", None),
        ({"groups": [*CHATS, "dual", "secret"]}, 403, "more than 3", 100),
        ({"groups": ["north-chat", "bob"]}, 404, "not a known group", 163),
        ({"groups": ["north-chat", "incident"]}, 404, "not a known group", 163),
        ({"groups": ["north-chat", "spare"]}, 403, "only lends its settings", 167),
        ({"groups": ["north-chat", "south"]}, 403, "regrouped already", 148),
        ({"groups": ["north-chat", "secret"]}, 403, "end to end", 100),
        ({"groups": ["north-chat", "dual"]}, 403, "dual floor", 100),
        ({"groups": [], "users": ["nobody"]}, 404, "not a known user", 141),
        ({"groups": [], "criteria": "tag:nothing"}, 403, "not a known tag", 187),
    ]
    with regrouped(county, "spare", BOTH, [alice]):
        refused(regrouping.cancel(alice, "incident"), 403, "lacks the right regroup", 161)
        for change, status, cause, warning in cases:
            refused(regrouping.request(chief, **usual | change), status, cause, warning)
        talks(joins(alice, "north-chat"), joins(chief, "north-chat"))


@pytest.mark.parametrize("proposed", ["incident", "north", "bob", "mcptt", "team@elsewhere.example"])
def test_id_in_use_is_replaced_and_a_repeated_request_makes_no_second_regroup(county: Site, proposed: str) -> None:
    chief, alice, carol = phones(county, "chief", "alice", "carol")
    regrouping.request(chief, "incident", "spare", users=["dave"]).expect(200)
    assigned = set()
    for _ in range(2):
        regrouping.request(chief, proposed, "spare", users=["alice", "carol"]).expect(200)
        assigned.add(is_told(chief, {"response-type": "group-regroup-response"}).info["mcptt-calling-group-id"])
    [name] = assigned
    assert [phone.uri(notice(phone).name) for phone in (alice, carol)] == [name] * 2
    lines = starts(alice, name, carol)
    is_heard(*lines)

    for cancelled in ("incident", proposed):
        regrouping.cancel(chief, cancelled).expect(200)
    for line in lines:
        line.expect("BYE")
        assert notice(line.phone).action == "remove"


def test_id_in_use_is_refused_to_a_device_that_cannot_be_told_of_another(county: Site) -> None:
    refused(regrouping.request(county.device("chief", plain=True), "north", "spare", users=["bob"]), 403, "in use", 165)
