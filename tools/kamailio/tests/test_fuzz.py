"""Requests in a random order, many of them damaged. $FUZZ_SEED and $FUZZ_ROUNDS choose another and a longer run."""

import contextlib
import json
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from controller.rules.profile import Right
from controller.rules.request import Refusal
from controller.sip import bodies, encoding
from controller.sip.received import Received
from harness import conference, presence, private_services, regrouping, sessions
from harness.bodies import Parts, content, pack
from harness.dialog import Dialog
from harness.line import Line
from harness.location import asks_where, location_document, report
from harness.multicast import NAMESPACE, USAGE
from harness.phone import Phone
from harness.radio import IMPLICIT_REQUEST, NO_REQUEST
from harness.sip import Headers, Sip
from harness.site import Site
from harness.waiting import until

from .checks import nothing_left

SEED = int(os.environ.get("FUZZ_SEED", "1"))
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "500"))
NAMES = ("ann", "ben", "cat", "dan")
MEMBERS = "members = { ann = 1, ben = 1, cat = 2, dan = 0 }, urgency_s = 0.1"
RIGHTS = f"may = {json.dumps(list(Right))}, selects_for = {json.dumps(NAMES)}"
PROFILE = f"""
aliases.desk = {{ users = ["dan"], may_activate = ["ann", "ben"], max_holders = 1 }}
groups.crew = {{ {MEMBERS}, regrouped_by = ["PARTNER"] }}
groups.top = {{ {MEMBERS}, priority = 1, preempts = true, acknowledged = {{ least = 2, timeout_s = 0.2 }} }}
groups.chat = {{ {MEMBERS}, kind = "chat", regrouped_by = ["PARTNER"] }}
groups.all = {{ {MEMBERS}, kind = "group-broadcast", subordinates = ["crew", "chat"] }}
""" + "".join(f'users.{name} = {{ password = "pw", tags = ["medic"], {RIGHTS} }}\n' for name in NAMES)
HOSTED = """
groups.both = { members = { ann = 1, ben = 1, "ann@other.example" = 1, "ben@other.example" = 1 } }
groups.room = { kind = "chat", members = { ann = 1, cat = 1, "ann@other.example" = 1 } }
"""
SHARED = """
groups."both@own.example" = { members = { ann = 1, ben = 1 } }
groups."room@own.example" = { kind = "chat", members = { ann = 1, ben = 1 } }
"""
SYSTEM = """
[system]
domain = "{domain}"
sip = "127.0.0.1:{port}"
services = "127.0.0.1:{services}"
node = "127.0.0.1:{node}"
emergency_s = 0.1
[partners."PARTNER"]
address = "127.0.0.1:{partners_port}"
may = ["ad-hoc", "criteria"]
gets_criteria = true
check_s = 0.5
"""
GROUPS = ("crew", "chat", "top", "all", "joint@own.example", "both@own.example", "room@own.example")
BEARER = """
[bearers.cell]
tmgi = "00000100f110"
service_areas = [1]
interface = "lo"
[mbms]
map_at = 1
"""
PIECES = (
    *"<>\"';,:=@&%?\\ \t\u00e9\u0663\u2028",
    *("", "-1", "0", "9" * 30, "true", "false", "sip:", "--", "&#10;", "%0d%0a", "<a>", "</a>", "x" * 300),
    *(*NAMES, "crew", "chat", "desk", "mcptt"),
)
WORD = re.compile(r"[\w.-]+|\W")
LEFT_WHOLE = ("To", "Contact", "Content-Type")
"""Kamailio drops a request without a response if it cannot read these."""


def damaged(text: str, choose: random.Random) -> str:
    """Drops, repeats or replaces a few words."""
    words = WORD.findall(text)
    for _ in range(choose.choice((1, 1, 2, 4))):
        start = choose.randrange(len(words) + 1)
        end = start + choose.choice((0, 1, 1, 1, 3, 12))
        words[start:end] = choose.choice(([choose.choice(PIECES)], 2 * words[start:end], []))
    return "".join(words)


def some_info(choose: random.Random) -> dict[str, str]:
    indicators = ("emergency-ind", "imminentperil-ind", "alert-ind", "broadcast-ind", "call-transfer-ind")
    info = {name: choose.choice(("true", "false")) for name in indicators if choose.random() < 0.1}
    return info | ({"functional-alias-URI": "sip:desk@own.example"} if choose.random() < 0.05 else {})


def outside_a_dialog(phone: Phone, calls: list[Line], choose: random.Random) -> Line:
    user, other = choose.sample(NAMES, 2)
    group = choose.choice(GROUPS)
    abroad = choose.choice(("ann@own.example", "ben@other.example", other))
    info = some_info(choose)
    temporary_kind = {"session-type": choose.choice(("prearranged", "chat"))} if group.startswith("joint") else {}
    words = choose.choice((presence.GROUPS, presence.ALIASES))
    identity = choose.choice([call.target for call in calls] or [phone.uri("crew")])
    status = f"<mbms-listening-status>{choose.choice(('listening', 'not-listening'))}</mbms-listening-status>"
    subject = choose.choice(("<general-purpose>true</general-purpose>", f"<session-id>{identity}</session-id>"))
    usage = f"<mbms-listening-status>{status}{subject}<TMGI>00000100f110</TMGI></mbms-listening-status>"
    stem = choose.choice(("private-call-call-back", "transfer-private-call", "forward-private-call"))
    kind = choose.choice(("adhoc", "first-to-answer", "ambient-listening"))
    psi = phone.profile.psi
    terms = choose.choice(("alias:desk", "affiliated:crew", "near:0/0/9000", "medic"))
    criteria = {"call-participants-criterias": terms}
    order = choose.choice(
        ("group-selection-change", "remotely-initiated-group-call", "remotely-initiated-private-call")
    )
    subject_of_order = {"mcptt-request-uri": phone.uri(group), "mcptt-called-party-id": phone.uri(other)}
    outcomes = ("selected-group-change-outcome", "remotely-initiated-call-outcome")
    outcome = dict.fromkeys(outcomes, choose.choice(("success", "fail"))) | {"response-type": f"{order}-response"}
    restriction = {"restrict-location-ind": choose.choice(("true", "false"))}
    model = choose.choice(("crew", "chat", "top", "all", "both@own.example", "room@own.example"))
    constituents = choose.sample((*GROUPS, "crew@other.example", "chat@other.example"), 2)
    requests: list[Callable[[], Line]] = [
        lambda: phone.register(parts=content(None, {"mcptt-client-id": phone.client_id})),
        lambda: phone.call(group, info | temporary_kind),
        lambda: phone.call(group, info | temporary_kind),
        lambda: phone.call(choose.choice((user, "desk")), info),
        lambda: phone.call("", info | {"session-type": kind}, listed=[user, abroad][: choose.randint(1, 2)]),
        lambda: phone.rejoin(identity, group),
        lambda: phone.call("", info | criteria | {"session-type": "adhoc"}),
        lambda: phone.message("", criteria | {"adhoc-alert-ind": choose.choice(("true", "false"))}),
        lambda: asks_where(phone, user, "desk"),
        lambda: phone.message("", restriction | {"request-type": "restrict-location-request"}),
        lambda: phone.message("joint", criteria | {"request-type": "adhoc-change-request"}),
        lambda: phone.call("joint", criteria | {"session-type": "adhoc"}),
        lambda: phone.open_session(choose.choice((NO_REQUEST, f"{NO_REQUEST};mc_floor_ssrc=77"))),
        lambda: private_services.ask(phone, order, user, subject_of_order),
        lambda: phone.message("", outcome | subject_of_order, [user]),
        lambda: phone.message(group, info),
        lambda: regrouping.request(phone, "joint", model, constituents),
        lambda: regrouping.request(phone, "joint", model, constituents),
        lambda: regrouping.request(phone, "joint", model, users=[user, other], priority="3"),
        lambda: regrouping.request(phone, "joint", model, criteria=terms),
        lambda: regrouping.cancel(phone, "joint"),
        lambda: regrouping.cancel(phone, "joint"),
        lambda: phone.request("MESSAGE", psi, parts=location_document(report(100, 200))),
        lambda: phone.request("MESSAGE", psi, parts={USAGE: f'<usage xmlns="{NAMESPACE}">{usage}</usage>'}),
        lambda: presence.publish(phone, presence.document(phone, words, choose.sample((*GROUPS, "desk"), 5))),
        lambda: presence.subscribe(phone, words),
        lambda: conference.subscribe(phone, identity, group),
        lambda: private_services.ask(phone, stem, user, {"mcptt-called-party-id": phone.uri(other)}),
        lambda: private_services.respond(phone, stem, user),
    ]
    return choose.choice(requests)()


def within(call: Line, choose: random.Random) -> Line:
    group, user, info = choose.choice(GROUPS), choose.choice(NAMES), some_info(choose)
    requests: list[Callable[[], Line | None]] = [
        lambda: call.reinvite(info),
        lambda: call.invite(info, floor=IMPLICIT_REQUEST),
        lambda: call.change_members([user], choose.sample(NAMES, 1)),
        lambda: call.refer(user),
        lambda: call.start_call(choose.choice((group, user)), info),
        lambda: call.leave_call(call.phone.uri(group)),
        call.hang_up,
        call.hang_up,
    ]
    call.inbox.clear()
    return choose.choice(requests)() or call


def names_of_controls(line: Line) -> set[str]:
    return {control.name for control in line.radio.take()[0]}


@pytest.fixture
def systems(tmp_path: Path) -> Iterator[list[Site]]:
    """Two systems with the same users and groups, and two further groups that the first shares with the second."""

    def site(domain: str, port: int, partner: str, partners_port: int, groups: str, media: str, end: str = "") -> Site:
        system = SYSTEM.format(domain=domain, port=port, services=port + 1, node=port + 2, partners_port=partners_port)
        profile = tmp_path / domain / "profile.toml"
        profile.parent.mkdir()
        profile.write_text((PROFILE + groups + system + end).replace("PARTNER", partner))
        return Site(profile, profile.parent, media)

    with (
        site("own.example", 5260, "other.example", 5270, HOSTED, "24000-24399", BEARER) as own,
        site("other.example", 5270, "own.example", 5260, SHARED, "24400-24799") as other,
    ):
        yield [own, other]


def test_services_survive(systems: list[Site], monkeypatch: pytest.MonkeyPatch) -> None:
    phones = [systems[0][name] for name in NAMES] + [systems[1][name] for name in NAMES[:2]]
    for phone in phones[::2]:
        sessions.publish_settings(phone, "automatic", multiplex=True)
    choose = random.Random(SEED)
    send = Dialog.send

    def send_damaged(line: Dialog, method: str, headers: Headers, parts: Parts, reply: Callable[[Sip], None]) -> None:
        texts = {name: text for name, text in headers.items() if isinstance(text, str) and name not in LEFT_WHOLE}
        if (texts or parts) and choose.random() < 0.4:
            name = choose.choice([*texts, *parts, *parts, *parts])
            if name in parts:
                parts = parts | {name: damaged(parts[name], choose)}
            else:
                headers = {**headers, name: damaged(texts[name], choose)}
        send(line, method, headers, parts, reply)

    def established() -> list[Line]:
        return [line for site in systems for line in site.lines.values() if line.established]

    def check_logs() -> None:
        for site in systems:
            assert "Traceback" not in site.log(), site.log().partition("Traceback")[2][:5000]

    def answer_some() -> None:
        for line in [line for site in systems for line in site.unanswered()]:
            line.phone.unanswered.remove(line)
            if line.invitation.kind == "INVITE" and not line.inbox:
                choose.choice((line.accept, line.accept, line.accept, line.busy, line.decline))()

    def acknowledge_connects() -> None:
        for line in established():
            if line.target.startswith("sip:session-") and {"Connect", "Disconnect"} & names_of_controls(line):
                line.radio.acknowledge(accept=choose.random() < 0.9)

    def final_status(line: Line) -> int | None:
        answer_some()
        return next((message.status for message in line.inbox if message.status >= 200), None)

    statuses = []
    with monkeypatch.context() as patch:
        patch.setattr(Dialog, "send", send_damaged)
        for _ in range(ROUNDS):
            acknowledge_connects()
            calls = established()
            if calls and choose.random() < 0.4:
                line = within(choose.choice(calls), choose)
            else:
                line = outside_a_dialog(choose.choice(phones), calls, choose)
            # A call may wait for an Acknowledge, which comes only in the next round.
            with contextlib.suppress(TimeoutError):
                statuses.append(until("a response", lambda: final_status(line), 0.05))  # noqa: B023
    check_logs()
    assert len(statuses) > ROUNDS / 2
    assert ROUNDS / 5 < statuses.count(200) < len(statuses)

    def all_hung_up() -> bool:
        answer_some()
        for line in established():
            line.hang_up()
        return not any(site.api("/node")["calls"] for site in systems)

    until("the end of all calls", all_hung_up)
    for site in systems:
        nothing_left(site)
    check_logs()


def test_parser_takes_any_bytes_in_linear_time() -> None:
    choose = random.Random(SEED)
    types, body = pack(content("v=0\r\n", {"session-type": "private", "emergency-ind": "true"}, ["sip:b@c"]))
    headers = {"Via": "SIP/2.0/UDP a;branch=1", "Contact": '"A, \\"b" <sip:a@b;c>;d="e;f", <sip:g>'}
    headers |= {"History-Info": "<sip:a@b;cause=302>;index=1", "Warning": '399 a "110 b"', "CSeq": "1 INVITE"}
    whole = Sip.build("INVITE sip:a@b SIP/2.0", headers | types, body).text

    def read(text: str) -> bool:
        message = Received.parse(text.encode()[:59000])
        if not message:
            return False
        for name in message.headers:
            message.entries(name)
        encoding.refusal_in(message)
        with contextlib.suppress(Refusal):
            bodies.has_floor_control(message.parts.get(bodies.SDP, ""))
            encoding.read(message, "a@b", "c@d")
            return True
        return False

    assert read(whole)
    assert sum(read(damaged(whole, choose)) for _ in range(5 * ROUNDS)) > ROUNDS

    # One piece many times over is what makes a regular expression slow. Quadratic work would take seconds.
    without_length = re.sub(r"Content-Length: \d+", "Subject: a", whole)
    for _ in range(ROUNDS // 5):
        at = choose.randrange(len(without_length))
        piece = choose.choice((choose.choice(PIECES[:17]), without_length[at : at + choose.randint(1, 8)]))
        began = time.thread_time()
        read(without_length[:at] + piece * (50000 // len(piece)) + without_length[at:])
        assert time.thread_time() - began < 1, (at, piece)
