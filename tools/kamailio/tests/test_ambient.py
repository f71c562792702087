"""Ambient listening."""

from collections.abc import Callable

import pytest

from harness.line import Line
from harness.phone import Phone
from harness.site import Site

from .checks import answers, connect, converse, is_heard, joins, opens_session, refused, talks

CALLS, IS_CALLED = "call-request-initiated-by-listened-to-client", "call-request-for-listened-to-client"


def asks(phone: Phone, target: str, kind: str = "remote-init") -> Line:
    info = {"session-type": "ambient-listening", "ambient-listening-type": kind}
    return phone.call(target, info, headers={"Priv-Answer-Mode": "Auto"}, floor="mc_queueing")


def listens(listener: Phone, heard: Phone) -> tuple[Line, Line]:
    listening = asks(listener, heard.id)
    line = answers(heard, listening)
    is_heard(line, listening)
    return listening, line


def has_ended(listening: Line, heard: Line, reason: str) -> None:
    """Speech is checked before the BYEs are awaited, since it must have stopped by now."""
    heard.radio.speak()
    silent = heard.expect("BYE")
    assert (silent.header("Reason"), set(silent.info)) == ("", {"ambient-listening-type"})
    assert listening.expect("BYE").info == silent.info | {"release-reason": reason}
    assert listening.radio.take()[1] == []


@pytest.mark.parametrize(("caller", "kind"), [("alice", "remote-init"), ("heard", "local-init")])
def test_speech_goes_one_way(fire: Site, caller: str, kind: str) -> None:
    dave = fire["dave"]
    call = asks(fire[caller], "commander", kind)
    callee = dave.incoming().answer()
    assert "ambient-listening-call-release" in call.expect(200).header("Feature-Caps")
    assert callee.invitation.header("Priv-Answer-Mode") == "Auto"
    assert ("ambient-listening-call-release" in callee.invitation.header("Feature-Caps")) == (kind == "local-init")
    heard, listener = (callee, call) if kind == "remote-init" else (call, callee)
    is_heard(heard, listener)
    listener.radio.press()
    listener.radio.expect("Deny")
    listener.radio.speak()
    listener.radio.expect("Revoke")
    assert heard.radio.take()[1] == []
    listener.hang_up()
    bye = heard.expect("BYE")
    assert (bye.header("Reason"), bye.info) == ("", {"ambient-listening-type": kind})


@pytest.mark.parametrize(("caller", "kind"), [("heard", "remote-init"), ("alice", "local-init")])
def test_each_direction_has_its_own_right(fire: Site, caller: str, kind: str) -> None:
    fire["dave"]
    refused(asks(fire[caller], "dave", kind), 403, "lacks the right", 154)


@pytest.mark.parametrize("other_device", [False, True])
@pytest.mark.parametrize("heard_calls", [False, True])
def test_private_call_ends_it(fire: Site, heard_calls: bool, other_device: bool) -> None:
    carol, dave = fire["carol"], fire["dave"]
    listening, heard = listens(fire["bob"], carol)
    phone = fire.device("carol", plain=True, floor_line=True) if other_device else carol
    caller, callee = (phone, dave) if heard_calls else (dave, phone)
    call = caller.call(callee.id)
    ringing = callee.incoming()
    has_ended(listening, heard, CALLS if heard_calls else IS_CALLED)
    ringing.answer()
    call.expect(200)
    if other_device and not heard_calls:
        carol.incoming().expect("CANCEL")
    converse(call, ringing, not_by=[listening])


@pytest.mark.parametrize(
    ("target", "info", "listed"),
    [
        ("watch", {}, []),
        ("", {"session-type": "adhoc"}, ["carol"]),
        ("", {"session-type": "first-to-answer"}, ["carol"]),
    ],
)
def test_invitation_ends_it(fire: Site, target: str, info: dict[str, str], listed: list[str]) -> None:
    listening, heard = listens(fire["bob"], fire["carol"])
    call = fire["alice"].call(target, info, listed=listed)
    invited = fire["carol"].incoming()
    has_ended(listening, heard, IS_CALLED)
    invited.answer()
    call.expect(200)
    is_heard(call, invited, not_by=[listening])


def test_joining_a_chat_group_ends_it(fire: Site) -> None:
    member = joins(fire["alice"], "chat")
    listening, heard = listens(fire["bob"], fire["carol"])
    joined = joins(fire["carol"], "chat")
    has_ended(listening, heard, CALLS)
    talks(member, joined, not_by=[listening])


@pytest.mark.parametrize("heard_calls", [False, True])
def test_call_on_a_session_ends_it(fire: Site, heard_calls: bool) -> None:
    session = opens_session(fire["carol"])
    listening, heard = listens(fire["bob"], fire["carol"])
    call = session.start_call("chat") if heard_calls else fire["alice"].call("watch")
    session.radio.expect("Connect")
    has_ended(listening, heard, CALLS if heard_calls else IS_CALLED)
    session.radio.acknowledge()
    call.expect(200)


def test_call_ends_listening_that_the_heard_user_started(fire: Site) -> None:
    bob, dave = fire["bob"], fire["dave"]
    heard = asks(fire["heard"], "bob", "local-init")
    listening = answers(bob, heard)
    is_heard(heard, listening)
    answers(dave, fire["heard"].call("dave"))
    has_ended(listening, heard, CALLS)


def test_call_ends_listening_that_is_not_yet_answered(fire: Site) -> None:
    carol, dave = fire["carol"], fire["dave"]
    listening = asks(fire["bob"], "carol")
    heard = carol.incoming()
    answers(dave, carol.call("dave"))
    assert listening.expect(486).info["release-reason"] == CALLS
    assert heard.expect("CANCEL").header("Reason") == ""


def test_second_listener_takes_over(fire: Site) -> None:
    listening, heard = listens(fire["bob"], fire["carol"])
    listens(fire["alice"], fire["carol"])
    has_ended(listening, heard, IS_CALLED)


def test_refused_call_and_the_listeners_own_call_do_not_end_it(fire: Site) -> None:
    listening, heard = listens(fire["bob"], fire["carol"])
    refused(fire["narrow"].call("carol"), 403, "may not call")
    refused(fire["carol"].call("picky"), 403, "takes no calls")
    connect(fire["bob"], fire["dave"])
    speech = heard.radio.speak()
    assert listening.radio.hear(3) == speech


@pytest.mark.parametrize(
    ("caller", "target", "kind"), [("bob", "heard", "remote-init"), ("heard", "bob", "local-init")]
)
def test_it_does_not_begin_during_another_call(fire: Site, caller: str, target: str, kind: str) -> None:
    fire["bob"]
    call, callee = connect(fire["heard"], fire["dave"])
    refused(asks(fire[caller], target, kind), 486, "heard@fire.example is in another call")
    talks(call, callee)
    call.hang_up()
    answers(fire[target], asks(fire[caller], target, kind))


def test_it_does_not_begin_while_another_call_rings(fire: Site) -> None:
    carol = fire["carol"]
    call = fire["dave"].call("carol")
    ringing = carol.incoming()
    refused(asks(fire["bob"], "carol"), 486, "is in another call")
    ringing.answer()
    call.expect(200)


def test_ordinary_phone_is_never_heard_but_can_listen(fire: Site) -> None:
    phone = fire.device("carol", plain=True, floor_line=True)
    refused(asks(fire["bob"], "carol"), 480, "cannot be reached")
    heard = asks(fire["heard"], "carol", "local-init")
    listening = answers(phone, heard)
    is_heard(heard, listening)
    heard.hang_up()
    assert listening.expect("BYE").body == ""


def test_client_of_release_13_is_never_heard(fire: Site) -> None:
    fire["early"]
    refused(asks(fire["bob"], "early"), 480, "cannot be reached")


def test_heard_clients_bye_cannot_be_refused(fire: Site) -> None:
    listening, heard = listens(fire["bob"], fire["carol"])
    heard.hang_up()
    assert "carol@fire.example has hung up" in listening.expect("BYE").header("Reason")


def test_longest_duration_is_given_as_the_reason(own_site: Callable[[str], Site]) -> None:
    site = own_site('longest_call_s = 1\n[users.spy]\npassword = "pw"\nmay = ["ambient-listening"]')
    listening, heard = listens(site["spy"], site["bob"])
    assert listening.expect("BYE").info["release-reason"] == "private-call-expiry"
    assert "release-reason" not in heard.expect("BYE").info
