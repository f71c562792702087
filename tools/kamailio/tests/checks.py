"""Steps and checks that many tests share."""

import os
import re
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from harness import regrouping
from harness.line import Line
from harness.media_node import MediaNode
from harness.phone import Phone
from harness.radio import GRANTED_PARTY, NO_REQUEST, Control
from harness.sip import Sip
from harness.site import Site
from harness.waiting import until

EMERGENCY_ON = {"emergency-ind": "true"}
EMERGENCY_OFF = {"emergency-ind": "false"}


def connect(caller: Phone, callee: Phone) -> tuple[Line, Line]:
    """Sets up a private call whose floor is idle."""
    call = caller.call(callee.id, floor=NO_REQUEST)
    return call, answers(callee, call)


def answers(callee: Phone, call: Line) -> Line:
    line = callee.incoming().answer()
    call.expect(200)
    return line


def is_heard(talker: Line, *listeners: Line, not_by: Sequence[Line] = ()) -> Control:
    """The talker is granted the floor, which the listeners are told, and they hear it and nobody else.

    Those in `not_by` try the ports that they were given, and must get nothing. Returns the Floor Granted.
    """
    granted = talker.radio.expect("Granted")
    for listener in listeners:
        while listener.radio.expect("Taken").text(GRANTED_PARTY) != f"sip:{talker.phone.id}":
            pass
    for outsider in not_by:
        outsider.radio.take()
        outsider.radio.press()
        outsider.radio.speak()
    speech = talker.radio.speak()
    for listener in listeners:
        assert listener.radio.hear(len(speech)) == speech
    for outsider in not_by:
        assert outsider.radio.take() == ([], [])
    return granted


def talks(talker: Line, *listeners: Line, not_by: Sequence[Line] = ()) -> Control:
    """Checks a whole talk burst, from Floor Request to Floor Idle."""
    talker.radio.press()
    granted = is_heard(talker, *listeners, not_by=not_by)
    stops(talker, *listeners)
    return granted


def stops(talker: Line, *listeners: Line) -> None:
    talker.radio.let_go()
    for line in (*listeners, talker):
        line.radio.expect("Idle")


def converse(caller: Line, callee: Line, not_by: Sequence[Line] = ()) -> None:
    """The caller talks on its implicit request, and the callee replies."""
    is_heard(caller, callee, not_by=not_by)
    stops(caller, callee)
    talks(callee, caller, not_by=not_by)


def refused(line: Line, status: int, cause: str, warning: int | None = None) -> Sip:
    response = line.expect(status)
    assert cause in response.header("Warning")
    assert warning in (None, response.warning), response.header("Warning")
    return response


def nothing_left(site: Site | MediaNode, kinds: Sequence[str] = ("calls", "legs", "sessions")) -> None:
    until("an empty node", lambda: not any(map(site.api("/node").get, kinds)))


def one_test(sites: list[Site]) -> Iterator[Site]:
    """After each test everyone hangs up. Nobody else may have been rung, and nothing may be left on the nodes."""
    log_starts = [len(site.log()) for site in sites]
    yield sites[0]
    try:
        for site in sites:
            for line in list(site.lines.values()):
                if line.established:
                    line.hang_up()
        for site, start in zip(sites, log_starts, strict=True):
            nothing_left(site)
            assert not site.unanswered(), [line.invitation.text for line in site.unanswered()]
            assert "Traceback" not in site.log()[start:]
    finally:
        for site, start in zip(sites, log_starts, strict=True):
            print(site.log()[start:])
            site.forget_lines()


@contextmanager
def logs(site: Site, words: str) -> Iterator[None]:
    """On leaving the block, waits until the controller has logged the words since the block was entered."""
    start = len(site.log())
    yield
    until(f"{words!r} in the log", lambda: words in site.log()[start:])


def restart_node(site: Site) -> None:
    with logs(site, "has restarted"):
        os.kill(site.node_process_id(), signal.SIGKILL)


def legs_on_node(site: Site | MediaNode) -> list[dict[str, Any]]:
    calls = site.api("/calls")["items"]
    return [leg for call in calls for leg in site.api(f"/calls/{call['id']}/legs")["items"]]


def users_on_node(site: Site | MediaNode) -> list[str]:
    return sorted(leg["user"].removeprefix("sip:").partition("@")[0] for leg in legs_on_node(site))


def history(message: Sip) -> list[str]:
    """Each hop's name and cause."""
    entries = re.findall(r"<sip:([^@]+)@[^;>]+(?:;cause=(\d+))?>", message.header("History-Info"))
    return [f"{name} {cause}".strip() for name, cause in entries]


def follows(call: Line) -> Line:
    """Places the call that a 302 asks for."""
    redirect = call.expect(302)
    target = redirect.header("Contact").strip("<>").removeprefix("sip:")
    return call.phone.call(target, headers={"History-Info": redirect.header("History-Info")})


def obeys_transfer(call: Line) -> Line:
    """Places the call that a REFER asks for."""
    refer = call.expect("REFER")
    target = refer.header("Refer-To").strip("<>").removeprefix("sip:")
    return call.phone.call(target, headers={"Referred-By": refer.header("Referred-By")})


def transfer_outcome(transferor: Line) -> Sip:
    assert "SIP/2.0 100" in transferor.expect("NOTIFY").body
    return transferor.expect("NOTIFY")


def joins(phone: Phone, group: str, info: dict[str, str] | None = None) -> Line:
    line = phone.call(group, info, floor=NO_REQUEST)
    line.expect(200)
    return line


def opens_session(phone: Phone) -> Line:
    line = phone.open_session()
    line.expect(200)
    return line


def regroups(site: Site, name: str, groups: Sequence[str]) -> None:
    """Alice regroups the groups with the settings of the first."""
    regrouping.request(site["alice"], name, groups[0], groups).expect(200)
    _take_notices(site, groups, "create")


def cancels_regroup(site: Site, name: str, groups: Sequence[str]) -> None:
    regrouping.cancel(site["alice"], name).expect(200)
    _take_notices(site, groups, "remove")


def _take_notices(site: Site, groups: Sequence[str], action: str) -> None:
    """It also takes the other MESSAGEs that have come before each notice."""
    members = {user for group in groups for user in site.profile.groups[f"{group}@{site.profile.domain}"].members}
    for phone in {line.phone for line in site.lines.values() if line.phone.registered and line.phone.id in members}:
        while f">{action}<" not in phone.incoming("MESSAGE").invitation.parts.get(regrouping.REGROUP, ""):
            pass
