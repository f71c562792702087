"""The rights, acknowledgements, criteria and changes of ad hoc calls."""

from collections.abc import Callable

import pytest

from harness.conference import Participants, subscribe
from harness.location import location_document, report_at, reports
from harness.presence import activate, affiliate
from harness.radio import EMERGENCY, NO_REQUEST
from harness.site import Site

from .checks import EMERGENCY_ON, answers, is_heard, refused, talks, users_on_node
from .emergencies import is_told
from .test_set_up import answer, is_still_waiting, switch_on

AD_HOC = {"session-type": "adhoc"}
CRITERIA = "call-participants-criterias"
ALERT, ALERT_OVER = {"adhoc-alert-ind": "true"}, {"adhoc-alert-ind": "false"}
LIST = {"request-type": "adhoc-alert-participants-request"}
HARBOUR, INLAND = report_at(53.54, 9.99), report_at(53.54, 10.0)
ECGI = "<CurrentServingEcgi><Ecgi>2620010000000000000000000100101101</Ecgi></CurrentServingEcgi>"
TUNNEL = location_document(f'<Report ReportType="NonEmergency"><CurrentLocation>{ECGI}</CurrentLocation></Report>')


def where(criteria: str) -> dict[str, str]:
    return AD_HOC | {CRITERIA: criteria}


@pytest.mark.parametrize(
    ("caller", "info", "listed", "warning", "cause"),
    [
        ("bob", AD_HOC, ["carol"], 185, "lacks the right ad-hoc"),
        ("dave", AD_HOC | EMERGENCY_ON, ["bob"], 185, "may not start an ad hoc call as emergency"),
        ("dave", AD_HOC | {"adhoc-emergency-ind": "true"}, ["bob"], 185, "as emergency"),
        ("alice", AD_HOC, ["loner"], 188, "may not take part"),
        ("alice", AD_HOC, ["bob", "sip:loner@setup.example;required=true"], 188, "may not take part"),
        ("alice", AD_HOC, ["alice"], 187, "only the caller"),
        ("alice", where("medic"), ["bob"], 187, "not both"),
        ("alice", where("medik"), [], 187, "not a known tag"),
        ("alice", where("height:3"), [], 187, "is none of"),
        ("alice", where("near:nan/0/5"), [], 187, "near needs"),
        ("alice", where("area:harbour"), [], 187, "nobody who can be called"),
        ("alice", where("crew"), [], 189, "more than 2 users"),
        ("dave", where("near:53.54/9.98/500"), [], 193, "lacks the right ask-location"),
        ("erin", where("near:53.54/9.98/500"), [], 193, "may locate only some users"),
    ],
)
def test_refusal(quay: Site, caller: str, info: dict[str, str], listed: list[str], warning: int, cause: str) -> None:
    switch_on(quay, "bob", "carol", "dave", "loner")
    refused(quay[caller].call("", info, listed=listed), 403, cause, warning)


def test_service_can_be_turned_off(own_site: Callable[[str], Site]) -> None:
    site = own_site('[ad_hoc]\nenabled = false\n[users.dave]\npassword = "pw"\nmay = ["ad-hoc"]\n')
    refused(site["dave"].call("", AD_HOC, listed=["bob"]), 403, "turned off", 186)


def test_early_client_is_invited_as_to_a_prearranged_call(own_site: Callable[[str], Site]) -> None:
    site = own_site('[users.dave]\npassword = "pw"\nmay = ["ad-hoc"]\n[users.early]\npassword = "pw"\nlegacy = true\n')
    switch_on(site, "bob", "early")
    dave = site["dave"].call("", AD_HOC, listed=["bob", "early"])
    lines = answer(site, "bob", "early")
    assert [line.invitation.info["session-type"] for line in lines] == ["adhoc", "prearranged"]
    dave.expect(200)
    is_heard(dave, *lines)


def test_speech_waits_for_the_listed_user_who_must_acknowledge(quay: Site) -> None:
    switch_on(quay, "bob", "carol")
    alice = quay["alice"].call("", AD_HOC, listed=["sip:bob@setup.example;required=true", "carol", "loner"])
    [carol] = answer(quay, "carol")
    assert "bob" not in carol.invitation.text
    assert carol.invitation.info["preconfigured-group-id"] == "sip:routine@setup.example"
    is_still_waiting(alice, carol)
    [bob] = answer(quay, "bob")
    assert alice.expect(200).info["not-added-user"] == "sip:loner@setup.example"
    is_heard(alice, bob, carol)


def test_call_is_abandoned_if_a_user_who_must_acknowledge_is_off(quay: Site) -> None:
    switch_on(quay, "carol")
    call = quay["dave"].call("", AD_HOC, listed=["sip:bob@setup.example;required=true", "carol"])
    refused(call, 480, "no acknowledgement from bob@", 112)


def test_emergency_takes_as_many_as_it_may(quay: Site) -> None:
    switch_on(quay, "bob", "carol", "dave")
    alice = quay["alice"].call("", where("crew") | {"adhoc-emergency-ind": "true"})
    bob, carol = answer(quay, "bob", "carol")
    alice.expect(200)
    assert bob.invitation.info["adhoc-emergency-ind"] == bob.invitation.info["emergency-ind"] == "true"
    assert is_heard(alice, bob, carol).indicates(EMERGENCY)


def test_members_follow_their_locations(quay: Site) -> None:
    reports(quay["bob"], HARBOUR)
    reports(quay["carol"], INLAND)
    reports(quay["dave"], HARBOUR)
    alice = quay["alice"].call("", where("tag:medic, area:harbour, area:tunnel"), floor=NO_REQUEST)
    [bob] = answer(quay, "bob")
    assert bob.invitation.info[CRITERIA] == alice.expect(200).info[CRITERIA] == "tag:medic,area:harbour,area:tunnel"
    reports(quay["carol"], TUNNEL)
    [carol] = answer(quay, "carol")
    talks(carol, alice, bob)
    reports(quay["bob"], INLAND)
    assert "removed" in bob.expect("BYE").header("Reason")
    talks(alice, carol, not_by=[bob])
    refused(bob.phone.call(bob.invitation.info["mcptt-calling-group-id"], AD_HOC), 403, "not a member")


def test_members_follow_their_affiliations_aliases_and_log_on(quay: Site) -> None:
    activate(quay["bob"], "pilot")
    alice = quay["alice"].call("", where("alias:pilot,affiliated:sip:routine@setup.example"), floor=NO_REQUEST)
    [bob] = answer(quay, "bob")
    alice.expect(200)
    activate(quay["carol"], "pilot")
    [carol] = answer(quay, "carol")
    affiliate(bob.phone, "lounge")
    bob.expect("BYE")
    talks(carol, alice, not_by=[bob])

    alice.invite(where("medic,diver,member:command"))
    [bob] = answer(quay, "bob")
    carol.expect("BYE")
    switch_on(quay, "loner")
    [dave] = answer(quay, "dave")
    bob.invite(where("medic,diver,member:command"))
    bob.expect(200)
    bob.invite(where("medic"))
    refused(bob, 403, "only the initiator", 190)
    alice.change_members(add=["erin"])
    refused(alice, 403, "has no list", 187)
    talks(dave, alice, bob)


def test_user_with_the_right_changes_the_list(quay: Site) -> None:
    switch_on(quay, "bob", "carol", "dave", "erin")
    alice = quay["alice"].call("", AD_HOC, listed=["bob", "carol"], floor=NO_REQUEST)
    bob, carol = answer(quay, "bob", "carol")
    group = alice.expect(200).info["mcptt-calling-group-id"]
    carol.change_members(remove=["alice"])
    refused(carol, 403, "initiator cannot be removed", 190)
    carol.change_members(add=["loner", "dave", "nobody"], remove=["bob"])
    assert carol.expect(200).info["not-added-user"] == "sip:loner@setup.example sip:nobody@setup.example"
    bob.expect("BYE")
    [dave] = answer(quay, "dave")
    talks(dave, alice, carol, not_by=[bob])

    change = {"request-type": "adhoc-change-request"}
    entries = [f"sip:{name}@setup.example;method=INVITE" for name in ("bob", "loner")]
    refused(bob.phone.message(group, change, entries), 403, "only the initiator", 190)
    refused(quay["erin"].message("routine", change, entries), 404, "not in an ad hoc call", 137)
    refused(quay["erin"].message(group, change), 403, "neither new criteria nor entries", 187)
    quay["erin"].message(group, change, entries).expect(200)
    assert quay["erin"].incoming("MESSAGE").invitation.info["not-added-user"] == "sip:loner@setup.example"
    talks(*answer(quay, "bob"), alice, carol, dave)
    assert users_on_node(quay) == ["alice", "bob", "carol", "dave"]


def test_initiator_and_users_with_the_right_see_who_comes_and_goes(quay: Site) -> None:
    switch_on(quay, "alice", "bob")
    dave = quay["dave"].call("", AD_HOC, listed=["alice", "bob"], floor=NO_REQUEST)
    alice, bob = answer(quay, "alice", "bob")
    group = dave.expect(200).info["mcptt-calling-group-id"]
    refused(subscribe(bob.phone, bob.target, group), 403, "lacks the right", 138)
    lists = [Participants(line, group) for line in (dave, alice)]
    for participants in lists:
        participants.become("alice", "bob", "dave")
    bob.hang_up()
    for participants in lists:
        participants.become("alice", "dave")


def test_alert_follows_its_criteria_and_its_group_can_be_called(quay: Site) -> None:
    reports(quay["bob"], HARBOUR)
    reports(quay["carol"], INLAND)
    quay["alice"].message("", ALERT | {CRITERIA: "area:harbour"}).expect(200)
    group = is_told(quay["alice"], ALERT | {"adhoc-alert-ind-rcvd": "true"}).info["mcptt-calling-group-id"]
    raised = ALERT | {"mcptt-calling-group-id": group, "mcptt-calling-user-id": "sip:alice@setup.example"}
    is_told(quay["bob"], raised)
    reports(quay["carol"], HARBOUR)
    is_told(quay["carol"], raised)
    reports(quay["bob"], INLAND)
    is_told(quay["bob"], raised | ALERT_OVER)

    quay["alice"].message(group, LIST).expect(200)
    is_told(quay["alice"], {"alert-participant": "sip:alice@setup.example sip:carol@setup.example"})
    refused(quay["dave"].call(group, AD_HOC), 403, "not a member", 116)
    for _ in range(2):
        alice = quay["alice"].call(group, AD_HOC)
        [carol] = answer(quay, "carol")
        assert alice.expect(200).info["mcptt-calling-group-id"] == group
        assert is_heard(alice, carol).indicates(EMERGENCY)
        alice.hang_up()
        carol.expect("BYE")

    quay["alice"].message("", ALERT_OVER).expect(200)
    is_told(quay["alice"], ALERT_OVER | {"adhoc-alert-ind-rcvd": "true"})
    is_told(quay["carol"], raised | ALERT_OVER)
    reports(quay["bob"], HARBOUR)
    refused(quay["alice"].call(group, AD_HOC), 403, "needs a list", 187)


@pytest.mark.parametrize(
    ("sender", "criteria", "warning"),
    [
        ("bob", "medic", 185),
        ("dave", "medic", 185),
        ("carol", "medic", 100),
        ("clerk", "medic", 100),
        ("alice", "", 187),
    ],
)
def test_alert_is_refused(quay: Site, sender: str, criteria: str, warning: int) -> None:
    switch_on(quay, "bob", "carol")
    response = refused(quay[sender].message("", ALERT | {CRITERIA: criteria}), 403, "", warning)
    assert response.info["alert-ind"] == "false"


def test_proposed_id_is_used_if_it_is_free_and_ours(quay: Site) -> None:
    switch_on(quay, "bob", "carol")
    alice = quay["alice"].call("rescue", AD_HOC, listed=["bob"])
    [bob] = answer(quay, "bob")
    names = {message.info["mcptt-calling-group-id"] for message in (bob.invitation, alice.expect(200))}
    assert names == {"sip:rescue@setup.example"}

    for proposed in ("rescue", "command", "erin", "rescue@elsewhere.example", alice.target):
        dave = quay["dave"].call(proposed, AD_HOC, listed=["carol"])
        [carol] = answer(quay, "carol")
        assert dave.expect(200).info["mcptt-calling-group-id"].startswith("sip:group-")
        is_heard(dave, carol)
        dave.hang_up()
        carol.expect("BYE")
    is_heard(alice, bob)


def test_participants_of_an_alert_are_listed_and_its_rights_are_checked(quay: Site) -> None:
    cadet, warden, carol = quay["cadet"], quay["warden"], quay["carol"]
    cadet.message("", ALERT | {CRITERIA: "guard,medic"}).expect(200)
    group = is_told(cadet, ALERT).info["mcptt-calling-group-id"]
    for phone in (warden, carol):
        is_told(phone, ALERT)
    warden.message(group, LIST).expect(200)
    listed = is_told(warden, {"response-type": "adhoc-alert-participants-response", "participant-count": "3"})
    assert listed.info["alert-participant"].split() == [phone.uri(phone.id) for phone in (cadet, carol, warden)]
    refused(carol.message(group, LIST), 403, "lacks the right list-participants", 138)
    refused(quay["alice"].message(group, LIST), 403, "not a member", 116)
    refused(cadet.message(group, LIST), 403, "list-participants for ad hoc alerts", 138)
    refused(cadet.call(group, AD_HOC), 403, "call for ad hoc alerts", 185)
    for over in (ALERT_OVER, {"alert-ind": "false"}):
        assert refused(cadet.message("", over), 403, "cancel for ad hoc alerts", 100).info["alert-ind"] == "true"

    by_another = ALERT_OVER | {"originated-by": "sip:cadet@setup.example"}
    refused(carol.message("", by_another), 403, "lacks the right cancel-any-alert", 100)
    warden.message("", by_another).expect(200)
    for phone in (cadet, warden, carol):
        is_told(phone, by_another)
    refused(warden.message(group, LIST), 404, "outstanding ad hoc alert", 163)


def test_service_has_the_codec_of_its_setting(own_site: Callable[[str], Site]) -> None:
    site = own_site('[ad_hoc]\ncodec = "pcmu"\n[users.dave]\npassword = "pw"\nmay = ["ad-hoc", "emergency"]\n')
    switch_on(site, "alice")
    bob = site.device("bob", pcmu=True)
    wideband = site.device("dave", register=False)
    refused(wideband.call("", AD_HOC, listed=["bob"]), 488, "codec")
    dave = site.device("dave", register=False, pcmu=True).call("", AD_HOC, listed=["bob"])
    callee = answers(bob, dave)
    assert "AMR-WB" not in callee.invitation.sdp
    is_heard(dave, callee)
    dave.hang_up()
    callee.expect("BYE")
    urgent = wideband.call("", AD_HOC | EMERGENCY_ON, listed=["alice"])
    is_heard(urgent, answers(site["alice"], urgent))
