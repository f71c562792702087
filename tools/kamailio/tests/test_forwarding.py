"""Forwarding and deflection."""

import pytest

from harness.site import Site

from .checks import answers, converse, follows, history, nothing_left, refused, users_on_node

pytestmark = pytest.mark.usefixtures("untagged")


def test_immediate_forwarding_rings_only_the_target_whom_the_caller_may_not_call(fire: Site) -> None:
    _, carol = fire["to-carol"], fire["carol"]
    call = fire["narrow"].call("to-carol")
    assert "forwarded to carol@fire.example: immediate" in call.expect(181).header("Warning")
    callee = answers(carol, call)
    assert history(callee.invitation) == ["to-carol", "carol 302"]
    assert users_on_node(fire) == ["carol", "narrow"]
    converse(call, callee)


@pytest.mark.parametrize(
    ("dialled", "final", "hops"),
    [
        ("to-commander", "dave", ["to-commander", "commander 302", "dave"]),
        ("desk", "carol", ["desk", "to-carol", "carol 302"]),
        ("to-to-carol", "carol", ["to-to-carol", "to-carol 302", "carol 302"]),
        ("away", "carol", ["away", "carol 503"]),
        ("not-allowed", "not-allowed", []),
        ("switched-off", "switched-off", []),
    ],
)
def test_who_is_rung(fire: Site, dialled: str, final: str, hops: list[str]) -> None:
    phone = fire[final]
    call = fire["alice"].call(dialled)
    callee = answers(phone, call)
    assert history(callee.invitation) == hops
    converse(call, callee)


def test_registered_client_that_is_silent_is_unreachable(fire: Site) -> None:
    carol = fire["carol"]
    fire.device("away").close()
    call = fire["alice"].call("away")
    assert "unreachable" in call.expect(181).header("Warning")
    fire.device("away", register=False).register(expires=0, headers={"Contact": "*"}).expect(200)
    converse(call, answers(carol, call))


def test_no_answer_between_two_immediate_forwardings(fire: Site) -> None:
    late, carol = fire["late"], fire["carol"]
    call = fire["alice"].call("to-late")
    unanswered = late.incoming()
    unanswered.ring()
    unanswered.expect("CANCEL")
    callee = answers(carol, call)
    assert history(callee.invitation) == ["to-late", "late 302", "to-carol 408", "carol 302"]
    assert users_on_node(fire) == ["alice", "carol"]
    converse(call, callee, not_by=[unanswered])


@pytest.mark.parametrize(("second", "cause"), [("slow", "does not answer"), ("late", "more than one forwarding on no")])
def test_call_ends_when_the_second_does_not_answer_either(fire: Site, second: str, cause: str) -> None:
    phones = fire[f"late-to-{second}"], fire[second]
    call = fire["alice"].call(phones[0].name)
    for phone in phones:
        line = phone.incoming()
        line.ring()
        line.expect("CANCEL")
    refused(call, 480, cause)


@pytest.mark.parametrize(
    ("caller", "dialled", "status", "cause"),
    [
        ("alice", "three-hops", 480, "more than 2 immediate forwardings"),
        ("alice", "loop-a", 482, "leads back to loop-a"),
        ("carol", "to-carol", 482, "leads back to carol"),
        ("alice", "to-vacant", 480, "nobody else has the alias"),
    ],
)
def test_refusal(fire: Site, caller: str, dialled: str, status: int, cause: str) -> None:
    refused(fire[caller].call(dialled), status, cause)


def test_cancel_after_a_forwarding_leaves_no_leg(fire: Site) -> None:
    carol = fire["carol"]
    call = fire["alice"].call("to-carol")
    callee = carol.incoming()
    callee.ring()
    call.expect(180)
    call.cancel()
    call.expect(487)
    callee.expect("CANCEL")
    nothing_left(fire)


@pytest.mark.parametrize(("rings", "cause"), [(False, 480), (True, 487)])
def test_deflection_to_an_alias(fire: Site, rings: bool, cause: int) -> None:
    bob, dave = fire["bob"], fire["dave"]
    call = fire["narrow"].call("bob")
    deflecting = bob.incoming()
    if rings:
        deflecting.ring()
        call.expect(180)
    deflecting.deflect("commander")
    assert "deflected" in call.expect(181).header("Warning")
    callee = answers(dave, call)
    assert history(callee.invitation) == ["bob", f"commander {cause}", "dave"]
    converse(call, callee, not_by=[deflecting])


@pytest.mark.parametrize(
    ("callee", "target", "status", "cause"),
    [
        ("carol", "dave", 403, "lacks the right deflect"),
        ("bob", "nobody", 404, "not a known user"),
        ("bob", "bob", 482, "leads back"),
    ],
)
def test_failed_deflection_ends_the_call(fire: Site, callee: str, target: str, status: int, cause: str) -> None:
    phone = fire[callee]
    call = fire["alice"].call(callee)
    phone.incoming().deflect(target)
    refused(call, status, cause)


@pytest.mark.parametrize(
    ("rings", "target", "cause"), [(False, "to-to-carol", "more than 2 immediate"), (True, "away", "more than one")]
)
def test_deflection_counts_towards_the_limits(fire: Site, rings: bool, target: str, cause: str) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob")
    deflecting = bob.incoming()
    if rings:
        deflecting.ring()
        call.expect(180)
    deflecting.deflect(target)
    refused(call, 480, cause)


def test_no_answer_time_starts_again_after_a_deflection(fire: Site) -> None:
    bob, late, carol = fire["bob"], fire["late"], fire["carol"]
    call = fire["alice"].call("bob")
    deflecting = bob.incoming()
    deflecting.deflect("late")
    unanswered = late.incoming()
    unanswered.ring()
    callee = answers(carol, call)
    assert history(callee.invitation) == ["bob", "late 480", "to-carol 408", "carol 302"]
    converse(call, callee, not_by=[deflecting, unanswered])


def test_redirected_caller_places_each_call_itself(fire: Site) -> None:
    carol = fire["carol"]
    call = follows(follows(fire["redirected"].call("to-to-carol")))
    callee = answers(carol, call)
    assert history(callee.invitation) == ["to-to-carol", "to-carol 302", "carol 302"]
    assert users_on_node(fire) == ["carol", "redirected"]
    converse(call, callee)


def test_mark_holds_once_and_only_for_the_named_target_and_caller(fire: Site) -> None:
    caller, carol = fire["redirected"], fire["carol"]
    mark = {"History-Info": caller.call("to-carol").expect(302).header("History-Info")}
    refused(caller.call("dave", headers=mark), 403, "no forwarding or transfer to dave")
    refused(fire["narrow"].call("carol", headers=mark), 403, "no forwarding or transfer to carol")
    answers(carol, caller.call("carol", headers=mark))
    refused(caller.call("carol", headers=mark), 403, "no forwarding or transfer to carol")


def test_caller_cannot_shorten_the_history_to_get_round_a_loop(fire: Site) -> None:
    caller = fire["redirected"]
    caller.call("loop-a").expect(302)
    call = caller.call("loop-b", headers={"History-Info": "<sip:loop-b@fire.example;cause=302>;index=1"})
    refused(call, 482, "leads back to loop-a")


@pytest.mark.parametrize(
    "mark",
    [
        {"History-Info": "<sip:bob@fire.example>;index=1, <sip:dave@fire.example;cause=302>;index=1.1"},
        {"Referred-By": "<sip:bob@fire.example>"},
    ],
)
def test_client_cannot_mark_its_own_call(fire: Site, mark: dict[str, str]) -> None:
    refused(fire["narrow"].call("dave", headers=mark), 403, "no forwarding or transfer to dave")
