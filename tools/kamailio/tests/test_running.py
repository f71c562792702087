"""The commands, and a restart of the node."""

import os
import re
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import pytest

from harness.media_node import frozen
from harness.radio import EMERGENCY
from harness.site import START, Site

from .checks import (
    EMERGENCY_ON,
    answers,
    connect,
    is_heard,
    joins,
    logs,
    nothing_left,
    opens_session,
    refused,
    restart_node,
    stops,
    talks,
    users_on_node,
)

HERE = Path(__file__).parent


def test_calls_go_on_after_the_node_has_restarted(fire: Site, police: Site) -> None:
    caller, callee = connect(fire["alice"], fire["carol"])
    abroad, from_abroad = connect(police["pat"], fire["erin"])
    member, session = joins(fire["alice"], "chat"), opens_session(fire["bob"])
    session.start_call("chat").expect(200)
    session.radio.expect("Connect")
    session.radio.acknowledge()
    phone = fire["dave"]
    waiting = fire["alice"].call("dave")
    ringing = phone.incoming()
    ringing.ring()
    waiting.expect(180)
    before, boot_id = users_on_node(fire), fire.api("/node")["boot_id"]

    restart_node(fire)

    assert fire.api("/node")["boot_id"] != boot_id
    assert users_on_node(fire) == before
    session.radio.expect("Connect")
    session.radio.acknowledge()
    talks(caller, callee)
    talks(from_abroad, abroad)
    talks(session, member)
    ringing.answer()
    waiting.expect(200)
    talks(waiting, ringing)


def test_calls_end_if_the_node_comes_back_on_other_ports(
    fire: Site, own_site: Callable[[str], Site], tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    binary = Path(f"/proc/{fire.node_process_id()}/exe").resolve()
    wrapper = tmp_path / "floorplane"
    wrapper.write_text(f'#!/bin/bash\nexec "{binary}" "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("FLOORPLANE", str(wrapper))
    site = own_site("")
    lines = (*connect(site["alice"], site["bob"]), opens_session(site["carol"]))

    wrapper.write_text(f'#!/bin/bash\nexec "{binary}" "${{@/30400-30499/30500-30599}}"\n')
    os.kill(site.node_process_id(), signal.SIGKILL)

    for line in lines:
        line.expect("BYE")
    nothing_left(site)
    call, callee = connect(site["alice"], site["bob"])
    talks(call, callee)


def test_node_that_has_stalled_is_put_right(own_site: Callable[[str], Site]) -> None:
    """The node misses the start of a call, and the end of an emergency."""
    site = own_site('[groups]\nfleeting = { kind = "chat", members = { alice = 1, bob = 1 }, urgency_s = 3 }')
    call, callee = connect(site["alice"], site["bob"])
    carol, bob = site["carol"], joins(site["bob"], "fleeting")
    alice = joins(site["alice"], "fleeting", EMERGENCY_ON)
    with frozen(site.node_process_id()), logs(site, "keeps its urgency for now"):
        refused(carol.call("bob"), 503, "does not answer")
    assert alice.expect("INVITE").info["emergency-ind"] == "false"
    talks(call, callee)
    for line in (call, alice, bob):
        line.hang_up()
    nothing_left(site)


def test_ambient_and_emergency_calls_go_on_after_a_restart(fire: Site) -> None:
    dave = fire["dave"]
    listener = fire["alice"].call("dave", {"session-type": "ambient-listening"}, floor="mc_queueing")
    heard = answers(dave, listener)
    is_heard(heard, listener)
    call, callee = connect(fire["bob"], fire["carol"])
    call.reinvite(EMERGENCY_ON)
    is_heard(call, callee)
    stops(call, callee)
    restart_node(fire)
    is_heard(heard, listener)
    assert talks(callee, call).indicates(EMERGENCY)


def test_stopping_releases_the_calls(own_site: Callable[[str], Site]) -> None:
    site = own_site("")
    lines = connect(site["alice"], site["bob"])
    site.interrupt()
    for line in lines:
        assert "stopping" in line.expect("BYE").header("Reason")
    assert site.exit_status() == 0
    assert not Path(f"/proc/{site.node_process_id()}").exists()


def test_controller_can_start_again_after_kamailio_was_killed(own_site: Callable[[str], Site]) -> None:
    site = own_site("")
    os.kill(int(re.findall(r"Kamailio has process id (\d+)", site.log())[0]), signal.SIGKILL)
    assert site.exit_status() == 1
    assert "Kamailio has ended" in site.log()
    own_site("")["alice"].register().expect(200)


def test_address_in_use_is_named(fire: Site) -> None:
    result = subprocess.run([START, HERE / "fire.toml"], capture_output=True, text=True, timeout=60)
    assert result.returncode == 1
    assert "Change system.sip in the profile" in result.stderr


def test_demo() -> None:
    isolated = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$0" -m harness.demo', sys.executable]
    output = subprocess.run(isolated, stdout=subprocess.PIPE, text=True, timeout=120, check=True).stdout
    steps = iter(" ".join(line.split()) for line in output.splitlines())
    for step in (
        "carol -> SIP REGISTER",
        "carol <- SIP NOTIFY affiliated to fireground",
        "carol <- floor Floor Taken by sip:alice@fire.example",
        "The node sent 6 packets of speech by unicast.",
        "carol -> SIP MESSAGE listening to the call",
        "carol <- bearer 3 packets, the same",
        "The node sent 0 packets of speech by unicast.",
        "bob <- bearer Unmap Group To Bearer",
        "bob <- RTP 3 packets, the same",
        "Legs left on the node: 0.",
    ):
        assert step in steps
