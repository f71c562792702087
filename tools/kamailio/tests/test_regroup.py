"""Groups that share one floor for a while."""

from collections.abc import Sequence

import pytest

from harness.site import Site

from .checks import answers, cancels_regroup, is_heard, joins, refused, regroups, restart_node, stops, talks


def test_groups_are_joined_in_mid_burst_and_parted_again(fire: Site) -> None:
    alice, dave = joins(fire["alice"], "chat"), joins(fire["dave"], "chat")
    bob, carol = joins(fire["bob"], "alarm"), joins(fire["carol"], "alarm")
    alice.radio.press()
    is_heard(alice, dave)

    regroups(fire["alice"], "incident", ["chat", "alarm"]).expect(200)
    for line in (bob, carol):
        line.radio.expect("Taken")
    speech = alice.radio.speak()
    assert [line.radio.hear(len(speech)) for line in (bob, carol, dave)] == [speech] * 3
    bob.radio.press()
    bob.radio.expect("Queued")
    alice.radio.let_go()
    is_heard(bob, alice, carol, dave)
    stops(bob, alice, carol, dave)
    restart_node(fire)
    talks(carol, alice, bob, dave)

    cancels_regroup(fire["bob"], "incident").expect(200)
    alice.radio.press()
    is_heard(alice, dave)
    talks(bob, carol)
    assert len(fire.api("/calls")["items"]) == 2


def test_call_that_starts_later_is_joined_too(fire: Site) -> None:
    regroups(fire["alice"], "incident", ["chat", "alarm"]).expect(200)
    assert fire.api("/calls")["items"] == []
    alice, bob = joins(fire["alice"], "chat"), joins(fire["bob"], "alarm")
    talks(alice, bob)
    refused(regroups(fire["bob"], "incident", ["crew", "watch"]), 403, "in use")
    refused(regroups(fire["bob"], "other", ["crew", "chat"]), 403, "regrouped already")

    alice.hang_up()
    talks(joins(fire["carol"], "chat"), bob)
    cancels_regroup(fire["alice"], "incident").expect(200)
    refused(cancels_regroup(fire["alice"], "incident"), 404, "not a temporary group")


def test_prearranged_call_is_joined_once_a_member_has_answered(fire: Site) -> None:
    dave, phone = joins(fire["dave"], "chat"), fire["carol"]
    regroups(fire["bob"], "incident", ["chat", "lasting"]).expect(200)

    alice = fire["alice"].call("lasting")
    carol = answers(phone, alice)

    is_heard(alice, carol, dave)
    cancels_regroup(fire["bob"], "incident").expect(200)
    alice.hang_up()
    carol.expect("BYE")


@pytest.mark.parametrize(
    ("user", "name", "listed", "status", "cause"),
    [
        ("carol", "incident", ["chat", "crew"], 403, "lacks the right regroup"),
        ("alice", "incident", ["chat", "chat"], 400, "two groups"),
        ("alice", "incident", ["chat", "bob"], 404, "not a known group"),
        ("alice", "incident", ["chat", "crew", "watch", "alarm"], 403, "more than 3"),
        ("alice", "crew", ["chat", "watch"], 403, "in use"),
    ],
)
def test_refusal(fire: Site, user: str, name: str, listed: Sequence[str], status: int, cause: str) -> None:
    refused(regroups(fire[user], name, listed), status, cause)
