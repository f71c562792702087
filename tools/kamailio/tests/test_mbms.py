"""MBMS: announcements, listening reports, and group calls that move onto a bearer and off it."""

import socket
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import pytest

from controller.rules import profile_file
from controller.rules.profile import Address
from controller.rules.toml_table import ConfigError
from harness.line import Line
from harness.media_node import MediaNode, frozen
from harness.multicast import USAGE, Receiver, next_announcement
from harness.phone import Phone
from harness.radio import NO_REQUEST
from harness.site import Site
from harness.waiting import until

from .checks import (
    cancels_regroup,
    is_heard,
    joins,
    legs_on_node,
    logs,
    nothing_left,
    opens_session,
    refused,
    regroups,
    restart_node,
    stops,
    talks,
)
from .pairs import PROFILE as PAIRS_PROFILE

BEARER = '[bearers.cell]\ntmgi = "000001"\nservice_areas = [1]\n'
KEY = f'{{ key = "{"01" * 16}", salt = "{"02" * 12}", mki = "50000001" }}'


@pytest.fixture(scope="module")
def running(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    with Site(Path(__file__).with_name("mbms.toml"), tmp_path_factory.mktemp("mbms"), "31700-31899") as site:
        yield site


@pytest.fixture
def site(running: Site) -> Iterator[Site]:
    start = len(running.log())
    yield running
    try:
        for line in list(running.lines.values()):
            if line.established:
                line.hang_up()
        nothing_left(running)
        assert "Traceback" not in running.log()[start:]
    finally:
        print(running.log()[start:])
        running.forget_lines()


def listening(site: Site, *names: str) -> list[Receiver]:
    return [Receiver(site[name]).listen() for name in names]


def await_on_bearer(node: Site | MediaNode, *names: str) -> None:
    """Waits until the node sends exactly these users' speech by a bearer."""

    def moved() -> list[str]:
        return sorted(leg["user"][4:].partition("@")[0] for leg in legs_on_node(node) if leg["path"] == "bearer")

    until(f"the legs of {names} on a bearer", lambda: moved() == sorted(names))


def mappings(node: Site | MediaNode) -> dict[str, int]:
    """The subchannel of each group that is mapped."""
    return {
        call["group"][4:].partition("@")[0]: mapping["subchannel"]
        for call in node.api("/calls")["items"]
        for mapping in node.api(f"/calls/{call['id']}/bearers").get("items", ())
    }


def move(receiver: Receiver, line: Line, group: str) -> None:
    receiver.tune(line, group)
    receiver.report_call(line)


def on_bearer(group: str, receivers: Sequence[Receiver]) -> list[Line]:
    """The receivers' users join a chat group, and report that they hear it on the bearer."""
    lines = [joins(receiver.phone, group) for receiver in receivers]
    for receiver, line in zip(receivers, lines, strict=True):
        move(receiver, line, group)
    return lines


def calls_with_payload_type(phone: Phone, group: str, payload_type: int) -> Line:
    line = phone.open(phone.uri(phone.profile.psi))
    line.radio.tune(f"a=rtpmap:{payload_type} AMR-WB/16000")
    return line.invite(phone.describe_call(group, {})[0])


def paths(talker: Line, *listeners: Line) -> list[str]:
    """Checks a talk burst, and returns the ways by which it has reached each listener."""
    for line in listeners:
        line.radio.take()
        line.radio.packets.update(unicast=0, bearer=0)
    talks(talker, *listeners)
    return [" and ".join(path for path, count in line.radio.packets.items() if count) for line in listeners]


def test_client_is_told_of_the_bearer_once_and_again_after_its_restart(site: Site) -> None:
    phone = site.device("dave", plain=True)
    bob = site.device("bob", register=False)
    registration = bob.register()
    registration.expect(200)
    announcement = next_announcement(bob)
    assert (announcement.tmgi, announcement.qci, announcement.frequency) == ("00000A00F110", 65, 6300)
    assert (announcement.service_areas, announcement.control) == ([1, 258], ("239.192.1.1", 9000))

    registration.request("REGISTER", {"To": f"<sip:{bob.sip_id}>", "Contact": bob.contact}).expect(200)
    Receiver(site["alice"])
    assert bob.unanswered == phone.unanswered == []
    bob.register().expect(200)
    assert next_announcement(bob) == announcement


def test_group_call_is_paged_and_moves_onto_the_bearer_and_back(site: Site) -> None:
    bob, carol = listening(site, "bob", "carol")
    alice = site["alice"].call("crew", floor=NO_REQUEST)
    bob.expect("Paging", "crew")
    at_bob = bob.phone.incoming().answer()
    alice.expect(200)
    at_carol = carol.phone.incoming()
    assert paths(alice, at_bob) == ["unicast"]
    assert mappings(site) == {}, "a member who has not answered does not count"

    at_carol.answer()
    move(bob, at_bob, "crew")
    await_on_bearer(site, "bob")
    assert paths(alice, at_bob, at_carol) == ["bearer", "unicast"], "Carol has not said that she hears the call"
    move(carol, at_carol, "crew")
    await_on_bearer(site, "bob", "carol")
    assert paths(at_bob, alice, at_carol) == ["unicast", "bearer"]

    alice.radio.press()
    assert at_carol.radio.expect("Taken").on_bearer
    is_heard(alice, at_bob)
    carol.lose()
    await_on_bearer(site, "bob")
    at_carol.radio.take()
    speech = alice.radio.speak()
    assert at_carol.radio.hear(3) == at_bob.radio.hear(3) == speech
    stops(alice, at_bob, at_carol)
    assert list(mappings(site)) == ["crew"], "one listener keeps the mapping"

    bob.report_call(at_bob, "not-listening")
    at_bob.radio.expect("Unmap")
    assert paths(alice, at_bob, at_carol) == ["unicast", "unicast"]


def test_last_listeners_are_paged_off_the_bearer_and_must_report_again(own_site: Callable[[str], Site]) -> None:
    group = '[groups.chat]\nkind = "chat"\nmembers = { alice = 1, bob = 1, carol = 1 }'
    site = own_site(f"[mbms]\nmap_at = 2\nunmap_below = 2\nunmap_s = 1\n{BEARER}{group}")
    bob, carol = receivers = listening(site, "bob", "carol")
    alice = joins(site["alice"], "chat")
    at_bob, at_carol = on_bearer("chat", receivers)
    carol.lose()
    carol.listen()
    move(carol, at_carol, "chat")
    await_on_bearer(site, "bob", "carol")
    assert "unmapped" not in site.log(), "a short loss is ridden out"

    carol.lose()
    bob.expect("Paging", "chat")
    at_bob.radio.expect("Unmap")
    carol.listen()
    bob.expect("Map", "chat")
    assert paths(alice, at_bob, at_carol) == ["unicast", "unicast"]

    site.interrupt()
    for receiver in receivers:
        cancellation = next_announcement(receiver.phone)
        assert (cancellation.tmgi, cancellation.service_areas) == ("000001", [])


def test_late_joiner_moves_and_restarted_client_returns_to_unicast(site: Site) -> None:
    *receivers, dave = listening(site, "bob", "carol", "dave")
    alice = joins(site["alice"], "chat")
    at_bob, at_carol = on_bearer("chat", receivers)
    at_dave = joins(dave.phone, "chat")
    await_on_bearer(site, "bob", "carol")
    assert paths(alice, at_bob, at_dave) == ["bearer", "unicast"]
    move(dave, at_dave, "chat")
    at_carol.radio.leave_subchannel()
    site["carol"].register().expect(200)
    await_on_bearer(site, "bob", "dave")
    assert paths(alice, at_carol, at_dave) == ["unicast", "bearer"]


def test_members_on_sessions_move_in_each_call_anew(site: Site) -> None:
    receivers = listening(site, "bob", "carol")
    sessions = [opens_session(receiver.phone) for receiver in receivers]
    for _ in range(2):
        alice = site["alice"].call("crew", floor=NO_REQUEST)
        for session in sessions:
            session.radio.expect("Connect")
            session.radio.acknowledge()
        alice.expect(200)
        assert paths(alice, *sessions) == ["unicast", "unicast"]
        for receiver, session in zip(receivers, sessions, strict=True):
            move(receiver, session, "crew")
        await_on_bearer(site, "bob", "carol")
        assert paths(alice, *sessions) == ["bearer", "bearer"]
        alice.hang_up()
        sessions[0].leave_call().expect(200)
        for session in sessions:
            until("Unmap and Disconnect", arrival_of(session, {"Unmap", "Disconnect"}))
            session.radio.acknowledge()


def arrival_of(line: Line, names: set[str]) -> Callable[[], bool]:
    def arrived() -> bool:
        names.difference_update(control.name for control in line.radio.take()[0])
        return not names

    return arrived


def test_call_waits_for_a_subchannel_and_each_keeps_its_own_through_a_restart(site: Site) -> None:
    bob, carol = receivers = listening(site, "bob", "carol")
    first = [joins(receiver.phone, "chat") for receiver in receivers]
    side = on_bearer("side", receivers)
    with logs(site, "it is full"):
        third = [joins(receiver.phone, "third") for receiver in receivers]
    bob.report_call(third[0])
    assert paths(third[1], third[0]) == ["unicast"]
    before = mappings(site)
    for line in first:
        line.hang_up()
    move(carol, third[1], "third")
    await_on_bearer(site, "bob", "carol", "carol")

    restart_node(site)
    assert mappings(site) == {"side": before["side"], "third": before["chat"]}
    assert paths(side[0], side[1]) == paths(third[0], third[1]) == ["bearer"]
    assert paths(third[1], third[0]) == ["unicast"], "Bob's report came before the Map"
    with frozen(site.node_process_id()):
        carol.lose()
        until("the controller to give up", lambda: "does not answer" in site.log().rpartition("answers")[2])
    await_on_bearer(site, "bob")


def test_report_in_the_form_of_mcop_moves_only_the_call_that_it_names(site: Site) -> None:
    bob, _ = receivers = listening(site, "bob", "carol")
    at_bob, at_carol = (joins(receiver.phone, "chat") for receiver in receivers)
    bob.tune(at_bob, "chat")
    bob.report("listening", "<session-id>sip:chat-000000000000@mbms.example</session-id>").expect(200)
    assert paths(at_carol, at_bob) == ["unicast and bearer"]
    headers = {"P-Preferred-Service": None, "Accept-Contact": "*;+g.3gpp.mcptt;require;explicit+g.3gpp.icsi-ref=x"}
    mangled = at_bob.target.replace("chat", "at") + "+g.3gpp.mcpttisfocus"
    bob.report("listening", f"<session-id>{mangled}</session-id>", headers).expect(200)
    await_on_bearer(site, "bob")
    bob.report("not-listening", "<session-id>sip:unknown@mbms.example</session-id>").expect(200)
    await_on_bearer(site)


def test_bad_reports_are_refused(site: Site) -> None:
    bob = Receiver(site["bob"])
    refused(bob.report("perhaps", ""), 400, "neither listening nor not-listening")
    refused(bob.phone.request("MESSAGE", site.profile.psi, parts={USAGE: "<a"}), 400, "not XML")
    bob.phone = site.switched_off("bob")
    refused(bob.report("listening", "<general-purpose>true</general-purpose>"), 403, "no bearer has been announced")


def test_speech_in_a_format_that_was_not_announced_comes_by_unicast(site: Site) -> None:
    *receivers, dave = listening(site, "bob", "carol", "dave")
    at_bob, _ = on_bearer("chat", receivers)
    at_dave = calls_with_payload_type(dave.phone, "chat", 100)
    at_dave.expect(200)
    move(dave, at_dave, "chat")
    assert paths(at_dave, at_bob) == ["unicast"]
    await_on_bearer(site, "bob", "carol")


def test_listeners_are_offered_the_payload_type_of_the_caller(site: Site) -> None:
    bob, carol = listening(site, "bob", "carol")
    alice = calls_with_payload_type(site["alice"], "crew", 114)
    at_bob = bob.phone.incoming().answer()
    at_carol = carol.phone.incoming()
    at_carol.radio.tune("a=rtpmap:97 AMR-WB/16000")  # An answer need not keep the offer's number.
    at_carol.answer()
    alice.expect(200)
    move(bob, at_bob, "crew")
    await_on_bearer(site, "bob")
    assert paths(alice, at_bob, at_carol) == ["bearer", "unicast"]


def test_group_that_opts_out_is_never_on_a_bearer_even_in_a_regroup(site: Site) -> None:
    bob, carol = receivers = listening(site, "bob", "carol")
    alice = site["alice"].call("secret", floor=NO_REQUEST)
    secret = [receiver.phone.incoming().answer() for receiver in receivers]
    alice.expect(200)
    assert paths(alice, *secret) == ["unicast", "unicast"]
    assert bob.take() == []

    at_bob, _ = on_bearer("chat", receivers)
    regroups(site, "all", ["chat", "secret"])
    assert mappings(site) == {}
    at_bob.radio.expect("Unmap")
    assert paths(alice, at_bob) == ["unicast"]
    cancels_regroup(site, "all", ["chat", "secret"])
    carol.expect("Map", "chat")


def test_bearers_go_to_their_own_node_when_it_answers_and_draw_calls_there(tmp_path: Path) -> None:
    nodes = {
        name: MediaNode(Address("127.0.0.1", 8781 + index), tmp_path / name, ["--ports", f"319{index}0-319{index}9"])
        for index, name in enumerate(("east", "west"))
    }
    east, west = nodes.values()
    lines = [PAIRS_PROFILE, 'sip = "127.0.0.1:5780"', 'services = "127.0.0.1:5790"', "[mbms]", "map_at = 1"]
    for name, node in nodes.items():
        lines += [f"[nodes.{name}]", f'address = "{node.address}"', f'token_file = "{node.token_file}"']
    with socket.socket(type=socket.SOCK_DGRAM) as bm_sc:
        bm_sc.bind(("127.0.0.1", 0))
        bm_sc.settimeout(5)
        lines += [BEARER, 'node = "west"', BEARER.replace("cell", "core").replace("000001", "000002"), 'node = "west"']
        lines += [f'tunnel = "127.0.0.1:{bm_sc.getsockname()[1]}"', f"control_key = {KEY}"]
        (tmp_path / "profile.toml").write_text("\n".join(lines))
        east.start()
        site = Site(tmp_path / "profile.toml", tmp_path)
        try:
            site.await_ready()
            cell, core = Receiver(site["bob"]), Receiver(site["bob"])
            with logs(site, "the bearer core is on node west"):
                west.start()
            assert [node.api("/node")["bearers"] for node in (east, west)] == [0, 2]
            # The second SDP replaces the first, and the first announcement's line number still holds.
            assert core.announcement.lines[cell.announcement.control_line].address == cell.announcement.control

            core.listen()
            joins(core.phone, "chat")
            packet = bm_sc.recv(2048)
            assert socket.inet_ntoa(packet[16:20]) == core.announcement.control[0]
            assert b"MCMC" not in packet
            assert packet.endswith(bytes.fromhex("50000001"))
            site.stop()
            assert west.api("/node")["bearers"] == 0
        finally:
            site.stop()
            print(site.log())
            for node in nodes.values():
                node.kill()


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('[bearers.a]\nservice_areas = [1]\ntmgi = "12"', "line 5: bearers.a.tmgi must be six hex digits"),
        ('[bearers.a]\ntmgi = "000001"', "line 3: bearers.a.service_areas is missing"),
        (BEARER.replace("[1]", "[65536]"), "line 5: bearers.cell.service_areas must be a list of 1 to 256 numbers"),
        (BEARER + 'control = "10.0.0.1:9000"', "line 6: bearers.cell.control has '10.0.0.1:9000', which is not a mul"),
        (BEARER + 'control = "239.255.255.255:9000"', "bearers.cell.subchannels has '240.0.0.0:9002'"),
        (BEARER + 'subchannels = ["239.1.1.1:9002", "239.1.1.1:9004"]', "line 6: bearers.cell.subchannels uses an"),
        (BEARER + 'tunnel = "10.0.0.1:5000"\ninterface = "eth0"', "line 7: bearers.cell.interface cannot go with"),
        (BEARER + BEARER.replace("cell", "b"), "line 7: bearers.b.tmgi is that of the bearer cell"),
        (BEARER + BEARER.replace("cell", "b").replace("01", "02") + 'control = "239.192.1.1:9000"', "as cell does"),
        (BEARER + f"floor_key = {KEY}", "line 6: bearers.cell.floor_key needs control_key"),
        (BEARER + f"control_key = {KEY.replace('5000', '')}", "line 6: bearers.cell.control_key.mki must be 8 hex"),
        (BEARER + '[nodes]\na.address = "127.0.0.1:1"\nb.address = "127.0.0.1:2"', "line 3: bearers.cell.node is mis"),
        ("[mbms]\nmap_at = 2\nunmap_below = 3", "line 5: mbms.unmap_below must be from 1 to 2"),
    ],
)
def test_mistake_in_the_profile_is_named_with_its_line(text: str, error: str) -> None:
    with pytest.raises(ConfigError) as raised:
        profile_file.parse(f'[system]\ndomain = "x.example"\n{text}'.encode())
    assert error in str(raised.value)
