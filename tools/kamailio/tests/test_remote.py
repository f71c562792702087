"""Remote group selection, and remotely initiated calls."""

import pytest

from harness import presence, regrouping
from harness.bodies import Info
from harness.line import Line
from harness.phone import Phone
from harness.private_services import ask, request_at, response_at
from harness.radio import NO_REQUEST
from harness.site import Site

from .checks import answers, converse, refused, talks

SELECTION = "group-selection-change"
GROUP_CALL, PRIVATE_CALL = "remotely-initiated-group-call", "remotely-initiated-private-call"
MARK = {"remotely-initiated-call-ind": "true"}


def target_info(phone: Phone, stem: str, target: str) -> Info:
    return {"mcptt-called-party-id" if stem == PRIVATE_CALL else "mcptt-request-uri": phone.uri(target)}


def orders(phone: Phone, stem: str, remote_user: str, target: str, info: Info | None = None) -> Line:
    return ask(phone, stem, remote_user, target_info(phone, stem, target) | (info or {}))


def reports(phone: Phone, stem: str, target: str, outcome: str) -> Line:
    element = "selected-group-change-outcome" if stem == SELECTION else "remotely-initiated-call-outcome"
    info = {"response-type": f"{stem}-response", element: outcome} | target_info(phone, stem, target)
    return phone.message("", info, ["control"])


def watches(phone: Phone) -> Line:
    subscription = presence.subscribe(phone)
    subscription.expect(200)
    assert groups_of(subscription) == {"home"}
    return subscription


def groups_of(subscription: Line) -> set[str]:
    return set(presence.notified(subscription))


def is_affiliated_for(control: Phone, subscription: Line, stem: str, info: Info | None = None) -> Info:
    orders(control, stem, "field", "task", info).expect(200)
    request = request_at(subscription.phone, stem)
    assert request["mcptt-calling-group-id"] == "sip:task@sessions.example"
    assert request["mcptt-calling-user-id"] == "sip:control@sessions.example"
    assert groups_of(subscription) == {"home", "task"}
    return request


def test_selection_affiliates_and_brings_the_user_into_the_running_call(depot: Site) -> None:
    control, carol, field = depot["control"], depot["carol"], depot["field"]
    call = control.call("task", floor=NO_REQUEST)
    member = answers(carol, call)
    assert is_affiliated_for(control, watches(field), SELECTION)["affiliation-required"] == "true"
    reports(field, SELECTION, "task", "success").expect(200)
    response = response_at(control, SELECTION)
    assert response["selected-group-change-outcome"] == "success"
    assert response["mcptt-calling-group-id"] == "sip:task@sessions.example"
    talks(field.incoming().answer(), call, member)


def test_selection_of_an_affiliated_group_reaches_every_device_and_is_not_undone(depot: Site) -> None:
    control, devices = depot["control"], [depot["field"], depot.device("field")]
    orders(control, SELECTION, "field", "home").expect(200)
    for device in devices:
        assert "affiliation-required" not in request_at(device, SELECTION)
        reports(device, SELECTION, "home", "fail").expect(200)
        assert response_at(control, SELECTION)["selected-group-change-outcome"] == "fail"
    refused(reports(devices[0], SELECTION, "home", "success"), 403, "awaits no such response")
    call = control.call("home", floor=NO_REQUEST)
    talks(call, answers(devices[0], call), devices[1].incoming().answer())


def test_group_call_affiliates_the_user_until_it_ends(depot: Site) -> None:
    control, field = depot["control"], depot["field"]
    subscription = watches(field)
    settings = {"notify-remote-user": "false", "ric-app-level-priority": "mcpttp.5"}
    assert settings.items() <= is_affiliated_for(control, subscription, GROUP_CALL, settings).items()
    call = field.call("task", MARK)
    member = answers(control, call)
    assert MARK.items() <= member.invitation.info.items()
    reports(field, GROUP_CALL, "task", "success").expect(200)
    assert response_at(control, GROUP_CALL)["remotely-initiated-call-outcome"] == "success"
    converse(call, member)
    member.hang_up()
    call.expect("BYE")
    assert groups_of(subscription) == {"home"}
    refused(field.call("task"), 403, "not affiliated", 120)


@pytest.mark.parametrize("by", ["selection", "publication"])
def test_affiliation_that_is_chosen_during_the_call_stays(depot: Site, by: str) -> None:
    control, field = depot["control"], depot["field"]
    is_affiliated_for(control, watches(field), GROUP_CALL)
    call = field.call("task")
    member = answers(control, call)
    if by == "selection":
        orders(control, SELECTION, "field", "task").expect(200)
        request_at(field, SELECTION)
    else:
        presence.affiliate(field, "home", "task")
    call.hang_up()
    member.expect("BYE")
    call = field.call("task")
    converse(call, answers(control, call))


@pytest.mark.parametrize("stem", [SELECTION, GROUP_CALL])
def test_failure_undoes_the_affiliation(depot: Site, stem: str) -> None:
    control, field = depot["control"], depot["field"]
    subscription = watches(field)
    is_affiliated_for(control, subscription, stem)
    reports(field, stem, "task", "fail").expect(200)
    assert "fail" in response_at(control, stem).values()
    assert groups_of(subscription) == {"home"}

    field.replies["MESSAGE"] = 486
    refused(orders(control, stem, "field", "task"), 480, "cannot be reached")
    request_at(field, stem)
    refused(field.call("task"), 403, "not affiliated", 120)


def test_call_that_is_never_placed_leaves_no_affiliation(depot: Site) -> None:
    subscription = watches(depot["field"])
    is_affiliated_for(depot["control"], subscription, GROUP_CALL)
    assert groups_of(subscription) == {"home"}


def test_private_call_is_placed_by_one_device(depot: Site) -> None:
    control, _older, field = depot["control"], depot["field"], depot.device("field")
    orders(control, PRIVATE_CALL, "field", "control", {"ric-commencement-mode": "manual-mode"}).expect(200)
    request = request_at(field, PRIVATE_CALL)
    assert (request["notify-remote-user"], request["ric-commencement-mode"]) == ("true", "manual-mode")
    call = field.call(request["mcptt-called-party-id"], MARK, headers={"Answer-Mode": "Manual"})
    callee = answers(control, call)
    assert MARK.items() <= callee.invitation.info.items()
    converse(call, callee)
    reports(field, PRIVATE_CALL, "control", "success").expect(200)
    assert response_at(control, PRIVATE_CALL)["mcptt-called-party-id"] == "sip:control@sessions.example"


@pytest.mark.parametrize(
    ("names", "stem", "status", "cause", "warning"),
    [
        ("carol field task", SELECTION, 403, "may not select", 155),
        ("control carol task", SELECTION, 403, "may not select", 155),
        ("control field chat", SELECTION, 403, "not a member", 120),
        ("control field nowhere", SELECTION, 404, "not a known group", 163),
        ("control field template", SELECTION, 403, "only lends", 167),
        ("control absent task", SELECTION, 480, "cannot be reached", None),
        ("carol field task", GROUP_CALL, 403, "lacks the right", 157),
        ("narrow field task", GROUP_CALL, 403, "may not call", 144),
        ("narrow carol task", GROUP_CALL, 403, "narrow@sessions.example is not affiliated", 120),
        ("control field apart", GROUP_CALL, 403, "control@sessions.example is not a member", 116),
        ("control carol home", GROUP_CALL, 403, "carol@sessions.example is not a member", 120),
        ("control field listen", GROUP_CALL, 403, "may only listen", 119),
        ("control nobody task", GROUP_CALL, 404, "not another user", 145),
        ("carol field control", PRIVATE_CALL, 403, "lacks the right", 158),
        ("control field bob", PRIVATE_CALL, 403, "may not call", 144),
        ("control mute control", PRIVATE_CALL, 403, "lacks the right", 107),
        ("control absent control", PRIVATE_CALL, 480, "cannot be reached", None),
    ],
)
def test_refusal_changes_nothing(
    depot: Site, names: str, stem: str, status: int, cause: str, warning: int | None
) -> None:
    requester, remote_user, target = names.split()
    field = depot["field"]
    refused(orders(depot[requester], stem, remote_user, target), status, cause, warning)
    watches(field)


def test_malformed_requests(depot: Site) -> None:
    control, _field = depot["control"], depot["field"]
    for info, status, cause in (
        ({"ric-commencement-mode": "force-auto-mode"}, 403, "143 "),
        ({"ric-commencement-mode": "soon"}, 400, "none of"),
        ({"ric-app-level-priority": "mcpttp.5\r\nTo: x"}, 400, "no priority"),
    ):
        refused(orders(control, PRIVATE_CALL, "field", "control", info), status, cause)
    refused(ask(control, GROUP_CALL, "field"), 400, "no mcptt-request-uri")
    refused(control.message("task", {"request-type": f"{SELECTION}-request"}), 403, "one user", 145)


def test_limit_on_affiliations_holds(depot: Site) -> None:
    control = depot["control"]
    is_affiliated_for(control, watches(depot["field"]), SELECTION)
    for stem in (SELECTION, GROUP_CALL):
        refused(orders(control, stem, "field", "spare"), 486, "2 groups at a time", 102)


def test_regroup_is_selected_in_place_of_its_groups(depot: Site) -> None:
    control, field = depot["control"], depot["field"]
    regrouping.request(control, "joint", "template", ["task", "spare"]).expect(200)
    regrouping.notice(control)
    refused(orders(control, SELECTION, "field", "task"), 403, "regrouped", 148)
    orders(control, SELECTION, "field", "joint").expect(200)
    for _ in ("the regroup", "the selection"):
        field.incoming("MESSAGE")
    call = field.call("joint", {"session-type": "prearranged"})
    converse(call, answers(control, call))
    regrouping.cancel(control, "joint").expect(200)
    for phone in (control, field):
        regrouping.notice(phone)
