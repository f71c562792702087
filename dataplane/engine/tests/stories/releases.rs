//! What clients of different releases are sent when call control has not said which they are.

use floorplane_engine::{LegConfig, Participant, SessionCall};
use floorplane_wire::mcpc::Message;
use floorplane_wire::mcpt::{Location, RejectCause};

use crate::outcome::{Outcome, call_control};
use crate::support::bearers::*;
use crate::support::*;

/// The client's SDP has no `mc_floor_ssrc`.
fn early(participant: &mut Participant) {
    participant.format.is_negotiated = true;
}

fn recent(participant: &mut Participant) {
    participant.format.is_negotiated = true;
    participant.floor_ssrc = Some(Ssrc(7));
}

fn field_ids(outcome: &Outcome, member: Member) -> Vec<u8> {
    outcome.fields(member).iter().map(Field::id).collect()
}

fn cause(cause: u16, phrase: &str) -> Field<'_> {
    Field::RejectCause(RejectCause { cause, phrase: phrase.as_bytes() })
}

#[test]
fn every_deny_has_a_phrase() {
    let mut call = TestCall::with(1, |call| call.queue_depth = 1);
    call.request(ALICE).assert_field(ALICE, cause(3, "Only one participant"));
    call.set(BOB, |bob| bob.queueing = false);
    call.join(CAROL);
    call.join(DAVE);
    call.request(ALICE);
    call.request(CAROL);

    call.request(BOB).assert_field(BOB, cause(1, "Floor is taken"));
    call.request(DAVE).assert_field(DAVE, cause(7, "Queue is full"));
    call.set(CAROL, |carol| carol.receive_only = true).assert_field(CAROL, cause(5, "Receive only"));
}

#[test]
fn relay_gives_an_early_client_a_deny_that_it_can_read() {
    let mut call = TestCall::with(2, |call| call.kind = CallKind::Relay);
    call.set(BOB, early);

    assert_eq!(call.send(ALICE, MessageType::Deny, &[cause(4, ""), PLAIN]).fields(BOB), [cause(4, "Denied")]);
    assert_eq!(call.send(ALICE, MessageType::Deny, &[cause(4, "Wait"), PLAIN]).fields(BOB), [cause(4, "Wait")]);
}

#[test]
fn taken_has_a_location_only_if_there_is_one() {
    let mut call = TestCall::of(2);
    call.set(BOB, early);
    let area = Field::Location(Location::parse(&[4, 0x12, 0x34]).unwrap());

    let taken = call.send(ALICE, MessageType::Request, &[Field::Location(Location::NOT_PROVIDED)]);
    assert_eq!(field_ids(&taken, BOB), [4, 5, 8, 13, 14]);
    call.release(ALICE);
    call.set(ALICE, |alice| alice.alias = Some("sip:driver@example.org".into()));
    assert_eq!(field_ids(&call.send(ALICE, MessageType::Request, &[area]), BOB), [4, 5, 8, 13, 14, 17, 19]);
}

#[test]
fn only_an_early_client_gets_no_indicator_in_position_deny_and_revoke() {
    for (release, indicator) in [(early as fn(&mut Participant), &[][..]), (recent, &[13])] {
        let mut call = TestCall::with(2, |call| call.urgency = Urgency::Emergency);
        call.set(BOB, release);
        call.request(ALICE).assert_field(BOB, crate::support::indicator(0x1400));

        assert_eq!(field_ids(&call.request(BOB), BOB), [&[3], indicator].concat());
        assert_eq!(field_ids(&call.set(BOB, |bob| bob.receive_only = true), BOB), [&[2], indicator].concat());
        assert_eq!(field_ids(&call.speak(BOB), BOB), [&[2], indicator].concat());
    }
}

#[test]
fn private_talker_has_a_placeholder_for_an_early_client_and_on_a_bearer() {
    let mut call = TestCall::of(3);
    call.map(&north(1));
    call.set(ALICE, |alice| alice.privacy = true);
    call.set(BOB, early);
    call.set(CAROL, recent);

    call.request(ALICE).assert_sent(["alice: Granted", "north/0, bob: Taken anonymous", "carol: Taken"]);
}

#[test]
fn early_client_learns_of_a_cancellation_in_both_ways() {
    let mut call = TestCall::of(3);
    call.set(BOB, early);
    call.set(CAROL, recent);
    for member in [ALICE, BOB, CAROL] {
        call.request(member);
    }

    let cancelled = call.act(FloorAction::ClearQueue);

    assert_eq!(cancelled.to(BOB), ["Cancelled", "Deny 255"]);
    assert_eq!(cancelled.to(CAROL), ["Cancelled"]);
}

/// For the first Connect and its repeat, whether it has the invited user and the key message. Then the first Disconnect
/// and its repeat.
fn session_messages(edit: impl FnOnce(&mut LegConfig)) -> ([[bool; 2]; 2], [String; 2]) {
    let mut call = TestCall::quiet(2);
    call.establish_with(CAROL, edit);
    let later_fields = |told: &mut SessionCall| {
        told.invited_user = Some("sip:carol@example.org".into());
        told.key_message = Some(vec![1]);
    };
    let connects = [call.connect_with(CAROL, 0, false, later_fields), call.advance(secs(2))].map(|outcome| {
        let Message::Connect(connect) = call_control(outcome.bytes(CAROL)[0]) else { panic!("{outcome:?}") };
        [connect.invited_user.is_some(), connect.key_message.is_some()]
    });
    (connects, [call.disconnect(CAROL, Some(4)), call.advance(secs(2))].map(|outcome| outcome.to(CAROL).concat()))
}

#[test]
fn connect_and_disconnect_have_the_fields_that_the_client_can_read() {
    let (bare, whole) = ("Disconnect call0", "Disconnect call0 cause 4");
    let cases: [(fn(&mut Participant), _, _); 3] = [
        (recent, [[true; 2]; 2], [whole; 2]),
        (early, [[true, true], [false, true]], [whole, bare]),
        (|carol| carol.legacy = true, [[false; 2]; 2], [bare; 2]),
    ];
    for (release, connects, disconnects) in cases {
        let sent = session_messages(|carol| release(&mut carol.participant));
        assert_eq!(sent, (connects, disconnects.map(String::from)));
    }
}
