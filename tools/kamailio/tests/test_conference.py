"""The conference event package, which lists the participants of a group call."""

from pathlib import Path

from harness import conference
from harness.conference import CONFERENCE_INFO, Participants
from harness.presence import affiliate
from harness.site import Site

from .checks import answers, is_heard, joins, opens_session, refused, talks

ENDED = "terminated;reason=noresource"


def test_a_participant_follows_joins_and_departures_until_it_leaves(station: Site) -> None:
    alice = joins(station["alice"], "chat")
    listed = Participants(alice, "chat")
    listed.become("alice")
    assert listed.notifies[0].info["mcptt-request-uri"] == "sip:alice@presence.example"

    bob, erin = joins(station["bob"], "chat"), joins(station["erin.mc"], "chat")
    listed.become("alice", "bob", "erin.mc")
    talks(alice, bob, erin)
    affiliate(station["erin.mc"])
    listed.become("alice", "bob")
    assert set(listed.states) == {"full"}

    fetched = conference.subscribe(station["bob"], bob.target, "chat", expires="0").expect("NOTIFY")
    assert fetched.header("Subscription-State") == "terminated;reason=timeout"
    assert fetched.parts[CONFERENCE_INFO].count("<user ") == 2

    alice.hang_up()
    last = listed.line.expect("NOTIFY")
    assert (last.header("Subscription-State"), last.body) == (ENDED, "")


def test_a_user_with_privacy_is_not_listed(station: Site) -> None:
    joins(station["hidden"], "shed")
    joins(station["mate"], "shed")
    Participants(joins(station["keeper"], "shed"), "shed").become("keeper", "mate")


def test_a_member_is_listed_once_it_answers_and_the_subscription_ends_with_the_call(station: Site) -> None:
    bob, dave = station["bob"], station["dave"]
    call = station["alice"].call("crew")
    at_dave = answers(dave, call)
    ringing = bob.incoming()
    listed = Participants(call, "crew")
    listed.become("alice", "dave")
    refused(conference.subscribe(bob, call.target, "crew"), 403, "only a participant", 138)

    is_heard(call, at_dave, ringing.answer())
    listed.become("alice", "bob", "dave")
    at_dave.hang_up()
    listed.become("alice", "bob")
    ringing.hang_up()
    assert listed.line.expect("NOTIFY").header("Subscription-State") == ENDED
    refused(conference.subscribe(station["alice"], call.target, "crew"), 404, "no group call", 137)


def test_a_member_on_a_session_is_listed_and_may_subscribe(station: Site) -> None:
    session = opens_session(station["bob"])
    call = station["alice"].call("crew")
    session.radio.expect("Connect")
    session.radio.acknowledge()
    call.expect(200)
    Participants(call, "crew").become("alice", "bob")
    line = conference.subscribe(station["bob"], session.radio.session_identity, "crew")
    assert line.expect("NOTIFY").parts[CONFERENCE_INFO].count("<user ") == 2


def test_subscribing_needs_the_right_and_a_place_in_a_group_call_that_is_no_broadcast(station: Site) -> None:
    alice, bob, carol = station["alice"], station["bob"], station["carol"]
    chat = joins(carol, "chat")
    refused(conference.subscribe(carol, chat.target, "chat"), 403, "lacks the right list-participants", 138)
    refused(conference.subscribe(bob, chat.target, "chat"), 403, "only a participant", 138)

    private = alice.call("bob")
    answers(bob, private)
    refused(conference.subscribe(alice, private.target, "bob"), 404, "no group call", 137)

    broadcast = alice.call("crew", {"broadcast-ind": "true"})
    answers(bob, broadcast)
    refused(conference.subscribe(bob, broadcast.target, "crew"), 403, "broadcast", 105)


def test_a_large_call_sends_few_notifies_of_bounded_size(tmp_path: Path) -> None:
    # With IDs this long, the list does not fit in one NOTIFY.
    names = [f"{number:064}" for number in range(80)]
    lines = [
        f'system.domain = "{"long." * 20}example"',
        'system.sip = "127.0.0.1:6360"',
        'system.services = "127.0.0.1:6370"',
        'system.node = "127.0.0.1:9680"',
        'groups.all.kind = "chat"',
        *(f'users.{name} = {{ password = "pw", may = ["list-participants"] }}' for name in names),
        *(f"groups.all.members.{name} = 1" for name in names),
    ]
    (tmp_path / "profile.toml").write_text("\n".join(lines))
    with Site(tmp_path / "profile.toml", tmp_path, "32200-32599") as site:
        phones = [site[name] for name in names]
        early = Participants(joins(phones[0], "all"), "all")
        calls = [joins(phone, "all") for phone in phones[1:]]
        early.become(*names)
        assert len(early.notifies) < len(names) / 2

        late = Participants(calls[0], "all")
        late.become(*names)
        assert late.states == ["full", "partial"]
        assert max(len(notify.text) for notify in late.notifies) < 33_000

        calls[-1].hang_up()
        late.become(*names[:-1])
        assert late.notifies[-1].parts[CONFERENCE_INFO].count("<user ") == 1
