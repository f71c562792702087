"""Requests in a random order, many of them damaged. $FUZZ_SEED and $FUZZ_ROUNDS choose another and a longer run."""

import contextlib
import json
import os
import random
import re
import time
from collections.abc import Callable

import pytest

from controller.rules.profile import Right
from controller.rules.request import Refusal
from controller.sip import bodies, encoding
from controller.sip.received import Received
from harness import conference, presence, private_services
from harness.bodies import Parts, content, pack
from harness.dialog import Dialog
from harness.line import Line
from harness.location import asks_where, location_document, report
from harness.multicast import NAMESPACE, USAGE
from harness.phone import Phone
from harness.sip import Headers, Sip
from harness.site import Site
from harness.waiting import until

from .checks import nothing_left

SEED = int(os.environ.get("FUZZ_SEED", "1"))
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "500"))
NAMES = ("ann", "ben", "cat", "dan")
MEMBERS = "members = { ann = 1, ben = 1, cat = 2, dan = 0 }"
PROFILE = f"""
aliases.desk = {{ users = ["dan"], may_activate = ["ann", "ben"], max_holders = 1 }}
groups.crew = {{ {MEMBERS} }}
groups.top = {{ {MEMBERS}, priority = 1, preempts = true, acknowledged = {{ least = 2, timeout_s = 0.2 }} }}
groups.chat = {{ {MEMBERS}, kind = "chat" }}
""" + "".join(f'users.{name} = {{ password = "pw", may = {json.dumps(list(Right))} }}\n' for name in NAMES)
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
    group = choose.choice(("crew", "chat", "top", "joint"))
    info = some_info(choose)
    words = choose.choice((presence.GROUPS, presence.ALIASES))
    identity = choose.choice([call.target for call in calls] or [phone.uri("crew")])
    status = f"<mbms-listening-status>{choose.choice(('listening', 'not-listening'))}</mbms-listening-status>"
    subject = choose.choice(("<general-purpose>true</general-purpose>", f"<session-id>{identity}</session-id>"))
    usage = f"<mbms-listening-status>{status}{subject}<TMGI>00000100f110</TMGI></mbms-listening-status>"
    stem = choose.choice(("private-call-call-back", "transfer-private-call", "forward-private-call"))
    kind = choose.choice(("adhoc", "first-to-answer", "ambient-listening"))
    psi = phone.profile.psi
    criteria = {"call-participants-criterias": choose.choice(("alias:desk", "affiliated:crew", "near:0/0/9000"))}
    requests: list[Callable[[], Line]] = [
        lambda: phone.register(parts=content(None, {"mcptt-client-id": phone.client_id})),
        lambda: phone.call(group, info),
        lambda: phone.call(choose.choice((user, "desk")), info),
        lambda: phone.call("", info | {"session-type": kind}, listed=[user, other][: choose.randint(1, 2)]),
        lambda: phone.rejoin(identity, group),
        lambda: phone.call("", info | criteria | {"session-type": "adhoc"}),
        lambda: phone.message("", criteria | {"adhoc-alert-ind": choose.choice(("true", "false"))}),
        lambda: asks_where(phone, user, "desk"),
        phone.open_session,
        lambda: phone.message(group, info),
        lambda: phone.message("joint", {"request-type": "group-regroup"}, ["crew", "chat"]),
        lambda: phone.message("joint", {"request-type": "group-regroup-cancel"}),
        lambda: phone.request("MESSAGE", psi, parts=location_document(report(100, 200))),
        lambda: phone.request("MESSAGE", psi, parts={USAGE: f'<usage xmlns="{NAMESPACE}">{usage}</usage>'}),
        lambda: presence.publish(phone, presence.document(phone, words, choose.sample(("crew", "chat", "desk"), 2))),
        lambda: presence.subscribe(phone, words),
        lambda: conference.subscribe(phone, identity, group),
        lambda: private_services.ask(phone, stem, user, {"mcptt-called-party-id": phone.uri(other)}),
        lambda: private_services.respond(phone, stem, user),
    ]
    return choose.choice(requests)()


def within(call: Line, choose: random.Random) -> Line:
    group, user, info = choose.choice(("crew", "chat")), choose.choice(NAMES), some_info(choose)
    requests: list[Callable[[], Line | None]] = [
        lambda: call.reinvite(info),
        lambda: call.change_members([user], choose.sample(NAMES, 1)),
        lambda: call.refer(user),
        lambda: call.start_call(choose.choice((group, user)), info),
        lambda: call.leave_call(call.phone.uri(group)),
        call.hang_up,
        call.hang_up,
    ]
    call.inbox.clear()
    return choose.choice(requests)() or call


def test_services_survive(own_site: Callable[..., Site], monkeypatch: pytest.MonkeyPatch) -> None:
    site = own_site(BEARER, PROFILE)
    phones = [site[name] for name in NAMES]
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

    def answer_some() -> None:
        for line in site.unanswered():
            line.phone.unanswered.remove(line)
            if line.invitation.kind == "INVITE" and not line.inbox:
                choose.choice((line.accept, line.accept, line.accept, line.busy, line.decline))()

    def final_status(line: Line) -> int | None:
        answer_some()
        return next((message.status for message in line.inbox if message.status >= 200), None)

    statuses = []
    with monkeypatch.context() as patch:
        patch.setattr(Dialog, "send", send_damaged)
        for _ in range(ROUNDS):
            calls = [line for line in site.lines.values() if line.established]
            if calls and choose.random() < 0.4:
                line = within(choose.choice(calls), choose)
            else:
                line = outside_a_dialog(choose.choice(phones), calls, choose)
            # A call on a session waits for an Acknowledge that these handsets do not send.
            with contextlib.suppress(TimeoutError):
                statuses.append(until("a response", lambda: final_status(line), 0.05))  # noqa: B023
    assert "Traceback" not in site.log(), site.log()
    assert len(statuses) > ROUNDS / 2
    assert ROUNDS / 5 < statuses.count(200) < len(statuses)

    def all_hung_up() -> bool:
        answer_some()
        for line in [line for line in site.lines.values() if line.established]:
            line.hang_up()
        return not site.api("/node")["calls"]

    until("the end of all calls", all_hung_up)
    nothing_left(site)
    assert "Traceback" not in site.log(), site.log()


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
