"""Forwarding, deflection and transfer in the standard's form, and between that form and ordinary SIP."""

from collections.abc import Iterator

import pytest

from harness.bodies import MCPTT_INFO
from harness.line import Line
from harness.phone import Phone
from harness.private_services import (
    FORWARD,
    TRANSFER,
    ask_to_forward,
    obey_forwarding,
    obey_transfer,
    refuse_as_forwarded,
    request_at,
    respond,
    response_at,
    transfer,
)
from harness.radio import NO_REQUEST
from harness.site import Site

from .checks import (
    answers,
    connect,
    converse,
    follows,
    history,
    obeys_transfer,
    refused,
    talks,
    transfer_outcome,
    users_on_node,
)

FORWARDED, TRANSFERRED = {"call-forwarding-ind": "true"}, {"call-transfer-ind": "true"}


def uri(name: str) -> str:
    return f"sip:{name}@fire.example"


def device(site: Site, name: str, tagged: bool) -> Phone:
    return site.device(name, plain=not tagged, floor_line=True)


def rings(callee: Phone, call: Line) -> Line:
    line = callee.incoming()
    line.ring()
    call.expect(180)
    return line


# Forwarding


def test_server_places_the_forwarded_call_by_default(fire: Site) -> None:
    carol = fire["carol"]
    call = fire["narrow"].call("to-carol")
    call.expect(181)
    callee = answers(carol, call)
    told = {"forwarding-reason": "immediate", "forwarded-by-mcptt-id": uri("to-carol")}
    assert (FORWARDED | told | {"forwarding-sequence-number": "1"}).items() <= callee.invitation.info.items()
    assert "<forwarded-by-mcptt-id>sip:" in callee.invitation.parts[MCPTT_INFO]
    converse(call, callee)


def test_caller_places_each_forwarded_call_and_reports_once(fire: Site) -> None:
    caller, forwarder, carol = fire["redirected"], fire["to-carol"], fire["carol"]
    first, call = obey_forwarding(caller.call("to-to-carol"))
    second, call = obey_forwarding(call, 2)
    assert [request["forwarded-by-mcptt-id"] for request in (first, second)] == [uri("to-to-carol"), uri("to-carol")]
    assert second["forwarding-reason"] == "immediate"
    callee = answers(carol, call)
    assert callee.invitation.info["forwarding-sequence-number"] == "2"
    converse(call, callee)

    respond(caller, FORWARD, "to-to-carol", "success").expect(200)
    respond(caller, FORWARD, "to-carol", "success").expect(200)
    assert response_at(forwarder, FORWARD)["forwarding-call-outcome"] == "success"
    refused(respond(caller, FORWARD, "to-carol", "success"), 403, "awaits no such response")


def test_caller_places_the_call_after_no_answer(fire: Site) -> None:
    late, carol = fire["late"], device(fire, "carol", tagged=False)
    call = fire["follower"].call("late")
    unanswered = rings(late, call)
    request, call = obey_forwarding(call)
    assert request["forwarding-reason"] == "no-answer"
    unanswered.expect("CANCEL")
    _, call = obey_forwarding(call, 2)
    callee = answers(carol, call)
    assert history(callee.invitation) == ["late", "to-carol 408", "carol 302"]
    converse(call, callee, not_by=[unanswered])


def test_forwarding_request_names_the_alias_and_its_user(fire: Site) -> None:
    dave = fire["dave"]
    request, call = obey_forwarding(fire["follower"].call("to-commander"))
    assert (request["forwarding-target-orig-id"], request["forwarding-target-id"]) == (uri("commander"), uri("dave"))
    callee = answers(dave, call)
    assert callee.invitation.info["called-functional-alias-URI"] == uri("commander")
    converse(call, callee)


def test_caller_places_the_call_that_a_partner_has_forwarded(fire: Site, police: Site) -> None:
    guarded = police["guarded"]
    request, call = obey_forwarding(fire["follower"].call("to-guarded@police.example"))
    callee = answers(guarded, call)
    assert callee.invitation.info["forwarded-by-mcptt-id"] == "sip:to-guarded@police.example"
    respond(call.phone, FORWARD, request["forwarded-by-mcptt-id"], "success").expect(200)
    converse(call, callee)


@pytest.mark.parametrize("mark", [FORWARDED, TRANSFERRED])
@pytest.mark.parametrize("target", ["dave", "guarded@police.example"])
def test_indicator_that_the_server_did_not_ask_for(fire: Site, mark: dict[str, str], target: str) -> None:
    refused(fire["narrow"].call(target, mark), 403, "no forwarding or transfer")


def test_indicator_holds_once_and_only_for_the_named_target(fire: Site) -> None:
    caller, carol = fire["redirected"], fire["carol"]
    caller.call("to-carol").expect(480)
    request_at(caller, FORWARD)
    refused(caller.call("dave", FORWARDED), 403, "no forwarding or transfer to dave")
    refused(caller.call("carol", {"call-forwarding-ind": "false"}), 403, "may not call carol", 144)
    answers(carol, caller.call("carol", FORWARDED))
    refused(caller.call("carol", FORWARDED), 403, "no forwarding or transfer to carol")


def test_caller_cannot_reset_the_count(fire: Site) -> None:
    _, call = obey_forwarding(fire["follower"].call("three-hops"), 0)
    _, call = obey_forwarding(call, 0)
    refused(call, 480, "more than 2 immediate")


# Deflection


@pytest.mark.parametrize("refusal_first", [False, True])
def test_deflection_by_message(fire: Site, refusal_first: bool) -> None:
    bob, dave = fire["bob"], fire["dave"]
    call = fire["narrow"].call("bob")
    deflecting = rings(bob, call)
    deflecting.obeys_cancel = False
    if refusal_first:
        refuse_as_forwarded(deflecting)
        deflecting.expect("ACK")
    ask_to_forward(deflecting, "commander").expect(200)
    if not refusal_first:
        refuse_as_forwarded(deflecting)
    call.expect(181)
    callee = answers(dave, call)
    assert callee.invitation.info["forwarding-reason"] == "manual-input"
    assert history(callee.invitation) == ["bob", "commander 487", "dave"]
    assert response_at(bob, FORWARD)["forwarding-call-outcome"] == "success"
    converse(call, callee, not_by=[deflecting])


@pytest.mark.parametrize(("caller_tagged", "callee_tagged"), [(True, True), (True, False), (False, True)])
def test_deflection_to_a_caller_that_places_the_call(fire: Site, caller_tagged: bool, callee_tagged: bool) -> None:
    caller, bob, carol = device(fire, "redirected", caller_tagged), device(fire, "bob", callee_tagged), fire["carol"]
    call = caller.call("bob")
    deflecting = rings(bob, call)
    if callee_tagged:
        ask_to_forward(deflecting, "carol").expect(200)
    else:
        deflecting.deflect("carol")
    if caller_tagged:
        request, call = obey_forwarding(call)
        assert request["forwarding-reason"] == "manual-input"
        respond(caller, FORWARD, "bob", "success").expect(200)
    else:
        call = follows(call)
    if callee_tagged:
        assert response_at(bob, FORWARD)["forwarding-call-outcome"] == "success"
    converse(call, answers(carol, call), not_by=[deflecting])


def test_deflection_of_a_partners_call(fire: Site, police: Site) -> None:
    pat, guarded = police["pat"], police["guarded"]
    call = fire["alice"].call(pat.id)
    deflecting = rings(pat, call)
    ask_to_forward(deflecting, "guarded").expect(200)
    assert response_at(pat, FORWARD)["forwarding-call-outcome"] == "success"
    converse(call, answers(guarded, call), not_by=[deflecting])


def test_deflector_is_told_that_the_target_cannot_be_reached(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob")
    ask_to_forward(rings(bob, call), "absent").expect(200)
    refused(call, 480, "cannot be reached")
    assert response_at(bob, FORWARD)["forwarding-call-outcome"] == "fail"


@pytest.mark.parametrize(
    ("callee", "target", "status", "cause", "warning"),
    [
        ("carol", "dave", 403, "lacks the right deflect", 173),
        ("bob", "nobody", 404, "not a known user", 145),
        ("bob", "alice", 482, "leads back", None),
    ],
)
def test_refused_deflection_leaves_the_call_ringing(
    fire: Site, callee: str, target: str, status: int, cause: str, warning: int | None
) -> None:
    phone = fire[callee]
    call = fire["alice"].call(callee)
    ringing = rings(phone, call)
    refused(ask_to_forward(ringing, target), status, cause, warning)
    ringing.answer()
    call.expect(200)
    refused(ask_to_forward(ringing, "dave"), 403, "is ringing", 173)
    converse(call, ringing)


def test_deflection_to_a_vacant_alias_ends_the_call(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob")
    ringing = rings(bob, call)
    refused(ask_to_forward(ringing, "vacant"), 480, "nobody else has the alias", 145)
    refused(call, 480, "nobody else has the alias")
    ringing.expect("CANCEL")


def test_call_ends_if_no_request_follows_the_refusal(fire: Site) -> None:
    away, _ = fire["away"], fire["carol"]
    call = fire["alice"].call("away")
    refuse_as_forwarded(away.incoming())
    assert refused(call, 480, "did not take the call").warning is None


def test_first_to_answer_is_not_deflected(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("", {"session-type": "first-to-answer"}, listed=["bob"])
    ringing = rings(bob, call)
    refused(ask_to_forward(ringing, "carol"), 403, "is ringing", 173)
    ringing.answer()
    call.expect(200)


# Transfer


def test_outcomes_do_not_go_to_a_device_whose_user_has_logged_off(fire: Site) -> None:
    alice, carol, bob = fire["alice"], fire["carol"], fire["bob"]
    call = alice.call("bob")
    ask_to_forward(rings(bob, call), "carol").expect(200)
    target = carol.incoming()
    bob.register(expires=0).expect(200)
    target.answer()
    call.expect(181)
    call.expect(200)

    transfer(alice, "carol", "dave").expect(200)
    alice.register(expires=0).expect(200)
    dave = fire["dave"]
    new = obey_transfer(carol)
    converse(new, answers(dave, new))
    assert bob.unanswered + alice.unanswered == []


def transfers(line: Line, transferee: Phone, target: str) -> None:
    if line.phone.plain:
        line.refer(target)
        line.expect(202)
    else:
        transfer(line.phone, transferee.id, target).expect(200)


def is_told_of_success(line: Line, target: str) -> None:
    if line.phone.plain:
        assert transfer_outcome(line).body == f"SIP/2.0 200 OK\r\nTo: <sip:{target}>\r\n"
    else:
        response = response_at(line.phone, TRANSFER)
        assert (response["transfer-call-outcome"], response["mcptt-called-party-id"]) == ("success", f"sip:{target}")


@pytest.mark.parametrize(("transferor_tagged", "transferee_tagged"), [(True, True), (True, False), (False, True)])
def test_unannounced_transfer(fire: Site, transferor_tagged: bool, transferee_tagged: bool) -> None:
    narrow, dave = device(fire, "narrow", transferee_tagged), fire["dave"]
    old, transferor = connect(narrow, device(fire, "bob", transferor_tagged))
    transfers(transferor, narrow, "commander")
    new = obey_transfer(narrow) if transferee_tagged else obeys_transfer(old)
    target = answers(dave, new)
    assert TRANSFERRED.items() <= target.invitation.info.items()
    if transferee_tagged:
        respond(narrow, TRANSFER, "bob", "success").expect(200)
    is_told_of_success(transferor, dave.id)
    transferor.hang_up()
    old.expect("BYE")
    assert users_on_node(fire) == ["dave", "narrow"]
    converse(new, target, not_by=[transferor, old])


@pytest.mark.parametrize(("transferor_tagged", "target_tagged"), [(True, True), (True, False), (False, True)])
def test_announced_transfer_replaces_the_call_with_the_target(
    fire: Site, transferor_tagged: bool, target_tagged: bool
) -> None:
    narrow, bob, carol = fire["narrow"], device(fire, "bob", transferor_tagged), device(fire, "carol", target_tagged)
    _, transferor = connect(narrow, bob)
    transferor.reinvite(direction="sendonly")
    transferor.expect(200)
    consultation = bob.call("carol", {"transfer-announced-ind": "true"} if transferor_tagged else {}, floor=NO_REQUEST)
    consulted = carol.incoming().answer()
    answer = consultation.expect(200)
    assert ("transfer-announced-ind" in consulted.invitation.info) == (transferor_tagged and target_tagged)
    talks(consultation, consulted)
    fire.device("carol")  # This device is not rung.

    if transferor_tagged:
        assert consulted.remote_tag not in answer.text
        transfer(bob, "narrow", "carol", {"replaces-header-value": answer.info["replaces-header-value"]}).expect(200)
    else:
        transferor.refer(f"{answer.address('Contact')}?Replaces={consultation.call_id}")
    new = obey_transfer(narrow)
    target = answers(carol, new)
    dialog = f"{consulted.call_id};to-tag={consulted.tag};from-tag={consulted.remote_tag}"
    assert target.invitation.header("Replaces") == dialog
    is_told_of_success(transferor, carol.id)
    for line in (consultation, consulted):
        line.expect("BYE")
    transferor.hang_up()
    converse(new, target, not_by=[transferor, consultation, consulted])


def test_clients_own_replaces_header_is_not_passed_on(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob", headers={"Replaces": "other;to-tag=1;from-tag=2"})
    assert answers(bob, call).invitation.header("Replaces") == ""


@pytest.mark.parametrize("transferor_called", [False, True])
def test_transfer_across_systems(fire: Site, police: Site, transferor_called: bool) -> None:
    quinn, alice, pat = police["quinn"], fire["alice"], police["pat"]
    old, transferor = reversed(connect(pat, alice)) if transferor_called else connect(alice, pat)
    transfers(transferor, alice, "sergeant")
    new = obey_transfer(alice)
    target = answers(quinn, new)
    is_told_of_success(transferor, quinn.id)
    transferor.hang_up()
    old.expect("BYE")
    converse(new, target, not_by=[transferor])


@pytest.mark.parametrize(
    ("user", "transferee", "target", "status", "cause", "warning"),
    [
        ("carol", "alice", "dave", 403, "lacks the right transfer", 170),
        ("clerk", "alice", "erin", 403, "may not transfer to erin", 170),
        ("bob", "dave", "carol", 403, "in no private call with dave", 170),
        ("bob", "alice", "vacant", 480, "nobody else has the alias", 145),
    ],
)
def test_refused_transfer_leaves_the_call_up(
    fire: Site, user: str, transferee: str, target: str, status: int, cause: str, warning: int
) -> None:
    call, transferor = connect(fire["alice"], fire[user])
    refused(transfer(fire[user], transferee, target), status, cause, warning)
    refused(call.phone.call(target, TRANSFERRED), 403, "no forwarding or transfer")
    talks(transferor, call)


@pytest.mark.parametrize("how", ["busy target", "refuses", "reports failure"])
def test_failed_transfer_is_reported_and_its_mark_withdrawn(fire: Site, how: str) -> None:
    narrow, bob, carol = fire["narrow"], fire["bob"], fire["carol"]
    old, transferor = connect(narrow, bob)
    narrow.replies["MESSAGE"] = 486 if how == "refuses" else 200
    transfer(bob, "narrow", "carol").expect(200)
    if how == "busy target":
        new = obey_transfer(narrow)
        respond(narrow, TRANSFER, "carol", "fail").expect(200)
        carol.incoming().busy()
        new.expect(486)
    else:
        request_at(narrow, TRANSFER)
    if how == "reports failure":
        respond(narrow, TRANSFER, "bob", "fail").expect(200)
    response = response_at(bob, TRANSFER)
    assert (response["transfer-call-outcome"], response["mcptt-called-party-id"]) == ("fail", uri("carol"))
    refused(narrow.call("carol", TRANSFERRED), 403, "no forwarding or transfer")
    talks(transferor, old)


# A user's own setting


def sets_forwarding(phone: Phone, when: str, target: str = "") -> Line:
    info = {"request-type": "set-call-forwarding-request", "forwarding-reason": when}
    return phone.message("", info | ({"forwarding-target-orig-id": phone.uri(target)} if target else {}))


@pytest.fixture
def roamer(fire: Site) -> Iterator[Phone]:
    yield fire["roamer"]
    sets_forwarding(fire["roamer"], "never").expect(200)


def test_user_changes_its_forwarding(fire: Site, roamer: Phone) -> None:
    alice, carol, dave = fire["alice"], fire["carol"], fire["dave"]
    for when, target, callee in (
        ("immediate", "carol", carol),
        ("no-answer", "commander", dave),
        ("never", "", roamer),
    ):
        sets_forwarding(roamer, when, target).expect(200)
        call = alice.call("roamer")
        if when == "no-answer":
            roamer.incoming().expect("CANCEL")
        converse(call, answers(callee, call))
        call.hang_up()


@pytest.mark.parametrize(
    ("when", "target", "status", "cause", "warning"),
    [
        ("immediate", "erin", 403, "may not call erin", 144),
        ("immediate", "picky", 403, "takes no calls", 159),
        ("immediate", "nobody", 404, "not a known user", 145),
        ("immediate", "roamer", 482, "leads back", None),
        ("immediate", "", 400, "has no forwarding-target-orig-id", 145),
        ("busy", "carol", 400, "forwarding-reason is none of", None),
    ],
)
def test_refused_setting_changes_nothing(
    fire: Site, roamer: Phone, when: str, target: str, status: int, cause: str, warning: int | None
) -> None:
    carol = fire["carol"]
    sets_forwarding(roamer, "immediate", "carol").expect(200)
    refused(sets_forwarding(roamer, when, target), status, cause, warning)
    answers(carol, fire["alice"].call("roamer"))


def test_changing_the_forwarding_needs_the_right(fire: Site) -> None:
    carol = fire["carol"]
    refused(sets_forwarding(fire["to-carol"], "never"), 403, "lacks the right change-forwarding", 173)
    answers(carol, fire["alice"].call("to-carol"))
