"""The SIP of TS 24.379 in both directions, and what the server tolerates beyond it."""

from collections.abc import Callable
from typing import Any

import pytest

from harness.bodies import MCPTT_INFO, RESOURCE_LISTS, SDP, Info, content, element, info_document
from harness.features import ACCEPT_CONTACT, TAGS
from harness.line import Line
from harness.phone import Phone
from harness.radio import EMERGENCY, GRANTED_PARTY, NO_REQUEST
from harness.sip import Headers, Sip
from harness.site import Site
from harness.transport import Network
from harness.waiting import until

from .checks import (
    EMERGENCY_ON,
    answers,
    connect,
    converse,
    is_heard,
    joins,
    legs_on_node,
    nothing_left,
    opens_session,
    refused,
    stops,
    talks,
    users_on_node,
)

ALICE, BOB, CREW = "sip:alice@fire.example", "sip:bob@fire.example", "sip:crew@fire.example"
AD_HOC = {"session-type": "adhoc"}
FIRST_TO_ANSWER = {"session-type": "first-to-answer"}
SHORT_TIMER = "session_expires_s = 2"


def session_identity(message: Sip) -> str:
    assert {*TAGS, "isfocus"} <= set(message.header("Contact").partition(">")[2].split(";"))
    return message.address("Contact")


def check_invitation(invite: Sip, callee: Phone, info: Info) -> None:
    assert invite.uri == callee.contact.partition(">")[0].removeprefix("<")
    assert invite.address("P-Asserted-Identity") == f"sip:{callee.profile.psi}"
    assert sorted(invite.values("Accept-Contact")) == sorted(ACCEPT_CONTACT)
    assert {"timer", "tdialog", "norefersub"} <= set(invite.values("Supported"))
    assert invite.header("Session-Expires").partition(";")[0] == "1800"
    assert set(invite.parts) == {SDP, MCPTT_INFO}
    assert "i=speech" in invite.sdp
    usual = {"mcptt-request-uri": f"sip:{callee.id}", "mcptt-calling-user-id": ALICE}
    assert (usual | info).items() <= invite.info.items()


def check_answer(response: Sip) -> None:
    assert response.values("Require") == ["timer"]
    assert response.header("Session-Expires") == "1800;refresher=uac"
    assert {"tdialog", "norefersub"} <= set(response.values("Supported"))
    assert "m=audio" in response.sdp


# Calls


def test_private_call(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob", {"mcptt-calling-user-id": "sip:carol@fire.example"})
    callee = bob.incoming()
    check_invitation(callee.invitation, bob, {"session-type": "private", "mcptt-called-party-id": BOB})
    assert "mcptt-calling-group-id" not in callee.invitation.info
    assert callee.invitation.header("Answer-Mode") == "Manual"
    callee.ring()
    call.expect(180)
    callee.answer()
    check_answer(response := call.expect(200))
    assert session_identity(response) == session_identity(callee.invitation)
    converse(call, callee)


def test_private_call_without_floor_control_has_no_floor_line(fire: Site) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("bob", floor=None)
    assert "m=application" not in bob.incoming().answer().invitation.sdp
    assert "m=application" not in call.expect(200).sdp


@pytest.mark.parametrize("info", [{}, {"broadcast-ind": "true"}])
def test_prearranged_call(fire: Site, info: Info) -> None:
    bob = fire["bob"]
    call = fire["alice"].call("crew", info)
    member = bob.incoming()
    check_invitation(member.invitation, bob, {"session-type": "prearranged", "mcptt-calling-group-id": CREW} | info)
    assert member.invitation.header("Answer-Mode") in ("Auto", "Manual")
    member.ring()
    member.answer()
    check_answer(response := call.expect(200))
    assert session_identity(response) == session_identity(member.invitation)
    is_heard(call, member)


def test_each_chat_call_has_its_own_session_identity_and_invites_nobody(fire: Site) -> None:
    joined = [("bob", "chat"), ("alice", "chat"), ("alice", "panel")]
    fire["carol"]
    responses = [fire[name].call(group).expect(200) for name, group in joined]
    for response in responses:
        check_answer(response)
    first, same, other = map(session_identity, responses)
    assert first == same != other
    assert fire.unanswered() == []


def test_first_to_answer_names_the_winner_and_tells_the_loser(fire: Site) -> None:
    bob, carol = fire["bob"], fire["carol"]
    call = fire["alice"].call("", FIRST_TO_ANSWER, listed=["bob", "carol"])
    winner, loser = bob.incoming(), carol.incoming()
    for line in (winner, loser):
        check_invitation(line.invitation, line.phone, FIRST_TO_ANSWER)
        assert line.invitation.header("Priv-Answer-Mode") == "Manual"
    loser.obeys_cancel = False
    winner.answer()
    check_answer(response := call.expect(200))
    assert response.info["mcptt-called-party-id"] == BOB
    assert loser.answer().expect("BYE").info["release-reason"] == "not selected for call"
    converse(call, winner, not_by=[loser])


def test_ad_hoc_call_ends_for_all_only_with_the_reason(fire: Site) -> None:
    phones = [fire[name] for name in ("bob", "carol", "dave")]
    call = fire["alice"].call("", AD_HOC, listed=["bob", "carol"], floor=NO_REQUEST)
    bob, carol = (phone.incoming().answer() for phone in phones[:2])
    check_answer(response := call.expect(200))
    group = {"mcptt-calling-group-id": response.info["mcptt-calling-group-id"]}
    check_invitation(bob.invitation, bob.phone, AD_HOC | group)
    carol.hang_up()
    call.change_members(add=["dave"], remove=["carol"])
    dave = answers(phones[2], call)
    talks(dave, call, bob, not_by=[carol])

    call.hang_up({"Reason": 'SIP;cause=200;text="User requested release"'})
    for line in (bob, dave):
        line.expect("BYE")
    nothing_left(fire)


def test_member_rejoins_by_the_session_identity_until_the_call_is_over(fire: Site) -> None:
    phones = fire["bob"], fire["carol"]
    alice = fire["alice"].call("crew", floor=NO_REQUEST)
    bob, carol = answers(phones[0], alice), phones[1].incoming().answer()
    identity = session_identity(bob.invitation)
    bob.hang_up()
    refused(fire["erin"].rejoin(identity, "crew"), 403, "not a member", 116)
    again = bob.phone.rejoin(identity, "crew")
    assert session_identity(again.expect(200)) == identity
    talks(again, alice, carol, not_by=[bob])

    alice.hang_up()
    again.hang_up()
    carol.expect("BYE")
    assert bob.phone.rejoin(identity, "crew").expect(404).warning == 137


def test_invite_without_an_offer(fire: Site) -> None:
    bob = joins(fire["bob"], "chat")
    call = fire["alice"].call("chat", sdp="")
    call.sends_ack = False
    response = call.expect(200)
    call.acknowledge(response, content(call.answer_to(response.sdp)))
    until("Alice's address", lambda: all(leg["media"] for leg in legs_on_node(fire)))
    talks(call, bob)


# Warnings


@pytest.mark.parametrize(
    ("caller", "target", "info", "status", "warning"),
    [
        ("mute", "bob", {}, 403, 107),
        ("erin", "crew", {}, 403, 116),
        ("alice", "crew", {"session-type": "chat"}, 404, 117),
        ("alice", "chat", {"session-type": "prearranged"}, 404, 118),
        ("carol", "watch", {}, 403, 119),
        ("narrow", "carol", {}, 403, 144),
    ],
)
def test_refusal_has_its_number(fire: Site, caller: str, target: str, info: Info, status: int, warning: int) -> None:
    assert fire[caller].call(target, info).expect(status).warning == warning


def test_caller_is_told_that_the_callee_has_declined(fire: Site) -> None:
    """A 480 without that warning would be forwarded, since this callee forwards when it cannot be reached."""
    away, _ = fire["away"], fire["carol"]
    call = fire["alice"].call("away")
    away.incoming().decline()
    assert call.expect(480).warning == 110


# Session timers


@pytest.mark.parametrize("method", ["UPDATE", "INVITE"])
def test_both_parties_refresh_and_the_one_that_stops_is_released(own_site: Callable[[str], Site], method: str) -> None:
    site = own_site(SHORT_TIMER)
    refreshes: list[str] = []

    def count(phone: Phone, message: Sip) -> None:
        if message.received and (message.status, message.method) == (200, method):
            assert message.header("Session-Expires") == "2;refresher=uac"
            refreshes.append(phone.name)

    call, callee = connect(site["alice"], site["bob"])
    site.on_message = count
    call.refreshes_by = callee.refreshes_by = method
    until("three refreshes of each", lambda: min(map(refreshes.count, ("alice", "bob"))) >= 3)
    talks(call, callee)

    silent = call if method == "UPDATE" else callee
    silent.refreshes_by = None
    for line in (call, callee):
        line.expect("BYE")
    nothing_left(site)


def test_server_refreshes_if_it_is_asked_to(own_site: Callable[[str], Site]) -> None:
    site = own_site(SHORT_TIMER)
    bob = site["bob"]
    call = site["alice"].call("bob", headers={"Session-Expires": "2;refresher=uas"}, floor=NO_REQUEST)
    callee = bob.incoming().answer()
    assert call.expect(200).header("Session-Expires") == "2;refresher=uas"
    until("three refreshes", lambda: len(probes(call)) >= 3)
    talks(call, callee)


def test_short_interval_is_refused_with_the_shortest(fire: Site) -> None:
    alice = fire["alice"]
    assert alice.call("chat", headers={"Session-Expires": "30"}).expect(422).header("Min-SE") == "90"
    call = alice.call("chat", headers={"Session-Expires": "90"})
    assert call.expect(200).header("Session-Expires") == "90;refresher=uac"


def probes(line: Line) -> list[Sip]:
    return [message for message in line.inbox if message.kind in ("UPDATE", "INVITE", "OPTIONS")]


@pytest.mark.parametrize("protocol", ["udp", "tcp"])
def test_phone_without_timers_is_probed_until_it_has_vanished(own_site: Callable[[str], Site], protocol: Any) -> None:
    site = own_site(f"{SHORT_TIMER}\nunreachable_s = 1")
    phone = site.device("alice", plain=True, floor_line=True, network=Network(protocol))
    bob = site["bob"]
    call = phone.call("bob", floor=NO_REQUEST)
    callee = bob.incoming().answer()
    assert "timer" not in call.expect(200).values("Require")
    until("three probes", lambda: len(probes(call)) >= 3)
    talks(call, callee)
    phone.close()
    callee.expect("BYE")
    nothing_left(site)


# Several devices


def test_private_call_rings_every_device_and_the_first_answer_wins(fire: Site) -> None:
    devices = fire["bob"], fire.device("bob"), fire.device("bob", plain=True)
    call = fire["alice"].call("bob")
    declining, winner, cancelled = (device.incoming() for device in devices)
    declining.busy()
    declining.expect("ACK")
    winner.answer()
    call.expect(200)
    cancelled.expect("CANCEL")
    assert users_on_node(fire) == ["alice", "bob"]
    converse(call, winner, not_by=[declining])


def test_group_call_reaches_every_device(fire: Site) -> None:
    devices = fire["bob"], fire.device("bob")
    alice = fire["alice"].call("crew", floor=NO_REQUEST)
    first, second = answers(devices[0], alice), devices[1].incoming().answer()
    talks(alice, first, second)
    talks(second, alice, first)


def test_join_and_session_replace_only_those_of_the_same_device(fire: Site) -> None:
    devices = fire["bob"], fire.device("bob")
    alice = joins(fire["alice"], "chat")
    replaced, kept = (joins(device, "chat") for device in devices)
    again = joins(devices[0], "chat")
    replaced.expect("BYE")
    talks(alice, kept, again, not_by=[replaced])

    sessions = [opens_session(device) for device in devices]
    until("two sessions", lambda: fire.api("/node")["sessions"] == 2)
    assert all(session.established for session in sessions)


def test_device_that_has_moved_is_rung_only_at_its_new_address(fire: Site) -> None:
    before, moved = fire.device("bob"), fire.device("bob", register=False)
    moved.client_id = before.client_id
    moved.register().expect(200)
    call = fire["alice"].call("bob")
    converse(call, answers(moved, call))
    assert before.unanswered == []


def test_oldest_device_goes_when_there_are_too_many(fire: Site) -> None:
    oldest, *others = (fire.device("bob") for _ in range(fire.profile.max_devices + 1))
    call = fire["alice"].call("bob")
    for device in others:
        device.incoming().busy()
    call.expect(486)
    assert oldest.unanswered == []


# Ordinary phones


def talks_by_key(phone: Line, listener: Line) -> None:
    phone.radio.key("*")
    assert listener.radio.expect("Taken").text(GRANTED_PARTY) == f"sip:{phone.phone.id}"
    speech = phone.radio.speak()
    assert listener.radio.hear(len(speech)) == speech
    phone.radio.key("#")
    listener.radio.expect("Idle")


@pytest.mark.parametrize(("dialled", "shown"), [("bob", ALICE), ("crew", CREW)])
def test_ordinary_phone_is_rung_and_talks_by_key(fire: Site, dialled: str, shown: str) -> None:
    phone = fire.device("bob", plain=True, pcmu=True)
    call = fire.device("alice", pcmu=True).call(dialled, floor=NO_REQUEST)
    callee = phone.incoming()
    assert callee.invitation.header("Content-Type") == SDP
    assert callee.invitation.address("From") == shown
    assert callee.invitation.values("Require") == callee.invitation.values("Accept-Contact") == []
    callee.answer()
    call.expect(200)
    talks_by_key(callee, call)

    call.radio.press()
    call.radio.expect("Granted")
    spoken: set[bytes] = set()

    def is_heard_after_the_tone() -> bool:
        spoken.update(call.radio.speak())
        return not spoken.isdisjoint(callee.radio.take()[1])

    until("the speech", is_heard_after_the_tone)


def test_ordinary_phone_dials_a_group_and_talks_by_key(fire: Site) -> None:
    alice = joins(fire.device("alice", pcmu=True), "chat")
    call = fire.device("bob", plain=True, pcmu=True).call("chat")
    response = call.expect(200)
    assert response.header("Content-Type") == SDP
    assert "m=application" not in response.sdp
    talks_by_key(call, alice)


# The habits of the MCOP client

EMPTY_AUTHORIZATION = 'Digest username="frank@fire.example",realm="fire.example",nonce="",uri="{}",response=""'
NO_ALERT = element("alert-ind", "false")
EMPTY_CLIENT_ID = '<mcptt-client-id type="Normal">\n  <mcpttString/>\n</mcptt-client-id>'


@pytest.fixture
def frank(fire: Site) -> Phone:
    """His MCPTT ID is not his SIP identity. His client has no session timers and no instance ID."""
    phone = fire.device("frank.mc", register=False)
    phone.login = "frank@fire.example"
    phone.session_expires_s = None
    phone.has_instance_id = False
    headers = {"Authorization": EMPTY_AUTHORIZATION.format("sip:fire.example"), "Expires": None, "Supported": "path"}
    contact = phone.contact.replace(">", ";transport=udp>;expires=3600;audio;+g.3gpp.cs-voice")
    phone.register(headers={**headers, "Contact": contact}).expect(200)
    return phone


def loose_call(phone: Phone, elements: str, parts: dict[str, str] | None = None) -> Line:
    line = phone.open(phone.uri(phone.profile.psi))
    headers: Headers = {"Answer-Mode": "Auto", "Supported": "100rel", "Accept-Contact": ACCEPT_CONTACT}
    sdp = line.radio.sdp("mc_priority=7;mc_implicit_request")
    return line.request("INVITE", headers, {SDP: sdp, **(parts or {}), MCPTT_INFO: info_document(elements)})


@pytest.mark.parametrize(
    "target",
    [
        '<mcptt-request-uri type="Normal">\n  <mcpttURI>sip:pair@fire.example</mcpttURI>\n</mcptt-request-uri>',
        "<mcptt-request-uri>sip:pair@fire.example</mcptt-request-uri>",
    ],
)
def test_group_call_with_elements_out_of_order_repeated_or_empty(fire: Site, frank: Phone, target: str) -> None:
    alice = fire["alice"]
    call = loose_call(frank, f"<session-type>prearranged</session-type>{target}{EMPTY_CLIENT_ID}{NO_ALERT * 2}")
    member = alice.incoming().answer()
    assert member.invitation.info["mcptt-calling-user-id"] == "sip:frank.mc@fire.example"
    assert call.expect(200).values("Require") == []
    converse(call, member)


def test_emergency_indicator_after_the_alert_indicator(fire: Site, frank: Phone) -> None:
    bob = fire["bob"]
    elements = f"<session-type>private</session-type>{NO_ALERT}{element('emergency-ind', 'true')}"
    call = loose_call(frank, elements, content(listed=[BOB]))
    callee = answers(bob, call)
    assert EMERGENCY_ON.items() <= callee.invitation.info.items()
    assert is_heard(call, callee).indicates(EMERGENCY)
    stops(call, callee)


def test_private_call_with_copy_control_in_the_list(fire: Site, frank: Phone) -> None:
    bob = fire["bob"]
    callees = (
        '<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists" xmlns:cc="urn:ietf:params:xml:ns:copycontrol">'
        f'\n <list>\n<entry uri="{BOB}" cc:copyControl="to"/>\n </list>\n</resource-lists>\n'
    )
    call = loose_call(frank, f"<session-type>private</session-type>{NO_ALERT}", {RESOURCE_LISTS: callees})
    converse(call, answers(bob, call))


@pytest.mark.parametrize(
    ("dialled", "needed"), [("frank.mc", "mcptt-called-party-id"), ("pair", "mcptt-calling-group-id")]
)
def test_answer_in_a_multipart_without_tags_or_timer(fire: Site, frank: Phone, dialled: str, needed: str) -> None:
    call = fire["alice"].call(dialled)
    callee = frank.incoming()
    invite = callee.invitation
    assert invite.info["mcptt-request-uri"] == "sip:frank.mc@fire.example"
    assert invite.info[needed] == f"sip:{dialled}@fire.example"
    assert '"' not in invite.header("Content-Type")
    parts = content(callee.answer_to(invite.sdp), {"mcptt-called-party-id": "sip:frank.mc@fire.example"})
    callee.respond(invite, 200, {"Contact": f"<{invite.uri}>"}, parts)
    call.expect(200)
    converse(call, callee)


def test_automatic_answer_is_spelt_as_the_client_matches_it(fire: Site) -> None:
    auto = fire["auto"]
    call = fire["alice"].call("auto", headers={"Answer-Mode": "auto"})
    assert answers(auto, call).invitation.header("Answer-Mode") == "Auto"


@pytest.mark.parametrize("accept_contact", [None, "*;+g.3gpp.icsi-ref=;;require", f"*;{';'.join(TAGS)};require"])
def test_request_is_routed_by_its_body_whatever_its_headers(fire: Site, accept_contact: str | None) -> None:
    bob = fire["bob"]
    headers = {"Accept-Contact": accept_contact, "P-Preferred-Service": None}
    info = {"request-type": "private-call-call-back-request", "mcptt-request-uri": BOB}
    fire["alice"].request("MESSAGE", fire.profile.psi, headers, content(info=info)).expect(200)
    assert bob.incoming("MESSAGE").invitation.info["mcptt-calling-user-id"] == ALICE
    call = fire["alice"].call("bob", headers=headers)
    converse(call, answers(bob, call))
