//! Calls that stay in the restoring state on a standby, and resume on demand once it serves.

use floorplane_engine::{LegConfig, Ptt};

use crate::support::*;

fn serving(mut call: TestCall) -> TestCall {
    call.stand_by(700);
    call.serve(7000).assert_silent().assert_events([]);
    call
}

#[test]
fn restoring_call_takes_no_packet_before_the_engine_serves() {
    let mut call = TestCall::of(2);
    call.stand_by(0);

    call.speak(ALICE).assert_dropped(DropReason::Unexpected).assert_events([]);
    call.join(CAROL).assert_silent();
}

#[test]
fn burst_goes_on_from_its_next_packet_whatever_signs_of_life_came_first() {
    let mut call = serving(TestCall::of(3));
    call.send_bytes(BOB, Channel::Floor, &[]).assert_silent();

    let outcome = call.speak(ALICE);

    outcome.assert_sent(["alice: Granted", "bob, carol: Taken alice", "bob, carol: RTP alice"]);
    outcome.assert_field(BOB, Field::SequenceNumber(7701));
    assert_eq!(call.talkers(), ["alice"]);
}

#[test]
fn speech_wins_no_floor_for_a_console_or_for_one_who_may_not_talk() {
    let edits: [fn(&mut LegConfig); 2] = [|leg| leg.transport.floor = None, |leg| leg.participant.receive_only = true];
    for edit in edits {
        let mut call = TestCall::of(3);
        call.put(ALICE, edit);
        let mut call = serving(call);

        call.speak(ALICE).assert_field(BOB, Field::SequenceNumber(7701));

        assert!(call.talkers().is_empty());
    }
}

fn serving_with_phone() -> TestCall {
    let mut call = TestCall::of(3);
    call.put(CAROL, |carol| {
        carol.transport.floor = None;
        carol.participant.ptt = Ptt::Dtmf;
    });
    serving(call)
}

#[test]
fn burst_goes_on_although_a_phone_is_heard_first() {
    let mut call = serving_with_phone();
    call.talk_for(CAROL, millis(160)).assert_silent();

    call.speak(ALICE);

    assert_eq!(call.talkers(), ["alice"]);
}

#[test]
fn phone_resumes_a_call_in_which_nobody_talks() {
    let mut call = serving_with_phone();

    call.talk_for(CAROL, millis(240)).assert_field(BOB, Field::SequenceNumber(7701));
}

#[test]
fn request_or_join_resumes_the_call_and_is_carried_out() {
    let mut call = serving(TestCall::of(2));
    call.request(BOB);
    assert_eq!(call.talkers(), ["bob"]);

    let mut call = serving(TestCall::of(2));
    call.ask_implicitly(CAROL);
    assert_eq!(call.talkers(), ["carol"]);
}

#[test]
fn numbers_of_a_resumed_call_skip_ahead_with_the_offset() {
    let mut call = serving(TestCall::of(2));
    call.speak(ALICE);

    call.serve(9000).assert_silent();

    call.release(ALICE).assert_field(BOB, Field::SequenceNumber(9702));
}

#[test]
fn leg_does_not_expire_for_the_time_that_its_node_stood_by() {
    let mut call = TestCall::of(2);
    call.put(ALICE, |leg| leg.expiry = Some(secs(10)));
    call.stand_by(0);
    call.idle_for(secs(3600));
    call.serve(0);

    call.advance(secs(9)).assert_events([]);
    call.advance(secs(1)).assert_events(["alice LegExpired"]);
}
