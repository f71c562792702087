"""The configuration of location reports, and who may see them."""

from collections.abc import Callable

import pytest

from controller.rules.places import Circle, Coordinate
from harness.bodies import content
from harness.features import SERVICE_HEADERS
from harness.location import (
    LOCATION_INFO,
    NAMESPACE,
    asks_where,
    coordinate_in,
    encoded,
    next_element,
    report_at,
    reports,
)
from harness.phone import Phone
from harness.radio import IMPLICIT_REQUEST, LOCATION
from harness.sip import Sip
from harness.site import Site

from .checks import EMERGENCY_OFF, EMERGENCY_ON, joins, opens_session, refused, stops
from .emergencies import ALERT_OFF, alerts
from .test_ad_hoc import TUNNEL
from .test_options import PLACE

PREFIXES = {"": NAMESPACE}
ECGI_TYPE, COORDINATES_TYPE = 1, 6
HERE, THERE = (53.54, 9.98), (48.1, 11.6)


def in_floor_taken(latitude: float, longitude: float) -> bytes:
    east, north = encoded(latitude, longitude)
    return bytes([COORDINATES_TYPE]) + north.to_bytes(3) + east.to_bytes(3)


def told_where(phone: Phone, user: str) -> Sip:
    message, report = next_element(phone, "Report")
    assert report.get("ReportID") == "r&1"
    assert report.findtext("mcptt-reporting-uri/mcpttURI", None, PREFIXES) == phone.uri(user)
    return message


def restricts(phone: Phone, value: str = "true") -> Sip:
    return phone.message("", {"request-type": "restrict-location-request", "restrict-location-ind": value}).expect(200)


def test_clients_are_configured_at_log_on_if_the_profile_has_triggers(own_site: Callable[[str], Site]) -> None:
    site = own_site("[location]\nreport_s = 60\nreport_m = 250\n")
    plain = site.device("bob", plain=True)
    message, configuration = next_element(site["alice"], "Configuration")
    assert message.address("P-Asserted-Identity") == "sip:mcptt@own.example"
    assert configuration.find("NonEmergencyLocationInformation/GeographicalCoordinate", PREFIXES) is not None
    assert [trigger.text for trigger in configuration.iterfind("TriggeringCriteria/*", PREFIXES)] == ["60", "250"]
    reports(site["alice"], report_at(*HERE))
    assert plain.unanswered == site["alice"].unanswered == []


def test_client_is_asked_unless_its_last_report_is_fresh(quay: Site) -> None:
    alice, carol = quay["alice"], quay["carol"]
    asks_where(alice, "carol").expect(200)
    _, configuration = next_element(carol, "Configuration")
    assert configuration.findall("TriggeringCriteria/*", PREFIXES) == []
    assert next_element(carol, "Request")[1].get("RequestId")
    reports(carol, report_at(*HERE))
    assert coordinate_in(told_where(alice, "carol")) == encoded(*HERE)

    asks_where(quay["erin"], "carol").expect(200)
    assert coordinate_in(told_where(quay["erin"], "carol")) == encoded(*HERE)

    asks_where(alice, "carol", refresh=True).expect(200)
    next_element(carol, "Request")
    reports(carol, report_at(*THERE))
    assert coordinate_in(told_where(alice, "carol")) == encoded(*THERE)


def test_silent_client_leaves_its_last_report_and_one_that_is_off_none(quay: Site) -> None:
    alice, carol = quay["alice"], quay["carol"]
    reports(carol, report_at(*HERE))
    reports(quay["dave"], report_at(*HERE))
    quay.switched_off("dave")
    asks_where(alice, "carol", "dave", refresh=True).expect(200)
    assert coordinate_in(told_where(alice, "dave")) == ()
    last = told_where(alice, "carol")
    assert (coordinate_in(last), last.info["location-age"].isdigit()) == (encoded(*HERE), True)
    next_element(carol, "Configuration")
    next_element(carol, "Request")


@pytest.mark.parametrize(
    ("asker", "users", "warning", "cause"),
    [
        ("bob", ["carol"], 193, "lacks the right ask-location"),
        ("erin", ["carol", "bob"], 193, "may not ask where bob"),
        ("alice", [], 192, "must stand for"),
        ("alice", ["nobody"], 192, "no user or alias"),
    ],
)
def test_refusal(quay: Site, asker: str, users: list[str], warning: int, cause: str) -> None:
    reports(quay["carol"], report_at(*HERE))
    refused(asks_where(quay[asker], *users), 403, cause, warning)


def test_restriction_hides_a_user_except_in_an_emergency(quay: Site) -> None:
    alice, bob = joins(quay["alice"], "lounge"), joins(quay["bob"], "lounge")
    restriction = {"request-type": "restrict-location-request", "restrict-location-ind": "true"}
    refused(alice.phone.message("", restriction), 403, "lacks the right restrict-location", 100)
    refused(bob.phone.message("", restriction | {"restrict-location-ind": "maybe"}), 400, "must be true or false")
    reports(bob.phone, report_at(*HERE))
    restricts(bob.phone)
    refused(asks_where(alice.phone, "bob"), 403, "has restricted", 193)
    in_harbour = {"session-type": "adhoc", "call-participants-criterias": "area:harbour"}
    refused(alice.phone.call("", in_harbour), 403, "nobody who can be called", 187)
    for talker, listener in ((bob, alice), (joins(bob.phone, "fixed"), joins(alice.phone, "fixed"))):
        talker.radio.press(PLACE)
        assert listener.radio.expect("Taken").fields.get(LOCATION) is None
        stops(talker, listener)

    alerts(bob.phone, "command")
    asks_where(alice.phone, "bob").expect(200)
    assert coordinate_in(told_where(alice.phone, "bob")) == encoded(*HERE)
    alerts(bob.phone, "command", ALERT_OFF)

    restricts(bob.phone, "false")
    bob.radio.press(PLACE)
    assert alice.radio.expect("Taken").fields[LOCATION] == PLACE


@pytest.mark.parametrize(
    ("caller", "callee", "target", "is_shown"),
    [
        ("alice", "bob", "routine", True),
        ("alice", "bob", "strict", True),
        ("alice", "carol", "carol", True),
        ("carol", "bob", "routine", False),
    ],
)
def test_location_of_a_call_request_reaches_floor_taken_if_it_is_shared(
    quay: Site, caller: str, callee: str, target: str, is_shown: bool
) -> None:
    phone, listener = quay[caller], quay[callee]
    info, listed = phone.describe_call(target, {})
    call = phone.open(phone.uri(phone.profile.psi))
    parts = content(call.radio.sdp(IMPLICIT_REQUEST, "sendrecv"), info, list(map(phone.uri, listed)))
    call.request("INVITE", SERVICE_HEADERS, parts | report_at(*HERE))
    line = listener.incoming().answer()
    call.expect(200)
    assert LOCATION_INFO not in line.invitation.parts
    assert line.radio.expect("Taken").fields.get(LOCATION) == (in_floor_taken(*HERE) if is_shown else None)


def test_upgrade_has_the_last_report_and_no_part_of_an_older_one(quay: Site) -> None:
    reports(quay["alice"], report_at(*HERE))
    alice, bob = joins(quay["alice"], "lounge"), joins(quay["bob"], "lounge")
    reports(alice.phone, TUNNEL)
    alice.reinvite(EMERGENCY_ON)
    assert bob.radio.expect("Taken").fields[LOCATION][0] == ECGI_TYPE
    alice.expect(200)
    stops(alice, bob)
    alice.reinvite(EMERGENCY_OFF)
    alice.expect(200)


def test_restriction_holds_while_a_call_from_a_session_rings(quay: Site) -> None:
    alice = joins(quay["alice"], "lounge")
    opens_session(quay["bob"]).start_call("alice").expect(200)
    ringing = alice.phone.incoming()
    bob = joins(quay["bob"], "lounge")
    restricts(bob.phone)
    bob.radio.press(PLACE)
    assert alice.radio.expect("Taken").fields.get(LOCATION) is None
    restricts(bob.phone, "false")
    ringing.busy()


def test_circle_south_of_the_equator_and_across_the_date_line() -> None:
    point = Coordinate(latitude=2**23 + int(16.8 * 2**23 / 90), longitude=2**23 + int(0.01 * 2**24 / 360))
    assert point.degrees == pytest.approx((-16.8, -179.99), abs=0.0001)
    assert Circle(-16.8, 179.99, 2200).contains(point)
    assert not Circle(-16.8, 179.99, 2100).contains(point)
