"""The system and the steps that the tests of alerts and emergencies share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness.bodies import Info, Parts, content
from harness.line import Line
from harness.phone import Phone
from harness.sip import Sip
from harness.site import Site

from . import checks

ALERT_ON = {"alert-ind": "true"}
ALERT_OFF = {"alert-ind": "false"}
ALL_FALSE = {"emergency-ind": "false", "imminentperil-ind": "false", "alert-ind": "false"}
PROFILE = """
[users]
alice = { password = "pw", may = ["private-call", "ad-hoc", "emergency", "cancel-emergency", "imminent-peril"] }
bob = { password = "pw", may = ["private-call", "emergency"] }
carol = { password = "pw" }
chief = { password = "pw", may = ["private-call", "cancel-emergency", "cancel-any-alert"] }
early = { password = "pw", legacy = true }
guard = { password = "pw", may = ["emergency"], alert_to = "chief" }
rookie = { password = "pw", may = ["emergency"], alert_to = "crew" }
outsider = { password = "pw", may = ["emergency", "cancel-any-alert"] }

[groups]
mixed = { members = { bob = 1, early = 1 } }
crew = { members = { alice = 1, bob = 1, carol = 1, chief = 1, rookie = 1 } }
chat = { kind = "chat", members = { alice = 1, bob = 1, carol = 1, chief = 1, rookie = 1 }, preemptive = ["chief"] }
other = { kind = "chat", members = { alice = 1, bob = 1, carol = 1, chief = 1 }, preemptive = ["alice"] }
quiet = { kind = "chat", members = { alice = 1, bob = 1, chief = 1 }, alerts = false }
calm = { kind = "chat", members = { alice = 1, bob = 1 }, allows = [] }
fleeting = { kind = "chat", members = { alice = 1, bob = 1, carol = 1 }, urgency_s = 0.3 }
brief = { members = { alice = 1, bob = 1, chief = 1 }, longest_call_s = 0.5 }

[system]
domain = "sos.example"
sip = "127.0.0.1:6460"
services = "127.0.0.1:6470"
node = "127.0.0.1:9780"
resource_priority = { emergency = "mcpttq.14" }
"""


@contextmanager
def started(directory: Path) -> Iterator[Site]:
    (directory / "profile.toml").write_text(PROFILE)
    with Site(directory / "profile.toml", directory, "31200-31399") as site:
        yield site


@contextmanager
def one_test(site: Site) -> Iterator[Site]:
    """Nobody may have got a request that the test has not taken. Then every alert and emergency is cancelled."""
    try:
        yield from checks.one_test([site])
    finally:
        for name in ("alice", "bob", "guard", "rookie"):
            phone = site.device(name, register=False)
            phone.message("", ALERT_OFF).expect(200)
            phone.incoming("MESSAGE")
        chief = site.device("chief", register=False)
        for group in ("crew", "chat", "other", "quiet", "brief"):
            chief.message(group, {"emergency-ind": "false"}).expect(200)
        site.forget_lines()


def sends(phone: Phone, target: str, info: Info, location: Parts | None = None) -> Line:
    """A MESSAGE to the server, with a location body beside its mcptt-info."""
    about = {"mcptt-client-id": phone.client_id} | ({"mcptt-request-uri": phone.uri(target)} if target else {})
    return phone.request("MESSAGE", phone.profile.psi, parts=content(None, about | info) | (location or {}))


def alerts(phone: Phone, target: str, info: Info = ALERT_ON, location: Parts | None = None) -> Sip:
    """Raises or cancels the user's own alert, and returns the server's confirmation."""
    sends(phone, target, info, location).expect(200)
    return is_told(
        phone, {"alert-ind": info["alert-ind"], "alert-ind-rcvd": "true", "mcptt-client-id": phone.client_id}
    )


def is_told(phone: Phone, info: Info) -> Sip:
    """The phone's next MESSAGE is for its user, and has these elements."""
    return has(phone.incoming("MESSAGE").invitation, info | {"mcptt-request-uri": f"sip:{phone.id}"})


def has(message: Sip, info: Info) -> Sip:
    assert info.items() <= message.info.items(), message.text
    return message


def by(user: str, group: str = "") -> Info:
    named = {"mcptt-calling-group-id": f"sip:{group}@sos.example"} if group else {}
    return named | {"mcptt-calling-user-id": f"sip:{user}@sos.example"}
