//! A new engine continues from the old one's live state, and no member can tell the difference.

use floorplane_wire::mcpt::{Location, TrackInfo};

use crate::fixture::{busy_node, everyone_carries_on};
use crate::outcome::Outcome;
use crate::support::bearers::*;
use crate::support::sessions::*;
use crate::support::*;

fn alice_talks(members: u16) -> TestCall {
    let mut call = TestCall::quiet(members);
    call.request(ALICE);
    call
}

#[test]
fn talker_goes_on_and_so_do_the_sequence_numbers() {
    let mut call = TestCall::quiet(3);
    let taken = call.request(ALICE).message(BOB).sequence_number().unwrap();

    call.take_over();

    call.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
    call.release(ALICE).assert_sent(["alice, bob, carol: Idle"]).assert_field(BOB, Field::SequenceNumber(taken + 1));
}

#[test]
fn queue_keeps_its_order_and_each_requests_track_info_and_location() {
    let route = Field::TrackInfo(TrackInfo::parse(&[1, 4, b'f', b'i', b'r', b'e', 0, 0, 0, 7], false).unwrap());
    let place = Field::Location(Location::parse(&[6, 1, 2, 3, 4, 5, 6]).unwrap());
    let mut call = alice_talks(3);
    call.send(CAROL, MessageType::Request, &[route, place]);
    call.request(BOB);

    call.take_over();

    assert_eq!(call.queue(), ["carol", "bob"]);
    call.release(ALICE)
        .assert_sent(["carol: Granted", "alice, bob: Taken carol"])
        .assert_field(CAROL, route)
        .assert_field(BOB, place);
}

#[test]
fn queue_that_was_filled_under_a_mode_with_more_talkers_is_taken_whole() {
    let mut call =
        TestCall::with(9, |call| (call.mode, call.max_talkers, call.queue_depth) = (FloorMode::MultiTalker, 4, 1));
    for member in (0..9).map(Member) {
        call.set(member, |it| it.class = if member.0 < 5 { Class::Ordinary } else { Class::Preemptive });
        call.request(member);
    }
    call.configure(|call| call.mode = FloorMode::Single);

    call.take_over();

    assert_eq!(call.queue(), ["m5", "m6", "m7", "m8", "erin"]);
}

#[test]
fn t1_runs_from_the_last_packet_before() {
    let mut call = alice_talks(2);
    call.speak(ALICE);
    call.advance(secs(3));

    call.take_over();

    call.exactly_after(secs(1)).assert_events(["alice Released(Silence)", "Idle"]);
}

#[test]
fn t2_runs_from_the_first_packet_before() {
    let mut call = alice_talks(2);
    call.talk_for(ALICE, secs(28));

    call.take_over();

    call.exactly_after(secs(2)).assert_sent(["alice: Revoke 2"]);
}

#[test]
fn pending_revoke_keeps_its_cause_t8_and_t3() {
    let mut call = alice_talks(2);
    call.set(BOB, |bob| bob.class = Class::Preemptive);
    call.request(BOB);
    call.advance(millis(1500));

    call.take_over();

    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
    call.exactly_after(millis(500)).assert_sent(["alice: Revoke 4"]);
    call.exactly_after(secs(1)).assert_sent(["bob: Granted", "alice: Taken bob"]);
}

#[test]
fn t7_and_t4_run_on() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.release(ALICE);
    call.advance(millis(1500));

    call.take_over();

    call.exactly_after(millis(500)).assert_sent(["alice, bob: Idle"]);
    call.exactly_after(secs(28)).assert_silent().assert_events(["Inactive"]);
}

#[test]
fn timer_that_runs_out_between_the_engines_is_handled_at_once() {
    let mut call = alice_talks(2);
    let export = call.export();
    call.restart();
    call.advance(secs(5));

    call.take_over_from(&export).unwrap();

    call.advance(Duration::ZERO).assert_sent(["alice, bob: Idle"]);
}

#[test]
fn lifetimes_of_the_call_and_its_legs_run_on() {
    let mut call = TestCall::quiet(2);
    call.configure(|call| (call.timers.max_duration, call.idle_expiry) = (Some(secs(10)), Some(secs(12))));
    call.put(BOB, |bob| bob.expiry = Some(millis(11_500)));
    call.advance(secs(9));

    call.take_over();
    call.exactly_after(secs(1)).assert_events(["MaxDuration"]);
    call.take_over();
    call.exactly_after(millis(1500)).assert_events(["bob LegExpired"]);
    call.take_over();
    call.exactly_after(millis(500)).assert_events(["CallExpired"]);
    call.take_over();
    call.exactly_after(millis(500)).assert_events(["bob LegExpired"]);
}

#[test]
fn unpermitted_sender_is_revoked_on_time_and_reported_after_its_third_revoke() {
    let mut call = alice_talks(2);
    call.talk_for(BOB, millis(2500));

    call.take_over();

    call.exactly_after(millis(500)).assert_sent(["bob: Revoke 3"]).assert_events(["bob Misbehaving"]);
    call.request(BOB).assert_dropped(DropReason::Unexpected);
}

#[test]
fn last_talker_is_revoked_for_going_on_but_not_for_late_packets() {
    let mut call = alice_talks(2);
    call.release(ALICE);

    call.take_over();

    call.speak(ALICE).assert_dropped(DropReason::NoFloor);
    call.advance(secs(1));
    call.speak(ALICE).assert_sent(["alice: Revoke 3"]);
}

#[test]
fn ssrc_of_a_members_earlier_speech_is_announced_for_its_next_burst() {
    let mut call = alice_talks(2);
    call.speak(ALICE);
    call.release(ALICE);

    call.take_over();

    call.request(ALICE).assert_field(BOB, Field::Ssrc(ALICE.rtp_ssrc()));
}

#[test]
fn first_words_from_both_engines_are_played_to_the_one_who_answers() {
    let mut call = TestCall::with(0, |call| call.buffer = secs(1));
    call.ask_implicitly(ALICE);
    call.speak(ALICE);

    call.take_over();

    assert_eq!(call.speak(ALICE).drops, []);
    assert_eq!(call.join(BOB).bytes(BOB)[1..], [ALICE.rtp(1), ALICE.rtp(2)]);
}

#[test]
fn held_request_is_granted_when_a_second_member_joins() {
    let mut call = TestCall::quiet(0);
    call.ask_implicitly(ALICE);

    call.take_over();

    call.join(BOB).assert_sent(["alice: Granted", "bob: Taken alice"]);
}

#[test]
fn invited_legs_request_is_granted_when_it_has_an_address() {
    let mut call = TestCall::quiet(1);
    call.put_asking(BOB, |bob| bob.transport.media = None);

    call.take_over();

    call.put(BOB, |bob| bob.transport.media = Some(BOB.address(Channel::Media)))
        .assert_sent(["bob: Granted", "alice: Taken bob"]);
}

#[test]
fn stopped_media_flow_stays_stopped() {
    let mut call = alice_talks(3);
    call.send(BOB, MessageType::UnicastMediaFlowControl, &[Field::MediaFlow(false)]);

    call.take_over();

    call.speak(ALICE).assert_sent(["carol: RTP alice"]);
}

#[test]
fn leg_counts_on_from_where_it_was() {
    let mut call = alice_talks(2);
    for sequence in [1, 4] {
        call.send_bytes(ALICE, Channel::Media, &ALICE.rtp(sequence));
    }
    call.ask_position(ALICE).assert_dropped(DropReason::Unexpected);
    let before = [ALICE, BOB].map(|member| format!("{:?}", call.status(member)));

    call.take_over();

    assert_eq!([ALICE, BOB].map(|member| format!("{:?}", call.status(member))), before);
    call.send_bytes(ALICE, Channel::Media, &ALICE.rtp(2));
    let alice = call.status(ALICE);
    let bob = call.status(BOB);
    assert_eq!((alice.received[0].packets, alice.lost, alice.dropped, bob.sent[0].packets), (3, 1, 1, 3));
    assert_eq!(Vec::from_iter(alice.drops.by_reason()), [("unexpected", 1)]);
}

#[test]
fn talker_that_is_over_its_rate_gets_no_new_allowance() {
    let mut call = alice_talks(2);
    (0..MAX_TALKER_PPS).for_each(|_| _ = call.speak(ALICE));

    call.take_over();

    call.speak(ALICE).assert_dropped(DropReason::RateLimit);
}

#[test]
fn learned_port_is_kept_with_the_time_that_it_has_been_silent() {
    let mut call = TestCall::quiet(1);
    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));
    call.send_from(nat(6002), Channel::Floor, &[]);
    call.advance(secs(29));

    call.take_over();

    call.request(ALICE).assert_sent(["alice: Granted", "198.51.100.7:6002: Taken alice"]);
    call.send_from(nat(7002), Channel::Floor, &[]).assert_dropped(DropReason::UnknownSource);
    call.advance(secs(1));
    call.send_from(nat(7002), Channel::Floor, &[]).assert_events(["bob Learned Floor 198.51.100.7:7002"]);
}

#[test]
fn connecting_session_keeps_t55_and_c55() {
    let mut call = TestCall::quiet(2);
    call.establish(CAROL);
    call.connect(CAROL, 0);
    call.advance(secs(3));

    call.take_over();

    call.exactly_after(secs(1)).assert_sent(["carol: Connect call0"]);
    call.exactly_after(secs(2)).assert_silent().assert_events(["carol Unanswered on carol's"]);
}

#[test]
fn releasing_session_keeps_its_cause_t56_and_c56() {
    let mut call = TestCall::quiet(2);
    call.establish(CAROL);
    call.connect(CAROL, 0);
    call.disconnect(CAROL, Some(5));
    call.advance(secs(3));

    call.take_over();

    call.exactly_after(secs(1)).assert_sent(["carol: Disconnect call0 cause 5"]);
    call.advance(secs(60)).assert_silent();
    assert_eq!(call.session(CAROL), Some(SessionStatus::Idle));
}

#[test]
fn mapping_keeps_its_subchannel_its_listeners_and_t16() {
    let (mut call, north) = (TestCall::quiet(3), north(2));
    call.map_with(&north, |mapping| mapping.subchannel = Some(1));
    call.map(&north);
    call.listen(BOB, &north);
    call.request(ALICE);
    call.advance(millis(200));

    call.take_over();

    call.speak(ALICE).assert_sent(["north/1, carol: RTP alice"]);
    call.exactly_after(millis(300)).assert_sent(["north/control: Map call0 to north/1"]).assert_events([]);
}

#[test]
fn t15_and_t17_run_on_and_the_subchannel_is_held_until_the_last_unmap() {
    let (mut call, north) = (alice_talks(2), north(1));
    call.open(1, 2..4, Urgency::Normal);
    call.map_with(&north, on_demand);
    call.speak(ALICE);
    call.release(ALICE);
    call.map_call(1, &north, |_| {}).assert_events(["BearerFull on north"]);
    call.advance(secs(29));

    call.take_over();
    call.exactly_after(secs(1)).assert_sent(["north/0: Unmap call0"]).assert_events(["Unmapped 0 on north"]);
    call.take_over();

    let unmap = "north/0: Unmap call0";
    call.advance(millis(700)).assert_sent([unmap, unmap, unmap, "north/control: Map call1 to north/0"]);
}

#[test]
fn mapping_that_is_being_removed_is_left_behind() {
    let (mut call, north) = (alice_talks(2), north(1));
    call.map(&north);
    call.listen(BOB, &north);
    call.unmap(&north);

    call.take_over();

    assert_eq!(call.mapping(0, &north), None);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
}

#[test]
fn export_that_lacks_a_leg_or_a_mapping_or_names_a_stranger_is_refused() {
    type Change = fn(&mut TestCall) -> Outcome;
    let changes: [(Change, &str); 3] = [
        (|call| call.join(CAROL), "a call or a leg is missing"),
        (|call| call.map(&north(1)), "a mapping does not fit its bearer"),
        (|call| call.leave(ALICE), "a talker or a request is of no member"),
    ];
    for (change, cause) in changes {
        let mut call = alice_talks(2);
        let export = call.export();
        change(&mut call);

        assert_eq!(call.take_over_from(&export).unwrap_err().to_string(), cause);
    }
}

#[test]
fn busy_node_sends_and_reports_the_same_as_one_that_was_not_taken_over() {
    let (mut taken_over, mut undisturbed) = (busy_node(), busy_node());

    taken_over.take_over();

    // Only the order in which different members and calls are served may differ.
    let [ours, theirs] = [&mut taken_over, &mut undisturbed].map(|node| {
        let mut outcome = everyone_carries_on(node);
        outcome.sent.sort_by_key(|sent| sent.to.clone());
        outcome.events.sort_by_key(|event| (event.call.clone(), event.leg.clone()));
        let sent = outcome.sent.iter().map(|sent| format!("{sent:?}"));
        sent.chain(outcome.events.iter().map(|event| format!("{event:?}"))).collect::<Vec<_>>()
    });
    assert_eq!(ours.iter().zip(&theirs).find(|(ours, theirs)| ours != theirs), None);
    assert_eq!(ours.len(), theirs.len());
    assert_eq!(taken_over.export(), undisturbed.export());
}
