"""Times a large group's call through the reference controller, and measures what each kind of request costs it."""

import argparse
import gc
import json
import multiprocessing
import os
import socket
import statistics
import struct
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from itertools import pairwise
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from controller.rules.profile import Profile

from .line import Line
from .phone import Phone
from .radio import NO_REQUEST
from .sip import Sip
from .site import Site
from .waiting import TIMEOUT_S, until

SO_TIMESTAMPNS = 35
PROBE_INTERVAL_S = 0.005
SETTLE_S = 0.5
"""The handsets do nothing for this long while the node connects the sessions, and so leave it the CPUs."""


def profile_text(members: int) -> str:
    names = [f"m{number}" for number in range(members)]
    users = [f'{name} = {{ password = "pw", answer = "auto" }}' for name in ("caller", "probe", *names)]
    crew = ", ".join(f"{name} = 1" for name in ("caller", *names))
    groups = [f"crew = {{ members = {{ {crew} }} }}", 'other = { kind = "chat", members = { probe = 1 } }']
    return "\n".join(["[system]", 'domain = "bench.example"', "[users]", *users, "[groups]", *groups])


def show(label: str, times_s: Sequence[float]) -> None:
    low, middle, high = (1000 * pick(times_s) for pick in (min, statistics.median, max))
    print(f"{label:<62}{middle:7.1f} ms  ({low:.1f} to {high:.1f})")


def last_connect(sessions: Sequence[Line]) -> float:
    """Answers every Connect, and returns the time at which the last one arrived."""
    time.sleep(SETTLE_S)
    arrivals: list[float] = []
    for session in sessions:
        udp = session.radio.floor_socket
        udp.settimeout(TIMEOUT_S)
        packet, [(_, _, stamp)], _, _ = udp.recvmsg(2048, 64, socket.MSG_PEEK)
        udp.setblocking(False)
        assert packet[8:12] == b"MCPC", "Connect is the first message of a call"
        seconds, nanoseconds = struct.unpack("ll", stamp)
        arrivals.append(seconds + nanoseconds / 1e9)
        session.radio.expect("Connect")
        session.radio.acknowledge()
    return max(arrivals)


def disconnect(site: Site, sessions: Sequence[Line]) -> None:
    for session in sessions:
        session.radio.expect("Disconnect")
        session.radio.acknowledge()
    until("the end of the call", lambda: not site.api("/node")["calls"])
    time.sleep(SETTLE_S)
    for session in sessions:
        session.radio.take()


def by_batch(site: Site, sessions: Sequence[Line]) -> tuple[float, float]:
    """The times until the reply, and until the last Connect, if a program gives the node the same call directly."""
    requests: list[dict[str, Any]] = [{"method": "PUT", "path": "/v1/calls/direct", "body": {}}]
    caller = {"user": "sip:caller@bench.example", "media": "127.0.0.1:9", "floor": "127.0.0.1:7", "request_floor": True}
    requests.append({"method": "PUT", "path": "/v1/calls/direct/legs/caller", "body": caller})
    for number, session in enumerate(site.api("/sessions?limit=1000")["items"]):
        leg = {"session": session["id"], "priority": 1, "connect": {"inviting_user": caller["user"]}}
        requests.append({"method": "PUT", "path": f"/v1/calls/direct/legs/{number}", "body": leg})
    body = json.dumps({"requests": requests})
    with closing(HTTPConnection(*site.profile.node)) as connection:
        connection.connect()
        began = time.time()
        connection.request("POST", "/v1/batch", body)
        connection.getresponse().read()
        replied = time.time()
        connected = last_connect(sessions)
        connection.request("DELETE", "/v1/calls/direct")
        connection.getresponse().read()
    disconnect(site, sessions)
    return replied - began, connected - began


def by_controller(site: Site, sessions: Sequence[Line]) -> float:
    """The time from the INVITE that has the caller's password until the last Connect."""
    sent: list[float] = []

    def note(_phone: Phone, message: Sip) -> None:
        if message.kind == "INVITE" and message.header("Proxy-Authorization"):
            sent.append(time.time())

    site.on_message = note
    call = site["caller"].call("crew")
    until("the challenge", lambda: sent)
    site.on_message = lambda _phone, _message: None
    connected = last_connect(sessions)
    call.expect(200)
    # The call would go on without its caller, so each member leaves too.
    call.hang_up()
    for session in sessions[1:]:
        session.leave_call().expect(200)
    disconnect(site, sessions)
    return connected - sent[0]


def probe(profile: Profile, pipe: Connection) -> None:
    """Sends requests in another call's dialog, and reports their longest round trip each time that it is asked."""
    gc.disable()  # A pause of this process would count against the controller.
    line = Phone(profile, "probe@bench.example", "pw").call("other", floor=NO_REQUEST)
    line.expect(200)
    longest_s = 0.0
    while True:
        if pipe.poll(PROBE_INTERVAL_S):
            if not pipe.recv():
                break
            pipe.send(longest_s)
            longest_s = 0
        began = time.monotonic()
        line.request("OPTIONS").expect(200)
        longest_s = max(longest_s, time.monotonic() - began)
    line.hang_up()


def by_invite(site: Site, phones: Sequence[Phone], pipe: Connection) -> tuple[float, float]:
    """The time until every member has answered, and the longest that another call's SIP has waited meanwhile."""
    pipe.send(True)
    pipe.recv()
    began = time.monotonic()
    call = site["caller"].call("crew")
    lines = []
    for phone in phones:
        lines.append(phone.incoming())
        lines[-1].accept()
    for line in lines:
        line.expect("ACK")
    answered_s = time.monotonic() - began
    call.expect(200)
    pipe.send(True)
    longest_s = pipe.recv()
    for line in (call, *lines[1:]):
        line.hang_up()
    lines[0].expect("BYE")
    for line in (call, *lines):
        line.radio.close()
    return answered_s, longest_s


def cpu_s(process_id: int) -> float:
    return (
        sum(int((task / "schedstat").read_text().split()[0]) for task in Path(f"/proc/{process_id}/task").iterdir())
        / 1e9
    )


@contextmanager
def cost(site: Site, label: str, count: int) -> Iterator[None]:
    """Prints the CPU time that the services have taken for each of `count` operations. They have one thread."""
    before_s = cpu_s(site.process_id)
    yield
    each_s = (cpu_s(site.process_id) - before_s) / count
    print(f"{label:<62}{1000 * each_s:7.2f} ms of the services' CPU, or {1 / each_s:,.0f} a second")


def private_call(caller: Phone, callee: Phone) -> None:
    call = caller.call(callee.id)
    line = callee.incoming().answer()
    call.expect(200)
    call.hang_up()
    line.expect("BYE")
    for ended in (call, line):
        ended.radio.close()


def repeat(rounds: int, measure: Callable[[], tuple[float, ...]]) -> list[tuple[float, ...]]:
    """Returns the series of each figure. A first round warms up, and does not count."""
    return list(zip(*[measure() for _ in range(rounds + 1)][1:], strict=True))


def run(site: Site, members: int, rounds: int) -> None:
    with cost(site, "A registration", members):
        phones = [site[f"m{number}"] for number in range(members)]
    with cost(site, "A private call, from INVITE to BYE", members - 1):
        for caller, callee in pairwise(phones):
            private_call(caller, callee)

    pipe, far_end = multiprocessing.Pipe()
    prober = multiprocessing.get_context("spawn").Process(target=probe, args=(site.profile, far_end), daemon=True)
    prober.start()
    answered, held_up = repeat(rounds, lambda: by_invite(site, phones, pipe))
    pipe.send(False)
    prober.join()
    show(f"{members} members by INVITE: until all have answered", answered)
    show("  the longest round trip of another call's SIP meanwhile", held_up)

    with cost(site, "A new session", members):
        sessions = []
        for phone in phones:
            sessions.append(phone.open_session())
            sessions[-1].expect(200)
            sessions[-1].radio.floor_socket.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    replied, direct, through = repeat(rounds, lambda: (*by_batch(site, sessions), by_controller(site, sessions)))
    show(f"{members} members on sessions: from INVITE to the last Connect", through)
    show("  one batch of those legs, until its reply", replied)
    show("  one batch of those legs, until its last Connect", direct)
    ratios = [statistics.median(through) / statistics.median(batch) for batch in (replied, direct)]
    print(f"  the call takes {ratios[0]:.2f} and {ratios[1]:.2f} times as long")
    resident = int(Path(f"/proc/{site.process_id}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    print(f"The services' memory: {resident >> 20} MiB")


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/kamailio/benchmark", description=__doc__)
    parser.add_argument("--members", type=int, default=500, choices=range(2, 999), metavar="2..998")
    parser.add_argument("--rounds", type=int, default=9, choices=range(1, 100), metavar="1..99")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        (directory / "profile.toml").write_text(profile_text(arguments.members))
        with Site(directory / "profile.toml", directory, "20000-29999") as site:
            run(site, arguments.members, arguments.rounds)


if __name__ == "__main__":
    main()
