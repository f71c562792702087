//! Edge cases that the simulator found first, each reduced to a few steps.
//!
//! Two more are `late_packet_from_before_a_move_does_not_lock_the_new_port_out` in `nat.rs`, and
//! `legacy_listener_is_told_who_goes_on_when_one_of_two_talkers_stops` in `legs.rs`.

use crate::support::*;

fn multi_talker_group() -> TestCall {
    TestCall::with(3, |call| call.mode = FloorMode::MultiTalker)
}

#[test]
fn talker_whose_t1_runs_out_beside_another_is_told_that_its_burst_is_over() {
    let mut call = multi_talker_group();
    call.request(ALICE);
    call.advance(secs(1));
    call.request(BOB);

    assert_eq!(call.advance(secs(3)).to(ALICE), ["Taken bob"]);
}

#[test]
fn sender_without_the_floor_who_moves_starts_afresh() {
    let mut call = TestCall::of(3);
    call.request(ALICE);
    call.speak(BOB).assert_sent(["bob: Revoke 3"]);
    call.put(BOB, |bob| bob.transport.block = 1).assert_sent(["bob: Taken alice"]);

    assert_eq!(call.release(ALICE).to(BOB), ["Idle"]);
}

#[test]
fn sender_without_the_floor_who_is_granted_learns_whom_it_talks_beside() {
    let mut call = multi_talker_group();
    call.request(ALICE);
    call.speak(BOB);
    call.request(CAROL);
    call.release(ALICE);

    assert_eq!(call.ask_implicitly(BOB).to(BOB), ["Taken carol", "Granted"]);
}

#[test]
fn talker_who_moves_is_told_again_whom_it_talks_beside() {
    let mut call = multi_talker_group();
    call.request(ALICE);
    call.request(BOB);

    call.put(BOB, |bob| bob.transport.block = 1).assert_sent(["bob: Taken alice", "bob: Granted"]);
}

#[test]
fn revoked_talker_who_is_alone_and_upgrades_is_told_that_the_floor_is_idle() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.leave(BOB);
    call.act(FloorAction::Revoke(ALICE.id()));

    call.ask_implicitly(ALICE).assert_sent(["alice: Idle"]);
    assert_eq!(call.join(BOB).to(ALICE), ["Granted"]);
}

#[test]
fn queued_request_of_the_party_who_becomes_the_ambient_talker_is_served_as_it_was_made() {
    let mut call = TestCall::of(2);
    call.set(BOB, |bob| bob.priority = 9);
    call.request(ALICE);
    call.request_at(BOB, 2);

    call.configure(|call| (call.kind, call.talker) = (CallKind::Ambient, Some(BOB.name().into()))).assert_events([
        "alice Revoked 3",
        "alice Released(Revoked)",
        "bob Granted at 2",
    ]);
}

#[test]
fn speech_kept_without_floor_control_is_not_played_on_an_idle_floor() {
    let mut call = TestCall::with(1, |call| (call.mode, call.buffer) = (FloorMode::None, secs(1)));
    call.speak(ALICE);
    call.configure(|call| call.mode = FloorMode::Single);

    call.join(BOB).assert_sent(["bob: Idle"]);
}

#[test]
fn late_packet_does_not_lock_out_a_client_that_was_briefly_not_behind_nat() {
    for is_taken_over in [false, true] {
        let mut call = TestCall::quiet(1);
        call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));
        call.send_from(nat(6002), Channel::Floor, &[]);
        call.put(BOB, |bob| bob.transport.nat_ip = None);
        if is_taken_over {
            call.take_over();
        }
        call.send_from(nat(6002), Channel::Floor, &[]).assert_dropped(DropReason::UnknownSource);
        call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));
        call.send_from(nat(6002), Channel::Floor, &[]);

        call.send_from(nat(7002), Channel::Floor, &[]).assert_events(["bob Learned Floor 198.51.100.7:7002"]);
    }
}
