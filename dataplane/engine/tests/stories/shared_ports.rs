//! Legs on one port whose packets could be taken for each other.

use floorplane_engine::Signalling;

use crate::support::*;

fn bob_and_carol_may_be_behind_one_nat() -> TestCall {
    let mut call = TestCall::of(1);
    for member in [BOB, CAROL] {
        call.put(member, |leg| leg.transport.nat_ip = Some(nat(0).ip()));
    }
    call
}

#[test]
fn port_that_could_be_either_legs_is_not_learned() {
    let mut call = bob_and_carol_may_be_behind_one_nat();

    call.send_from(nat(6000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);

    call.request(BOB);
    call.speak(BOB).assert_sent(["alice, carol: RTP bob"]);
    call.leave(CAROL);
    call.advance(secs(3));
    call.send_from(nat(6000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:6000"]);
}

#[test]
fn quiet_leg_does_not_take_the_port_of_an_invited_one_behind_its_nat() {
    let mut call = bob_and_carol_may_be_behind_one_nat();
    call.leave(CAROL);
    call.advance(secs(3));
    call.send_from(nat(6000), Channel::Media, &[]);
    call.put(CAROL, |carol| {
        carol.transport.media = None;
        carol.transport.floor = None;
        carol.transport.nat_ip = Some(nat(0).ip());
    });
    call.advance(secs(31));

    call.send_from(nat(7000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);

    assert_eq!(call.send_from(nat(6000), Channel::Media, &[]).drops, []);
    assert_eq!(call.status(BOB).remote[0], Some(nat(6000)));
}

#[test]
fn private_address_that_two_legs_have_is_neithers() {
    let mut call = bob_and_carol_may_be_behind_one_nat();
    call.put(CAROL, |carol| {
        carol.transport.media = Some(BOB.address(Channel::Media));
        carol.transport.nat_ip = Some([203, 0, 113, 9].into());
    });
    call.advance(secs(3));

    call.send_bytes(BOB, Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);

    call.send_from(nat(6000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:6000"]);
    call.send_from(([203, 0, 113, 9], 6000).into(), Channel::Media, &[])
        .assert_events(["carol Learned Media 203.0.113.9:6000"]);
}

fn invite(call: &mut TestCall, member: Member) {
    call.put(member, |leg| (leg.transport.media, leg.transport.floor, leg.transport.nat_ip) = (None, None, None));
}

#[test]
fn port_is_not_learned_while_it_could_be_of_a_leg_that_has_not_answered() {
    let mut call = TestCall::of(1);
    invite(&mut call, CAROL);
    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));
    call.advance(secs(100));

    call.send_from(nat(6000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
    assert_eq!(call.send_bytes(BOB, Channel::Media, &[]).drops, []);

    call.put(CAROL, |carol| carol.transport.media = Some(CAROL.address(Channel::Media)));
    call.send_from(nat(6000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:6000"]);
}

#[test]
fn leg_that_rings_for_long_holds_up_a_port_for_4_s() {
    let mut call = TestCall::of(1);
    invite(&mut call, CAROL);
    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));

    // Only one of the two ports can be the leg's own.
    for port in [6000, 7000, 6000, 6000] {
        call.send_from(nat(port), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
        call.advance(secs(2));
    }

    call.send_from(nat(6000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:6000"]);
}

#[test]
fn no_port_of_a_refused_address_is_learned_until_its_leg_has_gone() {
    let mut call = TestCall::of(2);
    call.put(CAROL, |_| {});
    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));
    call.note_signalling(CAROL, Signalling::Refused(nat(0).ip()));

    for _ in 0..2 {
        call.send_from(nat(7000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
        call.advance(secs(60));
    }
    call.leave(CAROL);
    call.send_from(nat(7000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);

    call.advance(secs(3));
    call.send_from(nat(6000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:6000"]);
}

#[test]
fn last_packets_of_a_leg_that_has_left_are_not_the_next_ones() {
    let mut call = TestCall::of(1);
    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));
    call.send_from(nat(6000), Channel::Media, &[]);
    call.leave(BOB);
    call.put(CAROL, |carol| carol.transport.nat_ip = Some(nat(0).ip()));

    // Bob has not used his floor port before.
    call.send_from(nat(6002), Channel::Floor, &[]).assert_dropped(DropReason::UnknownSource);
    call.advance(secs(29));
    call.send_from(nat(6000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);

    call.send_from(nat(7000), Channel::Media, &[]).assert_events(["carol Learned Media 198.51.100.7:7000"]);
}

#[test]
fn last_packets_of_a_leg_that_has_moved_are_not_the_next_ones() {
    let mut call = TestCall::of(1);
    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));
    call.send_from(nat(6000), Channel::Media, &[]);
    call.put(BOB, |bob| bob.transport.nat_ip = Some([203, 0, 113, 9].into()));
    call.put(CAROL, |carol| carol.transport.nat_ip = Some(nat(0).ip()));

    call.advance(secs(29));
    call.send_from(nat(6000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
    call.advance(secs(1));
    call.send_from(nat(6000), Channel::Media, &[]).assert_events(["carol Learned Media 198.51.100.7:6000"]);
}

#[test]
fn leg_that_joins_again_is_heard_at_once() {
    let mut call = TestCall::of(1);
    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));
    call.send_from(nat(6000), Channel::Media, &[]);
    call.leave(BOB);

    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));

    call.send_from(nat(6000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:6000"]);
}
