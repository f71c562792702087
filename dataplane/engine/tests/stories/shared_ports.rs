//! Legs on one port whose packets could be taken for each other.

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
    call.send_from(nat(6000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:6000"]);
}

#[test]
fn quiet_leg_does_not_take_the_port_of_an_invited_one_behind_its_nat() {
    let mut call = bob_and_carol_may_be_behind_one_nat();
    call.leave(CAROL);
    call.send_from(nat(6000), Channel::Media, &[]);
    call.put(CAROL, |carol| {
        (carol.transport.media, carol.transport.floor, carol.transport.nat_ip) = (None, None, Some(nat(0).ip()));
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

    call.send_bytes(BOB, Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);

    call.send_from(nat(6000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:6000"]);
    call.send_from(([203, 0, 113, 9], 6000).into(), Channel::Media, &[])
        .assert_events(["carol Learned Media 203.0.113.9:6000"]);
}
