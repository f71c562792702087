"""An emergency group call from a pre-established session that is in a call already."""

from harness import regrouping
from harness.line import Line
from harness.radio import EMERGENCY, GROUP_IDENTITY
from harness.sessions import takes
from harness.site import Site

from .checks import EMERGENCY_OFF, EMERGENCY_ON, is_heard, joins, opens_session, refused, stops, talks
from .emergencies import ALERT_OFF, alerts

CHAT = {"session-type": "chat"}


def in_call(site: Site, group: str) -> tuple[Line, Line]:
    """Alice is on her session, and Bob has a device that has not registered."""
    alice = opens_session(site["alice"])
    alice.start_call(group, CHAT).expect(200)
    takes(alice, "Connect")
    return alice, joins(site.device("bob", register=False), group, CHAT)


def test_refused_emergency_leaves_the_session_in_its_call(depot: Site) -> None:
    alice, bob = in_call(depot, "chat")
    refused(alice.start_call("model", EMERGENCY_ON), 403, "only lends its settings", 167)
    talks(alice, bob)


def test_user_in_the_emergency_state_changes_calls_without_an_indicator(depot: Site) -> None:
    alice, _ = in_call(depot, "chat")
    bob = joins(depot.device("bob", register=False), "side")
    alerts(alice.phone, "duo")
    try:
        alice.start_call("side").expect(200)
        while takes(alice, "Connect").text(GROUP_IDENTITY) != "sip:side@sessions.example":
            pass
        assert talks(alice, bob).indicates(EMERGENCY)
    finally:
        alerts(alice.phone, "duo", ALERT_OFF)
        alice.phone.message("side", EMERGENCY_OFF).expect(200)


def test_emergency_to_a_regrouped_group_upgrades_the_temporary_groups_call(depot: Site) -> None:
    control = depot.device("control", register=False)
    regrouping.request(control, "joint", "chat", ["chat", "side"]).expect(200)
    assert regrouping.notice(depot["alice"]).action == "create"
    alice, bob = in_call(depot, "joint")
    assert regrouping.notice(bob.phone).action == "create"
    alice.start_call("side", EMERGENCY_ON).expect(200)
    try:
        assert is_heard(alice, bob).indicates(EMERGENCY)
        assert "Disconnect" not in [control.name for control in alice.radio.take()[0]]
        stops(alice, bob)
    finally:
        alice.phone.message("joint", EMERGENCY_OFF).expect(200)
        regrouping.cancel(control, "joint").expect(200)
    assert regrouping.notice(alice.phone).action == "remove"
    assert alice.phone.unanswered == []


def test_session_without_keys_is_called_back_into_a_protected_group(depot: Site) -> None:
    alice, bob = in_call(depot, "chat")
    alice.start_call("secret", EMERGENCY_ON).expect(200)
    called = alice.phone.incoming()
    assert called.invitation.info["emergency-ind"] == "true"
    assert "RTP/SAVP" in called.invitation.sdp
    called.busy()
    talks(alice, bob)
    alice.phone.message("secret", EMERGENCY_OFF).expect(200)
