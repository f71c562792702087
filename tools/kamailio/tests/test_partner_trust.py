"""What a partner may ask and what it is told. A handset plays the partner's server."""

from collections.abc import Iterator

import pytest

from controller.rules import profile_file
from controller.rules.toml_table import ConfigError
from harness import presence, regrouping
from harness.bodies import Info, content
from harness.line import Line
from harness.phone import Phone
from harness.site import Site

from .checks import joins, nothing_left, refused, talks

PROFILE = """
[system]
domain = "own.example"
sip = "127.0.0.1:18160"
services = "127.0.0.1:18170"
node = "127.0.0.1:18180"

[partners]
"other.example" = { address = "PARTNER", check_s = 0.3, may = ["ad-hoc", "regroup-users"] }
"third.example" = "127.0.0.1:18260"

[users]
alice = { password = "pw", affiliates = ["ours"], tags = ["medic"] }
bob = { password = "pw", affiliates = [] }
idle = { password = "pw" }

[groups]
"empty@other.example" = { members = {} }
ours = { members = { alice = 1, "pat@other.example" = 1, "tom@third.example" = 1 } }
closed = { members = { alice = 1, "tom@third.example" = 1 }, regrouped_by = ["other.example"] }
"theirs@other.example" = { kind = "chat", members = { alice = 1, bob = 1 } }
"thirds@third.example" = { members = { alice = 1 } }
"""
PAT = "pat@other.example"
LINK = {"session-type": "prearranged", "participant-count": "1"}


@pytest.fixture(scope="module")
def systems(tmp_path_factory: pytest.TempPathFactory) -> Iterator[tuple[Site, Phone]]:
    directory = tmp_path_factory.mktemp("trust")
    partner = Phone(profile_file.parse(PROFILE.replace("PARTNER", "127.0.0.1:1").encode()), "mcptt@other.example", "")
    (directory / "profile.toml").write_text(PROFILE.replace("PARTNER", str(partner.transport.address)))
    site = Site(directory / "profile.toml", directory, "26600-26699")
    try:
        site.await_ready()
        assert partner.incoming("MESSAGE").invitation.info["request-type"] == "partner-restart"
        yield site, partner
        assert "Traceback" not in site.log()
    finally:
        site.stop()
        partner.close()


def about(group: str, user: str) -> Info:
    return {"mcptt-request-uri": f"sip:{group}", "mcptt-calling-user-id": f"sip:{user}"}


def tells(partner: Phone, kind: str, info: Info) -> Line:
    return partner.request("MESSAGE", "mcptt@own.example", parts=content(info={"request-type": kind} | info))


@pytest.mark.parametrize(
    ("group", "user", "status", "cause"),
    [
        ("ours@own.example", "alice@own.example", 403, "only for its own users"),
        ("ours@own.example", "tom@third.example", 403, "only for its own users"),
        ("ours@own.example", "rex@other.example", 403, "not a member"),
        ("closed@own.example", PAT, 404, "not a group that is shared"),
        ("thirds@third.example", PAT, 404, "not a group that is shared"),
        ("unknown@own.example", PAT, 404, "not a group that is shared"),
    ],
)
def test_partner_speaks_only_for_its_members(
    systems: tuple[Site, Phone], group: str, user: str, status: int, cause: str
) -> None:
    site, partner = systems
    refused(partner.open("sip:mcptt@own.example").invite(LINK | about(group, user)), status, cause)
    for kind in ("partner-affiliation", "partner-group-state", "partner-alert"):
        info = about(group, user) | {"emergency-ind": "true", "alert-ind": "true"}
        refused(tells(partner, kind, info), status, cause)
    nothing_left(site)


@pytest.mark.parametrize(
    ("info", "listed", "status", "cause"),
    [
        (about("ours@own.example", PAT), [], 403, "not affiliated"),
        (about("ours@own.example", PAT) | {"participant-count": ""}, [], 488, "differ in their setting for media"),
        ({"session-type": "adhoc", "call-participants-criterias": "medic"}, [], 403, "lacks the right criteria"),
        ({"session-type": "adhoc"}, ["tom@third.example"], 403, "one partner to another"),
    ],
)
def test_refused_call(systems: tuple[Site, Phone], info: Info, listed: list[str], status: int, cause: str) -> None:
    site, partner = systems
    line = partner.open("sip:mcptt@own.example").invite(LINK | about("group-1@other.example", PAT) | info, listed)
    refused(line, status, cause)
    nothing_left(site)


def test_host_hears_of_a_user_once_and_nothing_of_its_device(systems: tuple[Site, Phone]) -> None:
    site, partner = systems
    alice, bob = site["alice"], site["bob"]
    call = alice.call("theirs@other.example")
    consent = partner.incoming("MESSAGE").invitation
    link = partner.incoming()
    for message in (consent, link.invitation):
        assert message.info["mcptt-calling-user-id"] == f"sip:{alice.id}"
        assert alice.client_id not in message.text
        assert str(alice.transport.address) not in message.text
        assert len(message.text) < 2000

    # The host's own INVITE gives way to ours. While the host fails, the call goes on here.
    crossing = LINK | about("theirs@other.example", PAT) | {"session-type": "chat"}
    refused(partner.open("sip:mcptt@own.example").invite(crossing), 491, "we are calling the host")
    link.respond(link.invitation, 503)
    call.expect(200)
    listener = joins(bob, "theirs@other.example")
    talks(call, listener)
    assert partner.incoming().invitation.info["mcptt-request-uri"] == "sip:theirs@other.example"
    call.hang_up()
    listener.hang_up()
    nothing_left(site)


def test_only_so_many_users_of_an_emergency_are_remembered(systems: tuple[Site, Phone]) -> None:
    """A user who has been forgotten is announced again."""
    site, partner = systems

    def raises(number: int, indicator: str = "true") -> None:
        info = about("theirs@other.example", f"user{number}@other.example") | {"emergency-ind": indicator}
        tells(partner, "partner-group-state", info).expect(200)

    alice = site["alice"]
    presence.affiliate(alice, "theirs@other.example")
    for number in (*range(101), 1):
        raises(number)
        assert alice.incoming("MESSAGE").invitation.info["mcptt-calling-user-id"] == f"sip:user{number}@other.example"
    raises(0)
    raises(0, "false")
    assert alice.incoming("MESSAGE").invitation.info["emergency-ind"] == "false"


@pytest.mark.parametrize(
    ("name", "group", "cause"),
    [
        ("incident@own.example", "closed@own.example", "only its own temporary groups"),
        ("incident", "ours@own.example", "may not regroup"),
        ("incident", "closed@own.example", "members in a third system"),
    ],
)
def test_refused_regroup(systems: tuple[Site, Phone], name: str, group: str, cause: str) -> None:
    _, partner = systems
    parts = content(info={"request-type": "partner-regroup"})
    parts[regrouping.REGROUP] = regrouping.document(partner, name, "theirs", [group])
    refused(partner.request("MESSAGE", "mcptt@own.example", parts=parts), 403, cause)


def test_partners_alerts_in_a_group_are_limited(systems: tuple[Site, Phone]) -> None:
    _, partner = systems

    def alert(number: int, indicator: str = "true") -> Line:
        info = about("empty@other.example", f"user{number}@other.example") | {"alert-ind": indicator}
        return tells(partner, "partner-alert", info)

    for number in range(1000):
        alert(number).expect(200)
    refused(alert(1000), 486, "1000 alerts already")
    alert(0).expect(200)
    alert(0, "false").expect(200)
    alert(1000).expect(200)


def test_partners_regroups_of_users_are_limited(systems: tuple[Site, Phone]) -> None:
    _, partner = systems

    def regroup(number: int, action: str = "create") -> Line:
        parts = content(info={"request-type": "partner-regroup"})
        users = ["idle@own.example"]
        parts[regrouping.REGROUP] = regrouping.document(partner, f"team{number}", "empty", [], users, action)
        return partner.request("MESSAGE", "mcptt@own.example", parts=parts)

    for number in range(50):
        regroup(number).expect(200)
    refused(regroup(50), 486, "50 regroups of users")
    regroup(0, "remove").expect(200)
    regroup(50).expect(200)


def test_partner_reports_the_locations_only_of_its_own_users(systems: tuple[Site, Phone]) -> None:
    _, partner = systems
    for kind in ("partner-location-report", "partner-location-request"):
        for user in ("alice@own.example", "tom@third.example"):
            refused(tells(partner, kind, {"mcptt-calling-user-id": f"sip:{user}"}), 403, "only for its own users")


@pytest.mark.parametrize(
    ("group", "problem"),
    [
        ('"x@nowhere.example" = { members = {} }', "or a name at a partner"),
        ('"x@other.example" = { members = { "tom@third.example" = 1 } }', "who is not a user"),
        ('x = { members = { "pat@nowhere.example" = 1 } }', "who is not a user"),
        ('x = { members = { "pat@other.example" = 1 }, mix = true }', "shared with a partner"),
        ('x = { members = {}, regrouped_by = ["nowhere.example"] }', "none of: other.example"),
    ],
)
def test_mistake_in_the_profile(group: str, problem: str) -> None:
    with pytest.raises(ConfigError, match=problem):
        profile_file.parse((PROFILE.replace("PARTNER", "127.0.0.1:1") + group).encode())
