"""A device registers again: after a restart, after a move, or because its registration is short."""

from collections.abc import Callable

from harness.radio import NO_REQUEST
from harness.site import Site

from .checks import answers, connect, joins, nothing_left, opens_session, talks, users_on_node


def test_restarted_member_is_called_into_its_group_call_again(fire: Site) -> None:
    bob, carol = fire["bob"], fire["carol"]
    alice = fire["alice"].call("crew", floor=NO_REQUEST)
    forgotten, staying = answers(bob, alice), carol.incoming().answer()
    del bob.lines[forgotten.call_id]
    bob.register().expect(200)
    again = bob.incoming().answer()
    assert users_on_node(fire) == ["alice", "bob", "carol"]
    talks(alice, again, staying, not_by=[forgotten])
    forgotten.radio.close()


def test_restart_ends_a_private_call_and_a_session(fire: Site) -> None:
    bob = fire["bob"]
    call, callee = connect(fire["alice"], bob)
    for line in (callee, opens_session(bob)):
        bob.lines.pop(line.call_id).radio.close()
    bob.register().expect(200)
    call.expect("BYE")
    nothing_left(fire)


def test_device_that_only_has_a_new_call_id_keeps_its_call(fire: Site) -> None:
    call, callee = connect(fire["alice"], fire["bob"])
    fire["bob"].register().expect(200)
    callee.expect("UPDATE")
    talks(call, callee)


def test_profile_shortens_registrations(own_site: Callable[[str], Site]) -> None:
    phone = own_site("registration_s = 60").device("bob", register=False)
    assert phone.register(expires=3600).expect(200).parameters("Contact")["expires"] == "60"


def test_device_that_keeps_restarting_elsewhere_does_not_fill_the_node(fire: Site) -> None:
    alice = joins(fire["alice"], "chat")
    selves = [joins(fire.device("bob"), "chat") for _ in range(fire.profile.max_devices + 2)]
    selves[0].expect("BYE")
    assert users_on_node(fire).count("bob") == len(selves) - 1
    talks(selves[-1], alice)


def test_phone_that_has_not_registered_is_not_taken_for_the_users_radio(fire: Site) -> None:
    radio = joins(fire["bob"], "chat")
    phone = fire.device("bob", register=False, plain=True, floor_line=True).call("chat", floor=NO_REQUEST)
    assert phone.expect(200).header("Content-Type") == "application/sdp"
    talks(phone, radio)


def test_restart_is_noticed_after_the_registration_has_ended(fire: Site) -> None:
    bob = fire["bob"]
    call, callee = connect(fire["alice"], bob)
    bob.register(expires=0).expect(200)
    bob.lines.pop(callee.call_id).radio.close()
    bob.register().expect(200)
    call.expect("BYE")
