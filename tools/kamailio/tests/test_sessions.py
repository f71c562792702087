"""Private calls on pre-established sessions, and several sessions of one device."""

import base64

import pytest

from harness import private_services as services
from harness.line import Line
from harness.phone import Phone
from harness.radio import EMERGENCY, GROUP_IDENTITY, IMMINENT_PERIL, IMPLICIT_REQUEST, NO_REQUEST, SESSION_IDENTITY
from harness.sessions import (
    ANSWER_STATE,
    BUSY,
    CHAT,
    INACTIVITY,
    INVITED_USER,
    INVITING_USER,
    KEY_MESSAGE,
    NOBODY_LEFT,
    PRIVATE,
    WARNING_TEXT,
    Ringing,
    cause_of,
    publish_settings,
    takes,
)
from harness.site import Site
from harness.waiting import until

from .checks import (
    EMERGENCY_OFF,
    EMERGENCY_ON,
    answers,
    connect,
    converse,
    is_heard,
    joins,
    nothing_left,
    opens_session,
    refused,
    stops,
    talks,
)

DECLINED = {"Warning": '399 handset "110 user declined the call invitation"'}


def session_of(phone: Phone, mode: str = "automatic") -> Line:
    publish_settings(phone, mode)
    return opens_session(phone)


def in_chat(session: Line, group: str = "chat") -> Line:
    session.start_call(group).expect(200)
    assert takes(session, "Connect").fields[SESSION_IDENTITY][0] == CHAT
    return session


def has_failed(session: Line, text: str, cause: int) -> None:
    notice = session.radio.expect("Connect")
    assert text in notice.text(WARNING_TEXT)
    assert notice.fields[ANSWER_STATE] == bytes(2)
    disconnect = takes(session, "Disconnect")
    assert disconnect.fields[SESSION_IDENTITY] == notice.fields[SESSION_IDENTITY]
    assert cause_of(disconnect) == cause


def test_automatic_call_between_sessions_needs_only_the_refer(depot: Site) -> None:
    alice, bob = session_of(depot["alice"]), session_of(depot["bob"])
    for leaver, other in ((alice, bob), (bob, alice)):
        alice.start_call("bob").expect(200)
        invitation = bob.radio.expect("Connect")
        assert invitation.text(INVITING_USER) == "sip:alice@sessions.example"
        assert invitation.fields[SESSION_IDENTITY][0] == PRIVATE
        assert GROUP_IDENTITY not in invitation.fields
        assert alice.radio.take() == ([], [])
        bob.radio.acknowledge()
        assert takes(alice, "Connect").text(INVITED_USER) == "sip:bob@sessions.example"
        converse(alice, bob)
        leaver.leave_call().expect(200)
        takes(leaver, "Disconnect")
        assert cause_of(takes(other, "Disconnect")) == NOBODY_LEFT
    assert alice.inbox == bob.inbox == []


def test_manual_call_rings_by_reinvite_and_then_connects(depot: Site) -> None:
    bob = session_of(depot["bob"], "manual")
    ringing = Ringing(bob)
    call = depot["alice"].call("bob")
    invitation = ringing.ring()
    assert invitation.header("Answer-Mode") == "Manual"
    assert invitation.info["mcptt-calling-user-id"] == "sip:alice@sessions.example"
    call.expect(180)
    assert bob.radio.take() == ([], [])
    ringing.accept()
    takes(bob, "Connect")
    call.expect(200)
    converse(call, bob)
    call.hang_up()
    takes(bob, "Disconnect")


def test_session_calls_a_device_that_has_none(depot: Site) -> None:
    alice, phone = opens_session(depot["alice"]), depot["bob"]
    alice.start_call("bob", floor=NO_REQUEST).expect(200)
    bob = phone.incoming().answer()
    takes(alice, "Connect")
    talks(bob, alice)
    bob.hang_up()
    takes(alice, "Disconnect")


def test_refusals_that_are_known_at_once_answer_the_refer(depot: Site) -> None:
    alice = opens_session(depot["alice"])
    refused(opens_session(depot["mute"]).start_call("alice"), 403, "lacks the right", 107)
    refused(alice.start_call("nobody"), 404, "not a known user", 145)
    refused(alice.start_call("absent"), 480, "cannot be reached")
    refused(alice.start_call("mute", others=["bob"]), 400, "one group or user", 145)
    refused(alice.start_call("mute", headers={"Priv-Answer-Mode": "Auto"}), 403, "answer mode", 143)
    refused(alice.start_call("mute", {"call-transfer-ind": "true"}), 403, "no forwarding or transfer")
    refused(alice.start_call("mute", {"session-type": "ambient-listening"}), 403, "an INVITE of its own", 100)
    assert alice.radio.take() == ([], [])


def test_later_failure_comes_as_disconnect(depot: Site) -> None:
    alice, bob, carol = session_of(depot["alice"]), session_of(depot["bob"]), session_of(depot["carol"], "manual")
    alice.start_call("bob").expect(200)
    bob.radio.expect("Connect")
    bob.radio.acknowledge(accept=False)
    has_failed(alice, "did not take the call", BUSY)

    ringing = Ringing(carol)
    alice.start_call("carol").expect(200)
    ringing.ring()
    ringing.refuse(480, DECLINED)
    has_failed(alice, "110 ", NOBODY_LEFT)
    nothing_left(depot, ("calls",))
    talks(in_chat(alice), in_chat(carol))


@pytest.mark.parametrize("answer_crosses", [False, True])
def test_caller_gives_up_while_the_session_rings(depot: Site, answer_crosses: bool) -> None:
    alice, bob = session_of(depot["alice"]), session_of(depot["bob"], "manual")
    ringing = Ringing(bob)
    alice.start_call("bob").expect(200)
    ringing.ring()
    alice.leave_call("sip:bob@sessions.example").expect(200)
    if answer_crosses:
        bob.expect("CANCEL")
        ringing.accept()
        has_failed(bob, "too late", NOBODY_LEFT)
    else:
        ringing.is_cancelled()
    assert alice.radio.take() == ([], [])
    talks(in_chat(alice), in_chat(bob))


def test_call_without_floor_control_leaves_the_session_as_it_was(depot: Site) -> None:
    alice, bob = session_of(depot["alice"]), session_of(depot["bob"])
    alice.start_call("bob", floor="mc_no_floor_ctrl").expect(200)
    invitation = bob.expect("INVITE")
    assert "mc_no_floor_ctrl" in invitation.sdp
    assert invitation.header("Answer-Mode") == "Auto"
    for line in (alice, bob):
        takes(line, "Connect")
    from_alice, from_bob = alice.radio.speak(), bob.radio.speak()
    assert (bob.radio.hear(3), alice.radio.hear(3)) == (from_alice, from_bob)
    alice.leave_call().expect(200)
    for line in (alice, bob):
        takes(line, "Disconnect")
    talks(in_chat(alice), in_chat(bob))
    bob.reinvite()
    answer = bob.expect(200).sdp
    versions = [int(sdp.split("o=")[1].split()[2]) for sdp in (invitation.sdp, answer)]
    assert "mc_no_floor_ctrl" not in answer
    assert versions[1] == versions[0] + 1


def test_emergency_private_call_is_made_cancelled_and_upgraded(depot: Site) -> None:
    alice, bob = session_of(depot["alice"]), session_of(depot["bob"])
    assert refused(bob.start_call("alice", EMERGENCY_ON), 403, "lacks the right").info["emergency-ind"] == "false"
    assert alice.start_call("bob", EMERGENCY_ON, NO_REQUEST).expect(200).info["emergency-ind"] == "true"
    takes(bob, "Connect")
    takes(alice, "Connect")
    assert bob.expect("INVITE").info["emergency-ind"] == "true"
    assert is_heard(alice, bob).indicates(EMERGENCY)
    stops(alice, bob)

    alice.reinvite(EMERGENCY_OFF)
    alice.expect(200)
    assert bob.expect("INVITE").info["emergency-ind"] == "false"
    assert not talks(bob, alice).indicates(EMERGENCY)
    alice.start_call("bob", EMERGENCY_ON).expect(200)
    assert is_heard(alice, bob).indicates(EMERGENCY)
    stops(alice, bob)
    alice.start_call("bob", EMERGENCY_OFF).expect(200)


def test_imminent_peril_call_on_sessions_ends_with_its_cause(depot: Site) -> None:
    alice, bob = opens_session(depot["alice"]), opens_session(depot["bob"])
    alice.start_call("hasty", {"imminentperil-ind": "true"}).expect(200)
    for line in (alice, bob):
        takes(line, "Connect")
    assert bob.expect("INVITE").info["imminentperil-ind"] == "true"
    assert is_heard(alice, bob).indicates(IMMINENT_PERIL)
    stops(alice, bob)
    assert cause_of(takes(bob, "Disconnect")) == INACTIVITY
    alice.phone.message("hasty", {"imminentperil-ind": "false"}).expect(200)
    assert bob.phone.incoming("MESSAGE").invitation.info["imminentperil-ind"] == "false"


def test_unanswered_call_is_forwarded_from_session_to_session(depot: Site) -> None:
    alice, slow, carol = session_of(depot["alice"]), session_of(depot["slow"], "manual"), session_of(depot["carol"])
    ringing = Ringing(slow)
    alice.start_call("slow").expect(200)
    ringing.ring()
    ringing.is_cancelled()
    takes(carol, "Connect")
    assert takes(alice, "Connect").text(INVITED_USER) == "sip:carol@sessions.example"
    converse(alice, carol, not_by=[slow])


def test_caller_on_a_session_places_the_deflected_call_itself(depot: Site) -> None:
    caller, bob, carol = session_of(depot["follower"]), session_of(depot["bob"], "manual"), session_of(depot["carol"])
    ringing = Ringing(bob)
    caller.start_call("bob").expect(200)
    ringing.ring()
    ringing.refuse(302, {"Contact": "<sip:carol@sessions.example>"})
    has_failed(caller, "175 ", NOBODY_LEFT)
    target = services.request_at(caller.phone, services.FORWARD)["forwarding-target-id"]
    caller.start_call(target, {"call-forwarding-ind": "true"}).expect(200)
    for line in (carol, caller):
        takes(line, "Connect")
    converse(caller, carol)


def test_first_to_answer_among_sessions(depot: Site) -> None:
    alice, bob, carol = (session_of(depot[name]) for name in ("alice", "bob", "carol"))
    loser, winner = Ringing(bob), Ringing(carol)
    alice.start_call("bob", {"session-type": "first-to-answer"}, others=["carol"]).expect(200)
    for ringing in (loser, winner):
        assert ringing.ring().header("Priv-Answer-Mode") == "Manual"
    winner.accept()
    loser.is_cancelled()
    takes(carol, "Connect")
    assert takes(alice, "Connect").text(INVITED_USER) == "sip:carol@sessions.example"
    converse(alice, carol, not_by=[bob])


@pytest.mark.parametrize("has_second_session", [False, True])
def test_transfer_of_a_call_on_sessions(depot: Site, has_second_session: bool) -> None:
    alice, bob, carol = (session_of(depot[name]) for name in ("alice", "bob", "carol"))
    alice.start_call("bob", floor=NO_REQUEST).expect(200)
    for line in (bob, alice):
        takes(line, "Connect")
    services.transfer(bob.phone, "alice", "carol").expect(200)
    target = services.request_at(alice.phone, services.TRANSFER)["mcptt-called-party-id"]
    session = opens_session(alice.phone) if has_second_session else alice
    session.start_call(target, {"call-transfer-ind": "true"}).expect(200)
    takes(carol, "Connect")
    if has_second_session:
        takes(session, "Connect")
    new = session if has_second_session else alice.phone.incoming().answer()
    assert services.response_at(bob.phone, services.TRANSFER)["transfer-call-outcome"] == "success"
    bob.leave_call().expect(200)
    takes(alice, "Disconnect")
    converse(new, carol)


@pytest.mark.parametrize("heard_calls", [False, True])
def test_private_call_on_a_session_ends_ambient_listening(depot: Site, heard_calls: bool) -> None:
    alice, carol = session_of(depot["alice"]), session_of(depot["carol"])
    info = {"session-type": "ambient-listening", "ambient-listening-type": "remote-init"}
    listening = depot["bob"].call("carol", info)
    heard = answers(carol.phone, listening)
    caller, callee = (carol, alice) if heard_calls else (alice, carol)
    caller.start_call(callee.phone.id).expect(200)
    heard.expect("BYE")
    assert ("initiated-by" in listening.expect("BYE").info["release-reason"]) == heard_calls
    for line in (callee, caller):
        takes(line, "Connect")
    converse(caller, callee, not_by=[listening])


def test_busy_session_is_invited_and_is_called_back(depot: Site) -> None:
    alice, bob = in_chat(session_of(depot["alice"])), in_chat(session_of(depot["bob"]))
    alice.start_call("bob").expect(200)
    called_back = alice.phone.incoming()
    assert called_back.invitation.header("Answer-Mode") == "Auto"
    converse(called_back.answer(), bob.phone.incoming().answer())
    talks(alice, bob)


def test_client_that_has_published_no_settings_is_invited(depot: Site) -> None:
    session = opens_session(depot["bob"])
    talks(*connect(depot["alice"], session.phone))
    assert (session.inbox, session.radio.take()) == ([], ([], []))


@pytest.mark.parametrize("mode", ["automatic", "manual"])
def test_session_that_does_not_take_private_calls_is_invited(depot: Site, mode: str) -> None:
    session = session_of(depot["bob"], mode)
    session.replies["INVITE"] = 488
    talks(*connect(depot["alice"], session.phone))


def test_key_of_a_protected_call_is_in_connect(depot: Site) -> None:
    def protected(line: Line, key: str = "") -> str:
        return line.radio.sdp(IMPLICIT_REQUEST).replace("RTP/AVP", "RTP/SAVP").replace("a=sendrecv", f"{key}a=sendrecv")

    def protected_session(phone: Phone) -> Line:
        publish_settings(phone, "automatic")
        line = phone.open(phone.uri(phone.profile.session_psi))
        line.invite(sdp=protected(line)).expect(200)
        return line

    key = bytes(range(200)) * 3
    alice, bob, in_clear = (
        protected_session(depot["alice"]),
        protected_session(depot["bob"]),
        opens_session(depot["bob"]),
    )
    refused(alice.start_call("bob", sdp=protected(alice, "a=key-mgmt:mikey !\r\n")), 488, "base64")
    alice.start_call("bob", sdp=protected(alice, f"a=key-mgmt:mikey {base64.b64encode(key).decode()}\r\n")).expect(200)
    assert takes(bob, "Connect").fields[KEY_MESSAGE] == key
    takes(alice, "Connect")
    converse(alice, bob, not_by=[in_clear])


def test_each_session_of_a_device_takes_a_call(depot: Site) -> None:
    older, newer = session_of(depot["bob"]), opens_session(depot["bob"])
    group_call = depot["alice"].call("duo", floor=NO_REQUEST)
    takes(newer, "Connect")
    private_call = depot["carol"].call("bob", floor=NO_REQUEST)
    takes(older, "Connect")
    for call, session in ((group_call, newer), (private_call, older)):
        call.expect(200)
        talks(call, session)


def test_session_beyond_the_limit_replaces_an_idle_one(depot: Site) -> None:
    busy, idle = in_chat(opens_session(depot["bob"])), opens_session(depot["bob"])
    other_device = opens_session(depot.device("bob"))
    opens_session(depot["bob"])
    assert "a device may have 2" in idle.expect("BYE").header("Reason")
    talks(joins(depot["alice"], "chat"), busy)
    assert other_device.established
    assert depot.api("/node")["sessions"] == 3


def test_session_that_the_device_has_forgotten_is_released(depot: Site) -> None:
    bob = depot["bob"]
    forgotten = opens_session(bob)
    del bob.lines[forgotten.call_id]
    forgotten.radio.close()
    session = opens_session(bob)
    until("one session", lambda: depot.api("/node")["sessions"] == 1)
    talks(joins(depot["alice"], "chat"), in_chat(session))


def test_session_needs_a_registration_and_serves_only_its_own_device(depot: Site) -> None:
    refused(depot.device("carol", register=False).open_session(), 404, "must register", 141)
    session = opens_session(depot["alice"])
    refer = depot["bob"].request("REFER", session.target, {"Refer-To": "<sip:chat@sessions.example>"})
    refused(refer, 404, "no such session", 137)
    assert depot.api("/node")["calls"] == 0
