"""Call-back, and the rights to ask for an answer mode."""

from datetime import datetime

import pytest

from controller.rules.awaited import RESPONSE_S, Awaited
from controller.rules.request import Refusal
from harness.private_services import CALL_BACK, CANCEL_CALL_BACK, ask, request_at, respond, response_at
from harness.site import Site

from .checks import answers, converse, refused, users_on_node

AUTO, MANUAL, FORCE = ("Answer-Mode", "Auto"), ("Answer-Mode", "Manual"), ("Priv-Answer-Mode", "Auto")


def test_call_back_is_asked_for_cancelled_and_made(fire: Site) -> None:
    alice, dave = fire["alice"], fire["dave"]
    details = {"urgency-ind": "high", "time-of-request": "2027-01-04T16:00:00Z"}
    for stem, info in ((CALL_BACK, details), (CANCEL_CALL_BACK, {})):
        ask(alice, stem, "commander", info).expect(200)
        request = request_at(dave, stem)
        assert (info | {"mcptt-calling-user-id": "sip:alice@fire.example"}).items() <= request.items()
        respond(dave, stem, request["mcptt-calling-user-id"]).expect(200)
        assert response_at(alice, stem)["mcptt-calling-user-id"] == "sip:dave@fire.example"
        refused(respond(dave, stem, "alice"), 403, "awaits no such response")
    assert users_on_node(fire) == []
    call = dave.call("alice", headers={"Answer-Mode": "Manual"})
    converse(call, answers(alice, call))


def test_each_device_gets_an_urgency_and_a_time_and_may_confirm(fire: Site) -> None:
    alice, phones = fire["alice"], (fire["mute"], fire.device("mute"))
    ask(alice, CALL_BACK, "mute").expect(200)
    for phone in phones:
        request = request_at(phone, CALL_BACK)
        assert request["urgency-ind"] == "normal"
        assert datetime.fromisoformat(request["time-of-request"]).tzinfo
        respond(phone, CALL_BACK, "alice").expect(200)
        response_at(alice, CALL_BACK)


@pytest.mark.parametrize(
    ("user", "allowed", "denied", "warning"),
    [("asker", CALL_BACK, CANCEL_CALL_BACK, 152), ("canceller", CANCEL_CALL_BACK, CALL_BACK, 151)],
)
def test_asking_and_cancelling_are_two_rights(fire: Site, user: str, allowed: str, denied: str, warning: int) -> None:
    dave = fire["dave"]
    refused(ask(fire[user], denied, "dave"), 403, "lacks the right", warning)
    ask(fire[user], allowed, "dave").expect(200)
    request_at(dave, allowed)


@pytest.mark.parametrize(
    ("target", "info", "status", "cause"),
    [
        ("picky", {}, 403, "takes no calls"),
        ("absent", {}, 480, "cannot be reached"),
        ("pat@police.example", {}, 403, "not offered with a partner"),
        ("dave", {"urgency-ind": "dire"}, 400, "urgency-ind is none of"),
        ("dave", {"time-of-request": "<noon>"}, 400, "is no time"),
    ],
)
def test_call_back_refusal(fire: Site, target: str, info: dict[str, str], status: int, cause: str) -> None:
    fire["dave"]
    refused(ask(fire["alice"], CALL_BACK, target, info), status, cause)


def test_response_is_awaited_for_a_limited_time() -> None:
    awaited = Awaited()
    for requester, now in (("alice", 0), ("carol", 1), ("alice", 2)):
        awaited.expect(CALL_BACK, "bob", requester, 1, now)
    with pytest.raises(Refusal, match="awaits no such response"):
        awaited.take(CALL_BACK, "bob", "carol", RESPONSE_S + 1)
    awaited.take(CALL_BACK, "bob", "alice", RESPONSE_S + 1)


@pytest.mark.parametrize(
    ("caller", "asked", "dialled", "callee", "told"),
    [
        ("alice", AUTO, "carol", "carol", MANUAL),
        ("pushy", AUTO, "carol", "carol", AUTO),
        ("pushy", MANUAL, "auto", "auto", MANUAL),
        ("pushy", FORCE, "carol", "carol", FORCE),
        ("pushy", FORCE, "to-carol", "carol", MANUAL),
        ("pushy", AUTO, "pushed", "carol", MANUAL),
        ("meek", ("Answer-Mode", None), "auto", "auto", AUTO),
    ],
)
def test_answer_mode(
    fire: Site, caller: str, asked: tuple[str, str], dialled: str, callee: str, told: tuple[str, str]
) -> None:
    phone = fire[callee]
    call = fire[caller].call(dialled, headers=dict([asked]))
    line = answers(phone, call)
    modes = [(name, value) for name in ("Answer-Mode", "Priv-Answer-Mode") for value in line.invitation.headers(name)]
    assert modes == [told]
    converse(call, line)


def test_partners_caller_cannot_force_an_answer(fire: Site, police: Site) -> None:
    quinn = police["quinn"]
    line = answers(quinn, fire["pushy"].call(quinn.id, headers=dict([FORCE])))
    assert (line.invitation.header("Answer-Mode"), line.invitation.header("Priv-Answer-Mode")) == ("Manual", "")


@pytest.mark.parametrize(
    ("caller", "asked", "warning"),
    [("meek", AUTO, 125), ("meek", MANUAL, 126), ("meek", FORCE, 143), ("alice", FORCE, 143)],
)
def test_answer_mode_without_the_right(fire: Site, caller: str, asked: tuple[str, str], warning: int) -> None:
    fire["carol"]
    refused(fire[caller].call("carol", headers=dict([asked])), 403, "may not ask for the answer mode", warning)
