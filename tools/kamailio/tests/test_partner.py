"""Two systems, each with its own Kamailio and node. The caller's node controls the floor."""

import pytest

from harness.radio import EMERGENCY
from harness.site import Site

from .checks import (
    EMERGENCY_ON,
    answers,
    connect,
    converse,
    history,
    is_heard,
    obeys_transfer,
    refused,
    transfer_outcome,
    users_on_node,
)

pytestmark = pytest.mark.usefixtures("untagged")


def kinds(site: Site) -> list[str]:
    return [call["kind"] for call in site.api("/calls")["items"]]


def test_call_to_a_partners_alias(fire: Site, police: Site) -> None:
    quinn = police["quinn"]
    call = fire["alice"].call("sergeant@police.example")
    callee = answers(quinn, call)
    assert (kinds(fire), kinds(police)) == (["private"], ["relay"])
    converse(call, callee)
    callee.hang_up()
    call.expect("BYE")


def test_partners_user_raises_an_emergency(fire: Site, police: Site) -> None:
    call, callee = connect(fire.device("alice"), police.device("pat"))
    callee.reinvite(EMERGENCY_ON)
    callee.expect(200)
    call.expect("INVITE")
    assert is_heard(callee, call).indicates(EMERGENCY)


@pytest.mark.parametrize("dialled", ["to-police@fire.example", "to-guarded@police.example"])
def test_partner_skips_its_check_for_a_forwarded_call(fire: Site, police: Site, dialled: str) -> None:
    guarded = police["guarded"]
    call = fire["alice"].call(dialled)
    call.expect(181)
    callee = answers(guarded, call)
    assert history(callee.invitation) == [dialled.partition("@")[0], "guarded 302"]
    converse(call, callee)


def test_partner_forwards_back_on_no_answer(fire: Site, police: Site) -> None:
    rung, carol = police["to-fire"], fire["carol"]
    call = fire["alice"].call(rung.id)
    unanswered = rung.incoming()
    unanswered.ring()
    callee = answers(carol, call)
    assert history(callee.invitation) == ["to-fire", "carol 408"]
    assert users_on_node(police) == []
    converse(call, callee, not_by=[unanswered])


@pytest.mark.parametrize(
    ("caller", "dialled", "info", "status", "cause"),
    [
        ("alice", "guarded@police.example", {}, 403, "takes no calls from alice"),
        ("narrow", "pat@police.example", {}, 403, "may not call pat"),
        ("alice", "nobody@police.example", {}, 404, "not a known user"),
        ("alice", "loop-abroad", {}, 482, "leads back"),
        ("alice", "to-two-more@police.example", {}, 480, "more than 2 immediate"),
        ("alice", "pat@police.example", {"session-type": "ambient-listening"}, 403, "not offered with a partner"),
    ],
)
def test_refusal(fire: Site, caller: str, dialled: str, info: dict[str, str], status: int, cause: str) -> None:
    refused(fire[caller].call(dialled, info), status, cause)


def test_client_cannot_send_a_mark_to_the_partner(fire: Site) -> None:
    call = fire["alice"].call("guarded@police.example", headers={"Referred-By": "<sip:pat@police.example>"})
    refused(call, 403, "no forwarding or transfer")


def test_transfer_to_the_partner_succeeds_only_once_the_target_has_answered(fire: Site, police: Site) -> None:
    guarded = police["guarded"]
    old, transferor = connect(fire["narrow"], fire["bob"])
    transferor.refer(guarded.id)
    new = obeys_transfer(old)
    target = guarded.incoming()
    target.ring()
    new.expect(180)
    assert sum(message.kind == "NOTIFY" for message in transferor.inbox) == 1
    target.answer()
    new.expect(200)
    assert "SIP/2.0 200" in transfer_outcome(transferor).body
    transferor.hang_up()
    converse(new, target, not_by=[transferor])


@pytest.mark.parametrize("transferor_called", [False, True])
def test_partners_user_transfers_ours(fire: Site, police: Site, transferor_called: bool) -> None:
    quinn, ours, theirs = police["quinn"], fire["mute" if transferor_called else "alice"], police["pat"]
    old, transferor = reversed(connect(theirs, ours)) if transferor_called else connect(ours, theirs)
    transferor.refer("sergeant")
    new = obeys_transfer(old)
    target = answers(quinn, new)
    assert "SIP/2.0 200" in transfer_outcome(transferor).body
    transferor.hang_up()
    old.expect("BYE")
    converse(new, target, not_by=[transferor])


def test_partner_checks_its_own_transferor(fire: Site, police: Site) -> None:
    _, transferor = connect(fire["alice"], police["quinn"])
    transferor.refer("pat")
    refused(transferor, 403, "lacks the right transfer")


def test_cancel_reaches_the_partner(fire: Site, police: Site) -> None:
    pat = police["pat"]
    call = fire["alice"].call(pat.id)
    callee = pat.incoming()
    callee.ring()
    call.expect(180)
    call.cancel()
    call.expect(487)
    callee.expect("CANCEL")


def test_history_has_a_limit(fire: Site) -> None:
    hops = ", ".join(["<sip:bob@fire.example;cause=302>"] * 65)
    refused(fire["alice"].call("bob", headers={"History-Info": hops}), 400, "more than 64 entries")
