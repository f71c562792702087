"""Ad hoc calls of the province with users of the city."""

import pytest

from harness.radio import EMERGENCY
from harness.site import Site

from .checks import EMERGENCY_OFF, EMERGENCY_ON, answers, is_heard, refused, stops, talks
from .partner_sites import await_link

AD_HOC = {"session-type": "adhoc"}


def test_list_with_a_partners_user_and_alias(province: Site, city: Site) -> None:
    sam, tess, _ = city["sam"], city["tess"], city["guarded"]
    call = province["alice"].call("", AD_HOC, listed=[sam.id, "sergeant@city.example", "guarded@city.example"])
    first = sam.incoming().answer()
    answer = call.expect(200)
    assert answer.info["not-added-user"] == "sip:guarded@city.example"
    assert first.invitation.info["mcptt-calling-group-id"] == answer.info["mcptt-calling-group-id"]
    second = tess.incoming().answer()
    is_heard(call, first, second)
    stops(call, first, second)

    first.reinvite(EMERGENCY_ON)
    first.expect(200)
    assert call.expect("INVITE").info["emergency-ind"] == "true"
    assert is_heard(first, call, second).indicates(EMERGENCY)
    stops(first, call, second)
    first.reinvite(EMERGENCY_OFF)
    first.expect(200)
    call.hang_up({"Reason": 'SIP;cause=200;text="User requested release"'})
    first.expect("BYE")
    second.expect("BYE")


def test_only_the_host_changes_the_list(province: Site, city: Site) -> None:
    bob, sam, tess = province["bob"], city["sam"], city["tess"]
    call = province["alice"].call("", AD_HOC, listed=[bob.id])
    own = answers(bob, call)
    is_heard(call, own)
    stops(call, own)
    call.change_members(add=[sam.id])
    first = sam.incoming().answer()
    first.change_members(add=[tess.id])
    refused(first, 403, "only a user of the host")
    first.invite(AD_HOC | {"call-participants-criterias": "tag:unknown"})
    refused(first, 403, "only a user of the host")
    call.expect(200)
    call.change_members(add=[tess.id], remove=[sam.id])
    second = tess.incoming().answer()
    first.expect("BYE")
    await_link(province, city)
    talks(second, call, own, not_by=[first])
    call.expect(200)
    call.change_members(remove=[tess.id])
    second.expect("BYE")
    talks(call, own, not_by=[second])


def test_partner_applies_the_criteria_and_watches_them(province: Site, city: Site) -> None:
    tess, _ = city["tess"], city["guarded"]
    call = province["alice"].call("", AD_HOC | {"call-participants-criterias": "tag:medic"})
    first = answers(tess, call)
    is_heard(call, first)
    stops(call, first)
    second = city["uma"].incoming().answer()
    talks(second, call, first)


@pytest.mark.parametrize(
    ("user", "status", "cause"),
    [("guarded", 403, "takes no calls from alice"), ("nobody", 404, "not a known user"), ("sam", 480, "nobody else")],
)
def test_partners_refusal_reaches_the_caller(province: Site, user: str, status: int, cause: str) -> None:
    refused(province["alice"].call("", AD_HOC, listed=[f"{user}@city.example"]), status, cause)


def test_partner_needs_the_right(province: Site, city: Site) -> None:
    refused(city["sam"].call("", AD_HOC, listed=[province["bob"].id]), 403, "lacks the right ad-hoc", 185)


def test_call_with_a_partners_user_cannot_wait_for_acknowledgements(province: Site) -> None:
    listed = ["sip:bob@province.example;required=true", "sam@city.example"]
    refused(province["alice"].call("", AD_HOC, listed=listed), 403, "cannot wait for acknowledgements", 100)
