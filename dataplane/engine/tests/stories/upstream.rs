//! The non-controlling function (§6.5). The story plays the part of its upstream.

use floorplane_wire::mcpt::{QueueInfo, RejectCause, Source};

use crate::outcome::Outcome;
use crate::support::trees::{track, tracked};
use crate::support::*;

const UPSTREAM: Member = ERIN;
/// A sixth of the time after which an upstream is silent.
const TRY: Duration = millis(250);

fn following() -> TestCall {
    let mut call = TestCall::quiet(3);
    call.set(UPSTREAM, |server| server.upstream = true).assert_silent();
    call
}

fn answer(call: &mut TestCall, to: Member, message_type: MessageType, fields: &[Field<'_>]) -> Outcome {
    call.send(UPSTREAM, message_type, &[fields, &[tracked(&track(true, "member", &[to.id().0]))]].concat())
}

fn grant(call: &mut TestCall, to: Member) -> Outcome {
    answer(call, to, MessageType::Granted, &[Field::Duration(20), Field::Ssrc(to.rtp_ssrc())])
}

fn queue(call: &mut TestCall, to: Member, position: u8) -> Outcome {
    answer(call, to, MessageType::QueuePositionInfo, &[Field::QueueInfo(QueueInfo { position, priority: 0 })])
}

fn cause(cause: u16) -> Field<'static> {
    Field::RejectCause(RejectCause { cause, phrase: &[] })
}

fn taken(call: &mut TestCall, number: u16) -> Outcome {
    let fields = [Field::GrantedParty("sip:far@away"), Field::SequenceNumber(number), Field::Ssrc(Ssrc(7))];
    call.send(UPSTREAM, MessageType::Taken, &fields)
}

fn idle(call: &mut TestCall, number: u16) -> Outcome {
    call.send(UPSTREAM, MessageType::Idle, &[Field::SequenceNumber(number)])
}

#[test]
fn request_goes_up_with_track_info_and_its_grant_comes_down_without() {
    let mut call = following();
    call.set(BOB, |bob| (bob.priority, bob.class) = (5, Class::Emergency));

    let outcome = call.request_at(BOB, 9);
    let user = Field::UserId("sip:bob@example.org");
    let track = track(true, "emergency", &[BOB.id().0]);
    assert_eq!(outcome.fields(UPSTREAM), [Field::Priority(5), user, tracked(&track), Field::Ssrc(BOB.rtp_ssrc())]);
    outcome.assert_sent(["erin: Request bob"]).assert_events([]);

    let outcome = grant(&mut call, BOB);
    outcome.assert_sent(["bob: Granted", "alice, carol: Taken bob"]).assert_events(["bob Granted at 5"]);
    outcome.assert_field(BOB, Field::Duration(20)).assert_field(ALICE, Field::Ssrc(BOB.rtp_ssrc()));
    assert!(outcome.message(BOB).track_info().is_none());
    call.speak(BOB).assert_sent(["alice, carol, erin: RTP bob"]);

    call.release(BOB).assert_sent(["erin: Release"]);
    idle(&mut call, 1).assert_sent(["bob, alice, carol: Idle"]);
}

#[test]
fn late_denial_of_a_downstream_claim_does_not_deny_the_request_that_has_replaced_it() {
    let mut call = following();
    call.set(DAVE, |server| server.downstream = true);
    let user = Field::UserId("sip:ann@away");
    let claim = [Field::GrantedParty("sip:ann@away"), user];
    for _ in 0..2 {
        call.send(DAVE, MessageType::Request, &[&claim[..], &[tracked(&track(false, "member", &[7]))]].concat());
    }
    let route = [7, DAVE.id().0];
    let deny = |call: &mut TestCall| {
        call.send(UPSTREAM, MessageType::Deny, &[cause(1), tracked(&track(false, "member", &route))])
    };
    deny(&mut call).assert_sent(["dave: Deny 1"]);

    call.send(DAVE, MessageType::Request, &[user, tracked(&track(true, "member", &[7]))]);
    deny(&mut call).assert_silent();
    let position = Field::QueueInfo(QueueInfo { position: 1, priority: 0 });
    call.send(UPSTREAM, MessageType::QueuePositionInfo, &[position, tracked(&track(true, "member", &route))])
        .assert_sent(["dave: Position 1"]);
}

#[test]
fn privacy_is_kept_from_the_upstream() {
    let mut call = following();
    call.set(ALICE, |alice| (alice.privacy, alice.alias) = (true, Some("sip:chief".into())));

    assert_eq!(call.request(ALICE).fields(UPSTREAM).iter().map(Field::id).collect::<Vec<_>>(), [0, 11, 14]);
}

#[test]
fn announcements_are_made_once_with_our_own_numbers() {
    let mut call = following();
    let own = call.release(ALICE).message(ALICE).sequence_number().unwrap();

    let outcome = taken(&mut call, 5000);
    outcome.assert_sent(["alice, bob, carol: Taken far"]).assert_field(ALICE, Field::SequenceNumber(own + 1));
    taken(&mut call, 5001).assert_silent();
    idle(&mut call, 4999).assert_silent();
    call.join(DAVE).assert_sent(["dave: Taken far"]);
    assert_eq!(call.talkers(), ["erin"]);

    let outcome = call.send_for_ack(UPSTREAM, MessageType::Idle, &[Field::SequenceNumber(5002)]);
    outcome.assert_sent(["erin: Ack Idle", "alice, bob, carol, dave: Idle"]);
    outcome.assert_field(UPSTREAM, Field::Source(Source::NON_CONTROLLING_FUNCTION));
    assert!(!outcome.message(ALICE).asks_ack());
}

#[test]
fn deny_position_and_revoke_reach_only_their_member() {
    let mut call = following();
    for member in [ALICE, BOB, CAROL] {
        call.request(member);
    }
    grant(&mut call, ALICE);

    queue(&mut call, BOB, 4).assert_sent(["bob: Position 4"]).assert_events(["bob Queued 4"]);
    answer(&mut call, CAROL, MessageType::Deny, &[cause(7)]).assert_sent(["carol: Deny 7"]);
    answer(&mut call, ALICE, MessageType::Revoke, &[cause(4)]).assert_sent(["alice: Revoke 4"]);
    call.speak(ALICE).assert_sent(["bob, carol, erin: RTP alice"]);
    assert_eq!(call.queue(), ["bob"]);
}

#[test]
fn media_without_the_floor_is_stopped_here() {
    let mut call = following();
    taken(&mut call, 1);

    call.speak(ALICE).assert_sent(["alice: Revoke 3"]);
    call.set(BOB, |bob| bob.receive_only = true);
    call.request(BOB).assert_sent(["bob: Deny 5"]);
}

#[test]
fn request_and_release_are_repeated_until_they_are_answered() {
    let mut call = following();
    call.request(ALICE);

    call.exactly_after(TRY).assert_sent(["erin: Request alice"]);
    grant(&mut call, ALICE);
    call.leave(ALICE).assert_sent(["erin: Release"]);
    call.exactly_after(TRY).assert_sent(["erin: Release"]);
    answer(&mut call, ALICE, MessageType::Ack, &[Field::Source(Source(2)), Field::MessageType(MessageType::Release)]);
    idle(&mut call, 1);
    call.advance(secs(5)).assert_silent();
}

#[test]
fn speech_whose_floor_taken_was_lost_is_heard_and_asked_about() {
    let mut call = following();

    call.speak(UPSTREAM).assert_sent(["alice, bob, carol: RTP erin"]);
    let probe = track(false, "server", &[UPSTREAM.id().0]);
    call.advance(TRY).assert_sent(["erin: Release"]).assert_field(UPSTREAM, tracked(&probe));
}

#[test]
fn grant_for_one_who_has_not_asked_is_given_back() {
    grant(&mut following(), ALICE).assert_sent(["erin: Release"]).assert_events([]);
}

#[test]
fn queued_request_follows_its_position_and_ends_when_it_is_gone() {
    let mut call = following();
    taken(&mut call, 1);
    call.request(BOB);
    queue(&mut call, BOB, 2);

    call.exactly_after(6 * TRY).assert_sent(["erin: Release", "erin: QueuePositionRequest"]);
    queue(&mut call, BOB, 2).assert_silent();
    queue(&mut call, BOB, 1).assert_sent(["bob: Position 1"]);
    queue(&mut call, BOB, QueueInfo::NOT_QUEUED).assert_sent(["bob: Cancelled"]);
}

#[test]
fn queue_that_the_upstream_has_lost_is_asked_for_again() {
    let mut call = following();
    taken(&mut call, 1);
    call.request(BOB);
    queue(&mut call, BOB, 1);

    idle(&mut call, 2).assert_sent(["erin: Request bob", "alice, carol: Idle"]);
}

#[test]
fn filter_lets_only_a_higher_rank_follow_an_unanswered_request() {
    let mut call = following();
    call.configure(|call| call.filter = true);
    call.set(CAROL, |carol| carol.priority = 1);
    call.request(ALICE);

    call.request(BOB).assert_sent(["bob: Deny 1"]);
    call.request(ALICE).assert_sent(["erin: Request alice"]);
    call.request_at(CAROL, 1).assert_sent(["erin: Request carol"]);
    grant(&mut call, ALICE);
    queue(&mut call, CAROL, 1);
    call.request(BOB).assert_sent(["erin: Request bob"]);
}

#[test]
fn request_that_has_come_through_too_many_servers_is_denied() {
    let mut call = following();
    call.set(DAVE, |server| server.downstream = true);
    let mut ask = |servers: u32| {
        let track = track(true, "member", &(0..servers).collect::<Vec<_>>());
        call.send(DAVE, MessageType::Request, &[tracked(&track)])
    };

    ask(20).assert_sent(["erin: Request"]);
    ask(21).assert_sent(["dave: Deny 255"]);
}

#[test]
fn call_decides_by_itself_when_a_request_has_no_answer() {
    let mut call = following();
    taken(&mut call, 1);
    call.request(ALICE);
    call.request(BOB);

    call.advance(6 * TRY - millis(1)).assert_events([]);
    let outcome = call.advance(millis(1));

    outcome.assert_sent(["alice: Granted", "bob, carol: Taken alice", "bob: Position 1"]);
    outcome.assert_events(["erin Silent", "erin Released(Left)", "alice Granted at 0", "bob Queued 1"]);
    assert_eq!(call.speak(ALICE).to(BOB), ["RTP alice"]);
}

#[test]
fn silence_is_noticed_on_an_idle_floor() {
    let mut call = following();

    call.exactly_after(secs(6)).assert_sent(["erin: Release"]);
    call.advance(6 * TRY).assert_events(["erin Silent"]);
    call.request(ALICE).assert_sent(["alice: Granted", "bob, carol: Taken alice"]);
}

#[test]
fn upstream_that_is_heard_but_does_not_hear_is_silent() {
    let mut call = following();
    call.request(BOB);
    answer(&mut call, BOB, MessageType::Deny, &[cause(1)]);
    taken(&mut call, 1);
    call.request(ALICE);

    assert_eq!(call.talk_for(UPSTREAM, 6 * TRY).to(ALICE), ["Taken far", "Granted"]);
    call.speak(UPSTREAM).assert_dropped(DropReason::NoFloor);
}

#[test]
fn restart_asks_the_upstream_for_the_state_of_the_floor() {
    let mut call = following();
    call.restart();

    call.resume_call(0).assert_sent(["alice, bob, carol: Idle"]);
    call.exactly_after(TRY).assert_sent(["erin: Release"]);
    call.request(ALICE).assert_sent(["erin: Request alice"]);
}

#[test]
fn burst_goes_on_through_a_failover_unless_the_upstream_denies_it() {
    let failed_over = || {
        let mut call = following();
        call.stand_by(0);
        call.serve(0);
        let outcome = call.speak(ALICE);
        assert_eq!(outcome.to(ALICE), ["Granted"]);
        assert_eq!(outcome.to(BOB), ["Taken alice", "RTP alice"]);
        assert_eq!(outcome.to(UPSTREAM), ["Request alice alice", "RTP alice"]);
        call
    };

    let mut call = failed_over();
    grant(&mut call, ALICE).assert_silent();
    call.speak(ALICE).assert_sent(["bob, carol, erin: RTP alice"]);

    let mut call = failed_over();
    answer(&mut call, ALICE, MessageType::Deny, &[cause(5)]).assert_sent(["alice: Revoke 4", "erin: Release"]);
}

#[test]
fn claim_that_is_denied_twice_leaves_its_talker_queued() {
    let mut call = TestCall::quiet(3);
    call.request(ALICE);
    let claim = call.set(UPSTREAM, |server| server.upstream = true);
    claim.assert_field(UPSTREAM, Field::GrantedParty("sip:alice@example.org"));
    let denial = [cause(1), Field::TrackInfo(claim.message(UPSTREAM).track_info().unwrap())];

    let outcome = call.send(UPSTREAM, MessageType::Deny, &denial);
    outcome.assert_sent(["alice: Revoke 4", "erin: Release", "erin: Request alice"]);
    call.send(UPSTREAM, MessageType::Deny, &denial).assert_silent();
    queue(&mut call, ALICE, 1).assert_sent(["alice: Position 1"]);
}

#[test]
fn take_over_keeps_forwarded_requests_and_upstream_talkers() {
    let mut call = following();
    taken(&mut call, 1);
    call.request(BOB);
    queue(&mut call, BOB, 1);

    call.take_over();

    call.join(DAVE).assert_sent(["dave: Taken far"]);
    grant(&mut call, BOB).assert_sent(["bob: Granted", "alice, carol, dave: Taken bob"]);
}

#[test]
fn without_floor_control_only_media_passes() {
    let mut call = following();
    call.configure(|call| call.mode = FloorMode::None);

    call.speak(ALICE).assert_sent(["bob, carol, erin: RTP alice"]);
    call.speak(UPSTREAM).assert_sent(["alice, bob, carol: RTP erin"]);
    call.advance(secs(60)).assert_silent().assert_events([]);
    call.configure(|call| call.mode = FloorMode::Single);
    call.request(ALICE).assert_sent(["erin: Request alice"]);
}

/// Call control makes sure of this, so the story must too.
fn has_one_upstream_at_most(call: &mut TestCall) -> bool {
    let mut count = 0;
    for member in call.members() {
        call.set(member, |it| count += usize::from(it.upstream));
    }
    count <= 1
}

/// Servers send arbitrary messages, often with references that are in use, while the call keeps changing and being
/// taken over.
#[test]
fn babbling_servers_leave_the_call_usable() {
    without_rate_limits();
    let mut seed = 1_u64;
    let mut roll = |sides: u64| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (seed >> 33) % sides
    };
    let (mut call, mut grants, mut take_overs) = (following(), 0, 0);
    for step in 0..20_000 {
        let member = Member(roll(5) as u16);
        let references = [roll(3) as u32, roll(5) as u32];
        let track =
            track(roll(4) > 0, ["member", "emergency", "server"][roll(3) as usize], &references[roll(2) as usize..]);
        let fields = [
            Field::SequenceNumber(step),
            cause(4),
            Field::QueueInfo(QueueInfo { position: [1, 254][roll(2) as usize], priority: 0 }),
            Field::Source(Source(2)),
            Field::MessageType(MessageType::Release),
            Field::Ssrc(Ssrc(roll(12) as u32)),
            indicator([0x8400, 0x8480, 0x8600][roll(3) as usize]),
            tracked(&track),
        ];
        let modes = [FloorMode::Single, FloorMode::Dual, FloorMode::MultiTalker, FloorMode::CutIn, FloorMode::None];
        let outcome = match roll(100) {
            0 => call.leave(member),
            1..=3 => call.set(member, |it| (it.upstream, it.downstream) = (member == UPSTREAM, member == DAVE)),
            4 => call.set(member, |it| (it.upstream, it.receive_only) = (roll(4) == 0, roll(4) == 0)),
            5 => call.configure(|call| (call.mode, call.filter) = (modes[roll(5) as usize], roll(4) == 0)),
            6..=9 => call.advance(millis(roll(2000))),
            10..=19 => call.speak(member),
            20..=39 => call.send(member, MessageType::Request, &fields[..7 + roll(2) as usize]),
            _ => {
                let message_type = MessageType::from_number(roll(16) as u8).unwrap_or(MessageType::Granted);
                let from = if roll(2) == 0 { UPSTREAM } else { member };
                call.send(from, message_type, &fields[..7 + roll(5).min(1) as usize])
            }
        };
        if step % 16 == 0 && has_one_upstream_at_most(&mut call) {
            call.take_over();
            take_overs += 1;
        }
        grants += outcome.sent.iter().filter(|sent| sent.describe().starts_with("Granted")).count();
    }
    assert!(grants > 500 && take_overs > 200, "{grants}, {take_overs}");

    for member in (0..5).map(Member) {
        call.set(member, |it| (it.upstream, it.downstream, it.receive_only) = (false, false, false));
    }
    call.configure(|call| call.mode = FloorMode::Single);
    call.advance(secs(600));
    call.request(ALICE);
    assert_eq!((call.talkers(), call.queue().len()), (vec!["alice".into()], 0));
}
