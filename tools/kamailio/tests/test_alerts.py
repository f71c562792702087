"""Emergency alerts and location reports."""

from collections.abc import Iterator

import pytest

from controller.rules import profile_file
from controller.rules.toml_table import ConfigError
from harness.bodies import content
from harness.features import SERVICE_HEADERS
from harness.location import LOCATION_INFO, coordinate_in, location_document, report
from harness.phone import Phone
from harness.presence import affiliate
from harness.radio import EMERGENCY, IMPLICIT_REQUEST
from harness.site import Site

from .checks import EMERGENCY_OFF, EMERGENCY_ON, answers, connect, is_heard, joins, refused, stops, talks
from .emergencies import ALERT_OFF, ALERT_ON, ALL_FALSE, PROFILE, alerts, by, has, is_told, one_test, sends, started

HERE = location_document(report(100, 200))
THERE = location_document(report(300, 400))
OF_BOB = {"originated-by": "sip:bob@sos.example"}


@pytest.fixture(scope="module")
def running(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    with started(tmp_path_factory.mktemp("alerts")) as site:
        yield site


@pytest.fixture
def site(running: Site) -> Iterator[Site]:
    with one_test(running):
        yield running


def reports(phone: Phone, location: dict[str, str]) -> None:
    """Sends the report as MCOP does, without the headers that name the service."""
    phone.request("MESSAGE", phone.profile.psi, dict.fromkeys(SERVICE_HEADERS), location).expect(200)


def test_alert_reaches_the_members_with_its_location_until_it_is_cancelled(site: Site) -> None:
    bob, carol, _outsider = site["bob"], site["carol"], site["outsider"]
    assert coordinate_in(alerts(bob, "crew", location=HERE)) is None
    alert = is_told(carol, ALERT_ON | by("bob", "crew"))
    assert coordinate_in(alert) == (100, 200)
    assert alert.header("P-Asserted-Service") == "urn:urn-7:3gpp-service.ims.icsi.mcptt"

    reports(bob, THERE)
    late = site.device("alice", register=False)
    registration = late.register()
    registration.expect(200)
    assert coordinate_in(is_told(late, ALERT_ON | by("bob", "crew"))) == (300, 400)
    registration.request("REGISTER", {"To": f"<sip:{late.sip_id}>", "Contact": late.contact}).expect(200)

    alerts(bob, "crew", ALERT_OFF)
    for member in (carol, late):
        assert coordinate_in(is_told(member, ALERT_OFF | by("bob", "crew"))) is None
    site["chief"].register().expect(200)


def test_early_client_gets_the_alert_without_the_location(site: Site) -> None:
    early = site["early"]
    alerts(site["bob"], "mixed", location=HERE)
    assert coordinate_in(is_told(early, ALERT_ON | by("bob", "mixed"))) is None


def test_alert_affiliates_its_sender_and_reaches_a_member_who_affiliates_later(site: Site) -> None:
    alice, bob, carol = site["alice"], site["bob"], site["carol"]
    for phone in (bob, carol):
        affiliate(phone, "chat")
    alerts(alice, "crew")
    alerts(bob, "crew")
    is_told(alice, ALERT_ON | by("bob", "crew"))
    is_told(bob, ALERT_ON | by("alice", "crew"))
    alerts(alice, "crew", ALERT_OFF)
    is_told(bob, ALERT_OFF)
    assert carol.unanswered == []
    affiliate(carol, "chat", "crew")
    is_told(carol, ALERT_ON | by("bob", "crew"))


def test_alert_without_a_readable_location_carries_the_last_report(site: Site) -> None:
    alice, carol = site["alice"], site["carol"]
    reports(alice, location_document(f'<Request RequestId="1"/>{report(5, 6)}'))
    reports(alice, location_document('<Report ReportType="NonEmergency"/>'))
    for bad, cause in (
        ({LOCATION_INFO: "<location-info"}, "not XML"),
        (location_document(f"<Report><CurrentLocation>{'<a/>' * 200}</CurrentLocation></Report>"), "200 elements"),
        (location_document(f"<Report><CurrentLocation><a>{'1' * 8200}</a></CurrentLocation></Report>"), "8192"),
    ):
        refused(alice.request("MESSAGE", site.profile.psi, parts=bad), 400, cause)
        alerts(alice, "crew", location=bad)
        assert coordinate_in(is_told(carol, ALERT_ON)) == (5, 6)


def test_alert_that_a_device_has_missed_is_sent_again(site: Site) -> None:
    carol, chief = site["carol"], site["chief"]
    carol.replies["MESSAGE"], chief.replies["MESSAGE"] = 408, 486
    alerts(site["bob"], "crew")
    for phone in (carol, chief):
        is_told(phone, ALERT_ON)
        phone.replies["MESSAGE"] = 200
    is_told(carol, ALERT_ON)
    chief.register().expect(200)
    is_told(chief, ALERT_ON)


def test_device_that_restarts_at_the_same_address_gets_the_alert_again(site: Site) -> None:
    carol = site["carol"]
    alerts(site["bob"], "crew")
    is_told(carol, ALERT_ON)
    carol.register().expect(200)
    is_told(carol, ALERT_ON | by("bob", "crew"))


def test_ordinary_phone_gets_the_alert_as_text(site: Site) -> None:
    phone = site.device("carol", plain=True)
    alerts(site["bob"], "crew", location=HERE)
    assert phone.incoming("MESSAGE").invitation.parts == {"text/plain": "EMERGENCY ALERT from bob@sos.example"}


def test_profile_names_an_emergency_group_or_an_emergency_user(site: Site) -> None:
    chief, carol = site["chief"], site["carol"]
    alerts(site["guard"], "", location=HERE)
    alert = is_told(chief, ALERT_ON | by("guard"))
    assert "mcptt-calling-group-id" not in alert.info
    assert coordinate_in(alert) == (100, 200)
    chief.message("", ALERT_OFF | {"originated-by": "sip:guard@sos.example"}).expect(200)
    for phone in (chief, site["guard"]):
        is_told(phone, ALERT_OFF | by("chief"))

    alerts(site["rookie"], "chat")
    for member in (chief, carol):
        is_told(member, ALERT_ON | by("rookie", "crew"))


def test_cancelling_anothers_alert_needs_the_right_and_leaves_the_users_state(site: Site) -> None:
    bob, carol, chief = site["bob"], site["carol"], site["chief"]
    alerts(bob, "crew")
    for member in (carol, chief):
        is_told(member, ALERT_ON)
    has(refused(carol.message("crew", ALERT_OFF | OF_BOB), 403, "lacks the right cancel-any-alert"), ALERT_ON)
    has(refused(site["outsider"].message("crew", ALERT_OFF | OF_BOB), 403, "not a member"), ALL_FALSE)
    refused(chief.message("chat", ALERT_OFF | OF_BOB), 404, "no outstanding alert")

    chief.message("crew", ALERT_OFF | OF_BOB).expect(200)
    for member in (bob, carol, chief):
        is_told(member, ALERT_OFF | OF_BOB | by("chief", "crew"))
    assert talks(*connect(bob, carol)).indicates(EMERGENCY)


@pytest.mark.parametrize(
    ("sender", "target", "status", "cause"),
    [
        ("carol", "crew", 403, "lacks the right emergency"),
        ("outsider", "crew", 403, "not a member"),
        ("bob", "quiet", 403, "alerts are not allowed in quiet"),
        ("bob", "calm", 403, "alerts are not allowed in calm"),
        ("bob", "alice", 404, "not a known group"),
        ("bob", "", 404, "no alert_to"),
    ],
)
def test_refused_alert_reaches_nobody(site: Site, sender: str, target: str, status: int, cause: str) -> None:
    _member = site["alice"]
    has(refused(sends(site[sender], target, ALERT_ON, HERE), status, cause), ALL_FALSE)


def test_alert_in_a_call_is_sent_even_if_nobody_answers(site: Site) -> None:
    bob, carol = site["bob"], site["carol"]
    info, _ = bob.describe_call("crew", EMERGENCY_ON | ALERT_ON)
    call = bob.open(bob.uri(site.profile.psi))
    call.request("INVITE", SERVICE_HEADERS, content(call.radio.sdp(IMPLICIT_REQUEST), info) | THERE)
    assert coordinate_in(is_told(carol, ALERT_ON | by("bob", "crew"))) == (300, 400)
    invited = carol.incoming()
    has(invited.invitation, EMERGENCY_ON | ALERT_ON)
    invited.busy()
    refused(call, 480, "nobody else")
    is_told(carol, EMERGENCY_ON | by("bob", "crew"))


def test_alert_comes_and_goes_with_an_upgrade(site: Site) -> None:
    alice, carol = joins(site["alice"], "chat"), joins(site["carol"], "chat")
    alice.reinvite(EMERGENCY_ON | ALERT_ON)
    has(alice.expect(200), EMERGENCY_ON | ALERT_ON)
    has(carol.expect("INVITE"), EMERGENCY_ON | ALERT_ON | by("alice", "chat"))
    is_told(carol.phone, ALERT_ON)
    is_heard(alice, carol)
    stops(alice, carol)

    # A false alert indicator cancels nothing unless the emergency is cancelled with it.
    alice.reinvite(EMERGENCY_ON | ALERT_OFF)
    alice.expect(200)
    is_heard(alice, carol)
    assert carol.phone.unanswered == []
    alice.reinvite(EMERGENCY_OFF | ALERT_OFF)
    has(alice.expect(200), EMERGENCY_OFF)
    is_told(carol.phone, ALERT_OFF)
    has(carol.expect("INVITE"), EMERGENCY_OFF)


def test_message_cancels_the_alert_and_the_groups_emergency_together(site: Site) -> None:
    carol = site["carol"]
    alice = joins(site["alice"], "chat", EMERGENCY_ON | ALERT_ON)
    is_told(carol, ALERT_ON)
    is_told(carol, EMERGENCY_ON)
    alerts(alice.phone, "chat", ALERT_OFF | EMERGENCY_OFF)
    is_told(carol, ALERT_OFF)
    is_told(carol, EMERGENCY_OFF)
    has(alice.expect("INVITE"), EMERGENCY_OFF)


def test_group_that_forbids_alerts_still_takes_the_emergency_call(site: Site) -> None:
    alice = joins(site["alice"], "quiet")
    bob = site["bob"].call("quiet", EMERGENCY_ON | ALERT_ON)
    has(bob.expect(200), EMERGENCY_ON | ALERT_OFF)
    assert "alert-ind" not in alice.expect("INVITE").info
    assert is_heard(bob, alice).indicates(EMERGENCY)


@pytest.mark.parametrize(("target", "kind", "listed"), [("carol", "private", []), ("", "adhoc", ["carol"])])
def test_alert_in_a_call_without_a_group_goes_to_the_callee(
    site: Site, target: str, kind: str, listed: list[str]
) -> None:
    carol, _bystander = site["carol"], site["bob"]
    call = site["alice"].call(target, EMERGENCY_ON | ALERT_ON | {"session-type": kind}, listed=listed)
    is_told(carol, ALERT_ON | by("alice"))
    callee = answers(carol, call)
    has(callee.invitation, EMERGENCY_ON | ALERT_ON)
    assert is_heard(call, callee).indicates(EMERGENCY)
    alerts(call.phone, "", ALERT_OFF)
    is_told(carol, ALERT_OFF)


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ('alert_to = "chief"', 'alert_to = "nobody"', "must be a group or another user"),
        ('alert_to = "chief"', 'alert_to = "guard"', "must be a group or another user"),
        ('alert_to = "chief"', 'alert_to = "crew"', "of which the user is a member"),
        ('["emergency"], alert_to = "chief"', '[], alert_to = "chief"', "needs the right emergency"),
        ("crew = {", "crew = { alerts = false,", "a group that allows alerts"),
        ("mcpttq.14", "mcpttq.16", "a level from 0 to 15"),
    ],
)
def test_setting_that_cannot_work_is_refused(old: str, new: str, problem: str) -> None:
    with pytest.raises(ConfigError, match=problem):
        profile_file.parse(PROFILE.replace(old, new).encode())
