"""Functional aliases that users activate, deactivate and take over."""

from harness import presence
from harness.line import Line
from harness.phone import Phone
from harness.presence import ALIASES, activate, notified
from harness.sip import Sip
from harness.site import Site

from .checks import answers, converse, refused

AS_DRIVER = {"functional-alias-URI": "sip:driver@presence.example"}


def watches(phone: Phone, first: dict[str, str]) -> Line:
    line = presence.subscribe(phone, ALIASES)
    line.expect(200)
    assert notified(line, ALIASES) == first
    return line


def reaches(caller: Phone, alias: str, holder: Phone) -> Sip:
    call = caller.call(alias)
    line = answers(holder, call)
    converse(call, line)
    call.hang_up()
    line.expect("BYE")
    return line.invitation


def test_calls_follow_an_alias_from_activation_to_deactivation(station: Site) -> None:
    bob, carol = station["bob"], station["carol"]
    line = watches(bob, {})
    refused(carol.call("driver"), 480, "nobody else has the alias", 145)
    refused(bob.call("carol", AS_DRIVER), 403, "does not have the alias", 100)

    presence.publish(bob, presence.document(bob, ALIASES, ["driver", "unknown"], "7")).expect(200)
    told = presence.read(line.expect("NOTIFY"), ALIASES)
    assert (told.tuples, told.publish_id) == ({bob.client_id: {"driver": "activated"}}, "7")
    reaches(carol, "driver", bob)
    call = bob.call("carol", AS_DRIVER)
    assert answers(carol, call).invitation.info.items() >= AS_DRIVER.items()

    activate(bob, "medic")
    assert notified(line, ALIASES) == {"medic": "activated"}
    refused(carol.call("driver"), 480, "nobody else has the alias", 145)
    refused(bob.call("carol", AS_DRIVER), 403, "does not have the alias", 100)


def test_a_call_to_an_alias_does_not_reach_a_user_of_that_name(station: Site) -> None:
    call = station["carol"].call(station["bob"].id, {"call-to-functional-alias-ind": "true"})
    refused(call, 404, "not a known alias", 145)


def test_a_user_gets_only_the_aliases_that_are_open_to_it(station: Site) -> None:
    line = watches(station["carol"], {})
    activate(station["carol"], "driver", "medic")
    assert notified(line, ALIASES) == {"medic": "activated"}
    refused(
        presence.subscribe(station["bob"], ALIASES, info={"mcptt-request-uri": "sip:medic@presence.example"}),
        403,
        "own",
    )


def test_a_take_over_needs_the_right_and_tells_the_displaced_user(station: Site) -> None:
    alice, bob = station["alice"], station["bob"]
    at_alice, at_bob = watches(alice, {}), watches(bob, {})
    activate(bob, "driver")
    assert notified(at_bob, ALIASES) == {"driver": "activated"}
    activate(alice, "driver")
    assert notified(at_alice, ALIASES) == {"driver": "take-over-possible"}
    reaches(station["carol"], "driver", bob)

    activate(alice, "driver", take_over=True)
    assert notified(at_alice, ALIASES) == {"driver": "activated"}
    assert notified(at_bob, ALIASES) == {}

    activate(bob, "driver")
    assert notified(at_bob, ALIASES) == {}
    taking = presence.publish(bob, presence.document(bob, ALIASES, ["driver"], take_over=True))
    refused(taking, 403, "lacks the right take-over-alias", 100)
    reaches(station["carol"], "driver", alice)


def test_a_user_of_the_profile_holds_the_alias_whenever_there_is_room(station: Site) -> None:
    carol, dave = station["carol"], station["dave"]
    line = watches(dave, {"chief": "activated"})
    activate(station["alice"], "chief", take_over=True)
    assert notified(line, ALIASES) == {}
    station.switched_off("alice")
    assert notified(line, ALIASES) == {"chief": "activated"}

    activate(dave)
    assert notified(line, ALIASES) == {}
    refused(carol.call("chief"), 480, "nobody else has the alias", 145)
    activate(dave, "chief")
    assert notified(line, ALIASES) == {"chief": "activated"}

    activate(dave)
    station.switched_off("dave")
    reaches(carol, "chief", station["dave"])


def test_an_alias_ends_with_the_users_last_device(station: Site) -> None:
    first, second = station["bob"], station.device("bob")
    line = watches(second, {})
    activate(first, "driver")
    assert notified(line, ALIASES) == {"driver": "activated"}
    first.switch_off()
    reaches(station["carol"], "driver", second)
    second.switch_off()
    refused(station["carol"].call("driver"), 480, "nobody else has the alias", 145)


def test_a_first_to_answer_call_rings_every_holder(station: Site) -> None:
    bob, carol = station["bob"], station["carol"]
    activate(bob, "medic")
    activate(carol, "medic")
    call = station["alice"].call("medic", {"session-type": "first-to-answer"})
    at_bob = bob.incoming()
    at_carol = answers(carol, call)
    at_bob.expect("CANCEL")
    converse(call, at_carol)


def test_removing_the_aliases_by_their_entity_tag_keeps_the_affiliations(station: Site) -> None:
    bob = station["bob"]
    tag = activate(bob, "driver").header("SIP-ETag")
    line = watches(bob, {"driver": "activated"})
    presence.publish(bob, None, {"Expires": "0", "SIP-If-Match": tag}).expect(200)
    assert notified(line, ALIASES) == {}
    assert sorted(notified(presence.subscribe(bob, expires="0"))) == ["chat", "crew"]
