"""Affiliation by PUBLISH, SUBSCRIBE and NOTIFY, and what it does to group calls."""

import pytest

from controller.rules import profile_file
from controller.rules.toml_table import ConfigError
from harness import presence
from harness.bodies import MCPTT_INFO
from harness.line import Line
from harness.phone import Phone
from harness.presence import GROUPS, PIDF, affiliate, notified
from harness.site import Site

from .checks import EMERGENCY_ON, answers, is_heard, joins, opens_session, refused, stops, talks, users_on_node


def watches(phone: Phone) -> Line:
    """Subscribes, and takes the first NOTIFY."""
    line = presence.subscribe(phone)
    line.expect(200)
    line.expect("NOTIFY")
    return line


def groups_of(phone: Phone) -> list[str]:
    """Fetches the device's affiliations."""
    return sorted(notified(presence.subscribe(phone, expires="0")))


def test_a_member_who_never_publishes_is_affiliated_at_log_on(station: Site) -> None:
    assert groups_of(station["alice"]) == ["chat", "crew"]
    assert groups_of(station["dave"]) == ["crew"]
    assert groups_of(station["carol"]) == []
    refused(station["carol"].call("crew"), 403, "not affiliated", 120)


def test_a_publish_is_the_whole_set_and_the_notify_tells_the_outcome(station: Site) -> None:
    erin = station["erin.mc"]
    line = presence.subscribe(erin)
    assert 0 < int(line.expect(200).header("Expires")) <= 2_147_483
    assert notified(line) == {"chat": "affiliated", "crew": "affiliated"}

    asked = presence.document(erin, GROUPS, ["chat", "yard", "unknown", "sip:"], "first &amp; only")
    assert presence.publish(erin, asked).expect(200).header("SIP-ETag")
    notify = line.expect("NOTIFY")
    assert notify.header("Subscription-State").startswith("active;expires=")
    tuples = {erin.client_id: {"chat": "affiliated"}}
    assert presence.read(notify) == presence.Presence("sip:erin.mc@presence.example", tuples, "first & only")

    presence.publish(erin, None, {"Expires": "0"}).expect(200)
    assert notified(line) == {}


def test_refreshes_keep_the_published_set(station: Site) -> None:
    bob = station["bob"]
    tag = affiliate(bob, "chat").header("SIP-ETag")
    bob.register().expect(200)
    presence.publish(bob, None, {"SIP-If-Match": tag}).expect(200)
    refused(presence.publish(bob, None, {"SIP-If-Match": tag}), 412, "publish the whole state")
    assert groups_of(bob) == ["chat"]

    station.switched_off("bob")
    assert groups_of(station["bob"]) == ["chat", "crew"]


def test_each_device_has_its_own_set(station: Site) -> None:
    first, second = station["bob"], station.device("bob")
    line = watches(second)
    affiliate(first, "chat")
    tuples = presence.read(line.expect("NOTIFY")).tuples
    assert list(tuples) == [second.client_id, first.client_id]
    assert [sorted(groups) for groups in tuples.values()] == [["chat", "crew"], ["chat"]]

    call = station["alice"].call("crew")
    is_heard(call, answers(second, call))
    first.switch_off()
    assert list(presence.read(line.expect("NOTIFY")).tuples) == [second.client_id]


def test_affiliating_is_late_entry_and_deaffiliating_leaves_the_call(station: Site) -> None:
    bob, carol = station["bob"], station["carol"]
    call = station["alice"].call("crew")
    at_bob = answers(bob, call)
    is_heard(call, at_bob)
    stops(call, at_bob)

    affiliate(carol, "crew")
    at_carol = carol.incoming().answer()
    talks(call, at_bob, at_carol)

    affiliate(bob, "chat")
    assert "no longer affiliated" in at_bob.expect("BYE").header("Reason")
    talks(call, at_carol, not_by=[at_bob])

    affiliate(bob, "crew")
    talks(call, at_carol, bob.incoming().answer())

    # A member who has hung up is not called again.
    at_carol.hang_up()
    affiliate(carol)
    affiliate(carol, "crew")
    assert groups_of(carol) == ["crew"]
    assert users_on_node(station) == ["alice", "bob"]


def test_deaffiliating_stops_the_ringing_and_ends_a_call_of_two(station: Site) -> None:
    bob = station["bob"]
    call = station["alice"].call("crew")
    ringing = bob.incoming()
    ringing.ring()
    call.expect(180)
    affiliate(bob)
    ringing.expect("CANCEL")
    refused(call, 480, "nobody else")


def test_deaffiliating_disconnects_a_session(station: Site) -> None:
    session, dave = opens_session(station["bob"]), station["dave"]
    call = station["alice"].call("crew")
    session.radio.expect("Connect")
    session.radio.acknowledge()
    at_dave = answers(dave, call)
    affiliate(station["bob"])
    session.radio.expect("Disconnect")
    session.radio.acknowledge()
    is_heard(call, at_dave)
    assert users_on_node(station) == ["alice", "dave"]


def test_an_implicit_affiliation_is_notified(station: Site) -> None:
    line = watches(station["carol"])
    joins(station["carol"], "yard")
    assert notified(line) == {"yard": "affiliated"}


def test_the_limit_counts_all_devices_and_never_stops_an_emergency(station: Site) -> None:
    dave = station["dave"]
    assert affiliate(dave, "yard", "chat", "crew").warning == 102
    assert groups_of(dave) == ["crew", "yard"]
    assert affiliate(dave, "yard", "chat").warning is None

    second = station.device("dave")
    assert groups_of(second) == []
    assert affiliate(second, "crew", "chat").warning == 102
    assert groups_of(second) == ["chat"]

    affiliate(dave, "chat")
    affiliate(second, "crew")
    refused(dave.call("yard"), 486, "2 groups", 102)
    joins(dave, "yard", EMERGENCY_ON).hang_up()
    assert groups_of(dave) == ["chat", "yard"]
    dave.message("yard", {"emergency-ind": "false"}).expect(200)


def test_only_the_user_may_publish_or_watch(station: Site) -> None:
    alice, bob = station["alice"], station["bob"]
    of_bob = {"mcptt-request-uri": bob.uri("bob")}
    refused(presence.subscribe(alice, info=of_bob), 403, "only its own", 100)
    refused(alice.request("SUBSCRIBE", "bob", {"Event": "presence"}), 403, "only its own", 100)
    refused(presence.publish(alice, None, {"Expires": "0"}, of_bob), 403, "only its own", 100)
    refused(presence.publish(alice, presence.document(bob, GROUPS, [])), 403, "only its own", 100)
    assert groups_of(bob) == ["chat", "crew"]

    unregistered = station.device("carol", register=False)
    refused(presence.subscribe(unregistered), 404, "no user is logged on", 141)
    refused(presence.publish(unregistered, presence.document(unregistered, GROUPS, ["crew"])), 404, "no user", 141)


def test_bad_requests_change_nothing(station: Site) -> None:
    bob = station["bob"]
    root = f'<presence entity="sip:{bob.id}">{{}}</presence>'
    for pidf, cause in (
        (None, "no body"),
        ("<presence", "not XML"),
        ("<other/>", "no presence element"),
        ("<presence/>", "the entity"),
        (root.format('<tuple id="a"/><tuple id="b"/>'), "none of the tuples"),
        (root.format(f"<p-id>{'x' * 301}</p-id>"), "300 characters"),
        (root.format("<p-id/><p-id-fa/>"), "apart"),
    ):
        refused(presence.publish(bob, pidf), 400, cause)
    refused(bob.request("SUBSCRIBE", bob.profile.psi, {"Event": "dialog"}), 489, "not served")
    refused(bob.request("SUBSCRIBE", bob.profile.psi, {"Event": "presence", "Contact": None}), 400, "no Contact")
    assert groups_of(bob) == ["chat", "crew"]


def test_a_subscription_is_refreshed_and_expires(station: Site) -> None:
    line = presence.subscribe(station["bob"], expires="600")
    assert line.expect(200).header("Expires") == "600"
    line.expect("NOTIFY")
    refused(line.request("SUBSCRIBE", {"Event": "conference"}), 489, "another event")

    assert line.request("SUBSCRIBE", {"Event": "presence", "Expires": "1"}).expect(200).header("Expires") == "1"
    assert line.expect("NOTIFY").header("Subscription-State") == "active;expires=1"
    assert line.expect("NOTIFY").header("Subscription-State") == "terminated;reason=timeout"
    line.request("SUBSCRIBE", {"Event": "presence"}).expect(481)


def test_a_subscription_ends_when_it_is_replaced_withdrawn_or_the_user_logs_off(station: Site) -> None:
    bob = station["bob"]
    first = watches(bob)
    fetch = presence.subscribe(bob, expires="0").expect("NOTIFY")
    assert fetch.header("Subscription-State") == "terminated;reason=timeout"
    affiliate(bob, "chat")
    assert notified(first) == {"chat": "affiliated"}

    second = watches(bob)
    assert first.expect("NOTIFY").header("Subscription-State") == "terminated;reason=rejected"
    second.request("SUBSCRIBE", {"Event": "presence", "Expires": "0"}).expect(200)
    assert second.expect("NOTIFY").header("Subscription-State").startswith("terminated")

    third = watches(bob)
    station.switched_off("bob")
    assert third.expect("NOTIFY").header("Subscription-State") == "terminated;reason=noresource"


def test_changes_wait_for_the_answer_to_a_notify_and_a_481_ends_the_subscription(station: Site) -> None:
    carol = station["carol"]
    line = watches(carol)
    del line.replies["NOTIFY"]
    affiliate(carol, "chat")
    held = line.expect("NOTIFY")
    affiliate(carol, "crew")
    affiliate(carol, "yard")
    assert line.inbox == []

    line.respond(held, 200)
    merged = line.expect("NOTIFY")
    assert presence.read(merged).tuples == {carol.client_id: {"yard": "affiliated"}}
    line.respond(merged, 481)
    affiliate(carol, "chat")
    line.request("SUBSCRIBE", {"Event": "presence"}).expect(481)
    assert line.inbox == []


def test_a_device_that_was_out_of_reach_is_notified_again(station: Site) -> None:
    carol = station["carol"]
    line = watches(carol)
    del line.replies["NOTIFY"]
    affiliate(carol, "chat")
    line.expect("NOTIFY")
    line.replies["NOTIFY"] = 200
    assert notified(line) == {"chat": "affiliated"}


def test_a_client_with_the_habits_of_mcop_is_served(station: Site) -> None:
    """It has no instance ID, may leave out namespaces, and goes on with the entity tag of an ended publication."""
    erin = station.device("erin.mc", register=False)
    erin.has_instance_id = False
    erin.register().expect(200)
    psi = erin.uri(erin.profile.psi)
    headers = {"Event": "presence", "Expires": presence.FOREVER, "Accept-Contact": None}
    own_id = f'<mcptt-request-uri type="Normal">\n  <mcpttURI>sip:{erin.id}</mcpttURI>\n</mcptt-request-uri>'
    info = {MCPTT_INFO: f"<mcpttinfo>\n<mcptt-Params>\n{own_id}\n</mcptt-Params>\n</mcpttinfo>"}
    line = erin.request("SUBSCRIBE", psi, headers, info)
    line.expect(200)
    line.expect("NOTIFY")

    publication = erin.request("PUBLISH", psi, headers, {PIDF: presence.document(erin, GROUPS, ["crew"]), **info})
    headers["SIP-If-Match"] = publication.expect(200).header("SIP-ETag")
    assert notified(line) == {"crew": "affiliated"}
    publication.request("PUBLISH", headers | {"Expires": "0"}, info).expect(200)
    assert notified(line) == {}
    publication.request("PUBLISH", headers, {PIDF: presence.document(erin, GROUPS, ["chat"]), **info}).expect(200)
    assert notified(line) == {"chat": "affiliated"}

    line.target = psi
    line.request("SUBSCRIBE", {"Event": "presence", "Expires": presence.FOREVER}, info).expect(200)
    assert notified(line) == {"chat": "affiliated"}


@pytest.mark.parametrize(
    ("user", "alias", "error"),
    [
        (', affiliates = ["three"]', "", "users.a.affiliates names 'three@x', which is not a group of which"),
        (", max_affiliations = 1", "", "users.a.max_affiliations is less than the user's 2 groups"),
        ("", 'may_activate = ["c"]', "aliases.role.may_activate names 'c', who is not a user"),
        ("", 'users = ["a", "b"], max_holders = 1', "aliases.role.max_holders is less than the number"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(user: str, alias: str, error: str) -> None:
    profile = f"""
    system.domain = "x"
    users = {{ a = {{ password = "pw"{user} }}, b = {{ password = "pw" }} }}
    aliases.role = {{ {alias} }}
    groups = {{ one.members.a = 1, two.members.a = 1, three.members.b = 1 }}
    """
    with pytest.raises(ConfigError, match=error):
        profile_file.parse(profile.encode())
