"""The rules alone, with no SIP and no node."""

import itertools
from dataclasses import replace
from pathlib import Path

import pytest

from controller.rules import ad_hoc, diversion, groups, private, profile_file, urgency
from controller.rules.holders import Holders
from controller.rules.marks import Marks
from controller.rules.request import History, Hop, Reason, Refusal, Request, Service, Urgency

PROFILE = profile_file.load(Path(__file__).with_name("fire.toml"))


def at(name: str) -> str:
    return name if "@" in name else f"{name}@fire.example"


def request(caller: str, target: str) -> Request:
    return Request(at(caller), at(target))


def test_alias_stands_for_its_first_user_other_than_the_caller() -> None:
    assert private.callee(PROFILE, request("alice", "commander")) == at("dave")
    assert private.callee(PROFILE, request("dave", "commander")) == at("erin")


def test_alias_does_not_get_round_a_users_own_list() -> None:
    commander = replace(PROFILE.aliases[at("commander")], holders=Holders([at("picky")], 1))
    with pytest.raises(Refusal, match="takes no calls"):
        private.callee(replace(PROFILE, aliases={at("commander"): commander}), request("alice", "commander"))


def test_alias_is_reached_by_the_alias_on_its_list() -> None:
    assert private.callee(PROFILE, replace(request("alice", "control"), alias=at("driver"))) == at("carol")
    with pytest.raises(Refusal, match="takes no calls"):
        private.callee(PROFILE, request("alice", "control"))


def test_first_to_answer_rings_each_reachable_user_once() -> None:
    listed = replace(request("alice", "server"), listed=(at("picky"), at("erin"), at("commander")))
    assert private.first_to_answer(PROFILE, listed) == {at("erin"): at("erin"), at("dave"): at("commander")}


def test_partner_gets_no_transit_and_no_alias_of_ours() -> None:
    with pytest.raises(Refusal, match="one partner to another"):
        private.callee(PROFILE, request("pat@police.example", "quinn@police.example"))
    with pytest.raises(Refusal, match="does not have the alias"):
        private.check_alias(PROFILE, replace(request("pat@police.example", "control"), alias=at("driver")))


def test_partner_starts_no_group_call() -> None:
    asked = replace(request("pat@police.example", "crew"), listed=(at("bob"),))
    with pytest.raises(Refusal, match="not a member"):
        groups.check_start(PROFILE, PROFILE.groups[at("crew")], asked)
    with pytest.raises(Refusal, match="in its own system"):
        ad_hoc.empty_group(PROFILE, asked, at("adhoc"))


def test_transfer_checks_the_right_before_the_list_and_the_list_before_the_target() -> None:
    with pytest.raises(Refusal, match="lacks the right"):
        private.transfer_target(PROFILE, at("carol"), at("alice"), at("nobody"))
    with pytest.raises(Refusal, match="may not transfer"):
        private.transfer_target(PROFILE, at("clerk"), at("alice"), at("nobody"))


@pytest.mark.parametrize("length", [1, 2, 3, 4])
def test_every_sequence_of_diversions_is_held_to_both_limits(length: int) -> None:
    for reasons in itertools.product(Reason, repeat=length):
        start: History = (Hop(at("bob")),)
        reported = start + tuple(Hop(f"{n}@police.example", reason) for n, reason in enumerate(reasons))
        immediate = reasons.count(Reason.IMMEDIATE) + reasons.count(Reason.DEFLECTED_BEFORE_RINGING)
        if immediate <= 2 and length - immediate <= 1:
            assert diversion.follow_partner(PROFILE, at("alice"), start, reported) == reported
        else:
            with pytest.raises(Refusal, match="more than"):
                diversion.follow_partner(PROFILE, at("alice"), start, reported)


def test_partner_cannot_rewrite_the_history() -> None:
    ours = (Hop(at("to-police")), Hop("pat@police.example", Reason.IMMEDIATE))
    for reported in ((), ours, (Hop("pat@police.example"), Hop(at("carol"), Reason.IMMEDIATE))):
        with pytest.raises(Refusal, match="without its history"):
            diversion.follow_partner(PROFILE, at("alice"), ours, reported)


def test_diversion_to_an_alias_passes_over_one_who_was_called_already() -> None:
    history = (Hop(at("dave")), Hop(at("to-commander"), Reason.IMMEDIATE))
    onward = diversion.forward(PROFILE, at("alice"), history, Reason.IMMEDIATE, {})
    assert onward == (*history, Hop(at("commander"), Reason.IMMEDIATE), Hop(at("erin")))


def test_mark_is_the_servers_own_record_and_lapses() -> None:
    marks = Marks(PROFILE)
    claimed = replace(request("narrow", "carol"), transferred_by=at("alice"))
    marks.expect(at("narrow"), at("carol"), (), at("bob"), now=0)
    with pytest.raises(Refusal):
        marks.verify(replace(claimed, service=Service.AMBIENT), now=0)
    assert marks.verify(claimed, now=PROFILE.mark_s - 0.1).transferred_by == at("bob")
    marks.expect(at("narrow"), at("carol"), (), at("bob"), now=0)
    with pytest.raises(Refusal):
        marks.verify(claimed, now=PROFILE.mark_s)


@pytest.mark.parametrize(("present", "raised"), list(itertools.product(Urgency, Urgency)))
def test_raising_never_lowers(present: Urgency, raised: Urgency) -> None:
    asked = replace(request("alice", "crew"), raises=raised)
    assert urgency.after(PROFILE, asked, present, PROFILE.groups[at("crew")]) == max(present, raised)


def test_cancelling_peril_does_not_end_an_emergency() -> None:
    asked = replace(request("alice", "crew"), cancels=frozenset({Urgency.IMMINENT_PERIL}))
    assert urgency.after(PROFILE, asked, Urgency.EMERGENCY, PROFILE.groups[at("crew")]) is Urgency.EMERGENCY


def test_ad_hoc_group_has_the_initiator_and_all_of_an_alias() -> None:
    asked = replace(request("alice", "server"), listed=(at("commander"), at("alice"), at("dave")))
    change = ad_hoc.with_first_list(PROFILE, ad_hoc.empty_group(PROFILE, asked, at("adhoc")), asked)
    assert list(change.group.members) == [at("alice"), at("dave"), at("erin")]
