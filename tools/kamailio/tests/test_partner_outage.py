"""A host that is down, and comes back without its state."""

import socket
import time
from collections.abc import Callable
from pathlib import Path

from harness import regrouping
from harness.site import Site
from harness.waiting import until

from .checks import EMERGENCY_OFF, EMERGENCY_ON, answers, is_heard, joins, logs, refused, stops, talks
from .partner_sites import JOINT, LOUNGE, affiliated, await_link, running


def test_each_side_goes_on_alone_and_joins_the_other_again(tmp_path: Path) -> None:
    with running(tmp_path, "city", pair=2) as [city]:
        with running(tmp_path, "province", pair=2) as [province]:
            pat, quinn, sam = affiliated(city, "pat"), affiliated(city, "quinn"), city["sam"]
            lounge = joins(pat, LOUNGE)
            regrouping.request(province["alice"], "incident", "pattern", ["crew", "patrol@city.example"]).expect(200)
            assert regrouping.notice(sam).action == "create"
        unconfirmed = city["late"].call(LOUNGE)
        call = quinn.call(JOINT)
        refused(unconfirmed, 480, "does not answer")
        callee = answers(pat, call)
        is_heard(call, callee)
        stops(call, callee)
        callee.hang_up()
        call.expect("BYE")

        with running(tmp_path, "province", pair=2) as [province]:
            assert regrouping.notice(sam).action == "remove"
            alice = joins(province["alice"], LOUNGE)
            await_link(province, city)
            talks(lounge, alice)
            lounge.hang_up()
            alice.hang_up()

            # The host has learnt the affiliations again.
            bob = province["bob"]
            call = province["alice"].call(JOINT)
            callee = answers(pat, call)
            third = bob.incoming().answer()
            is_heard(call, callee, third)
            with logs(province, "goes on without city.example"):
                city.interrupt()
            stops(call, third)
            talks(third, call)
            assert "Traceback" not in province.log() + city.log()


def test_emergency_in_a_temporary_group_outlasts_its_hosts_restart(tmp_path: Path) -> None:
    with running(tmp_path, "city", pair=2) as [city]:
        sam, tess = city["sam"], city["tess"]
        with running(tmp_path, "province", pair=2) as [province]:
            regrouping.request(province["alice"], "incident", "pattern", ["crew", "patrol@city.example"]).expect(200)
            assert [regrouping.notice(phone).action for phone in (sam, tess)] == ["create"] * 2
        call = sam.call("incident@province.example", {"session-type": "prearranged"} | EMERGENCY_ON)
        callee = answers(tess, call)
        is_heard(call, callee)
        stops(call, callee)
        with running(tmp_path, "province", pair=2):
            until("the restart's notice", lambda: "province.example has lost" in city.log())
            talks(callee, call)
            call.reinvite(EMERGENCY_OFF)
            call.expect(200)
            assert "the regroup is cancelled" in callee.expect("BYE").header("Reason")
        assert "Traceback" not in city.log()


def test_emergency_does_not_wait_for_a_silent_host(own_site: Callable[[str], Site]) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as host:
        host.bind(("127.0.0.1", 0))
        site = own_site(f"""
unreachable_s = 10
[partners]
"host.example" = "127.0.0.1:{host.getsockname()[1]}"
[groups]
"joint@host.example" = {{ kind = "chat", members = {{ alice = 1 }} }}
""")
        began = time.monotonic()
        talker = joins(site.device("alice"), "joint@host.example", EMERGENCY_ON)
        listener = joins(site["alice"], "joint@host.example", EMERGENCY_ON)
        is_heard(talker, listener)
        assert time.monotonic() - began < 8
        assert "Traceback" not in site.log()
