"""Transfer of a private call."""

import pytest

from harness.site import Site

from .checks import (
    answers,
    connect,
    converse,
    follows,
    obeys_transfer,
    refused,
    talks,
    transfer_outcome,
    users_on_node,
)

pytestmark = pytest.mark.usefixtures("untagged")


def test_unannounced_transfer_to_one_whom_the_transferee_may_not_call(fire: Site) -> None:
    carol = fire["carol"]
    old, transferor = connect(fire["narrow"], fire["bob"])
    transferor.refer("carol")
    transferor.expect(202)
    new = obeys_transfer(old)
    target = answers(carol, new)
    assert target.invitation.header("Referred-By") == "<sip:bob@fire.example>"
    assert "SIP/2.0 200" in transfer_outcome(transferor).body
    transferor.hang_up()
    old.expect("BYE")
    assert users_on_node(fire) == ["carol", "narrow"]
    converse(new, target, not_by=[transferor, old])


def test_announced_transfer(fire: Site) -> None:
    old, transferor = connect(fire["narrow"], fire["bob"])
    transferor.reinvite(direction="inactive")
    assert "a=inactive" in transferor.expect(200).body
    old.radio.press()
    old.radio.expect("Granted")
    old.radio.speak()
    old.radio.let_go()
    old.radio.expect("Idle")
    assert transferor.radio.take()[1] == []

    consultation, consulted = connect(fire["bob"], fire["carol"])
    talks(consultation, consulted)
    assert old.radio.take()[1] == []
    consultation.hang_up()

    transferor.refer("carol")
    new = obeys_transfer(old)
    target = answers(fire["carol"], new)
    assert "SIP/2.0 200" in transfer_outcome(transferor).body
    transferor.hang_up()
    converse(new, target, not_by=[transferor, consultation])


@pytest.mark.parametrize(("named", "reached"), [("carol", "carol"), ("commander", "dave")])
def test_transfer_to_a_listed_user_or_alias_outlasts_the_old_call(fire: Site, named: str, reached: str) -> None:
    phone = fire[reached]
    old, transferor = connect(fire["alice"], fire["clerk"])
    transferor.refer(named)
    transferor.expect(202)
    transferor.hang_up()
    new = obeys_transfer(old)
    converse(new, answers(phone, new), not_by=[transferor])


def test_caller_transfers_and_the_new_call_is_redirected(fire: Site) -> None:
    carol = fire["carol"]
    transferor, old = connect(fire["bob"], fire["redirected"])
    transferor.refer("to-carol")
    new = follows(obeys_transfer(old))
    target = answers(carol, new)
    assert "SIP/2.0 200" in transfer_outcome(transferor).body
    transferor.hang_up()
    converse(new, target, not_by=[transferor])


@pytest.mark.parametrize(
    ("user", "target", "status", "cause"),
    [
        ("carol", "dave", 403, "lacks the right transfer"),
        ("clerk", "erin", 403, "may not transfer to erin"),
        ("clerk", "desk", 403, "may not transfer to desk"),
        ("bob", "vacant", 480, "nobody else has the alias"),
        ("bob", "nobody", 404, "not a known user"),
        ("bob", "alice", 482, "leads back"),
    ],
)
def test_refused_transfer_leaves_the_call_up(fire: Site, user: str, target: str, status: int, cause: str) -> None:
    call, transferor = connect(fire["alice"], fire[user])
    transferor.refer(target)
    refused(transferor, status, cause)
    talks(transferor, call)
    assert call.inbox == []


def test_transferor_is_told_when_the_target_is_busy(fire: Site) -> None:
    carol = fire["carol"]
    old, transferor = connect(fire["alice"], fire["bob"])
    transferor.refer("carol")
    new = obeys_transfer(old)
    carol.incoming().busy()
    new.expect(486)
    assert "SIP/2.0 486" in transfer_outcome(transferor).body
    talks(transferor, old)


def test_mark_is_for_the_named_target_and_lapses(fire: Site) -> None:
    old, transferor = connect(fire["narrow"], fire["bob"])
    transferor.refer("carol")
    mark = {"Referred-By": old.expect("REFER").header("Referred-By")}
    transferor.refer("dave")
    refused(transferor, 491, "being transferred already")
    refused(old.phone.call("dave", headers=mark), 403, "no forwarding or transfer to dave")
    assert "did not make the call" in transfer_outcome(transferor).header("Warning")
    refused(old.phone.call("carol", headers=mark), 403, "no forwarding or transfer to carol")
    talks(old, transferor)
