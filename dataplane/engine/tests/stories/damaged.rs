//! A damaged export must either be refused or give an engine that works. It must never cause a panic.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::fixture::{busy_node, everyone_carries_on};
use crate::support::*;

/// MessagePack's nil, false, true, and the least and the greatest numbers of each width.
const VALUES: &[&[u8]] = &[
    &[0xc0],
    &[0xc2],
    &[0xc3],
    &[0],
    &[1],
    &[0xcc, 0xff],
    &[0xcd, 0xff, 0xff],
    &[0xce, 0xff, 0xff, 0xff, 0xff],
    &[0xcf, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff],
];

/// Finds the nils, booleans and numbers in an export. Changing one of those often leaves the export well-formed.
fn scalars(export: &[u8]) -> Vec<std::ops::Range<usize>> {
    let (mut found, mut at) = (Vec::new(), 0);
    while let Some(&marker) = export.get(at) {
        let (is_scalar, more) = match marker {
            0..=0x7f | 0xc0..=0xc3 => (true, 0),
            0xcc..=0xcf => (true, 1 << (marker - 0xcc)),
            0xa0..=0xbf => (false, usize::from(marker - 0xa0)),
            0xdc => (false, 2),
            _ => (false, 0),
        };
        if is_scalar {
            found.push(at..at + 1 + more);
        }
        at += 1 + more;
    }
    found
}

/// Checks that the export is refused, or that the first call can serve new members whatever state it was given.
fn assert_is_refused_or_runs(mut node: TestCall, export: &[u8]) {
    if node.take_over_from(export).is_ok() {
        everyone_carries_on(&mut node);
        (1..=8).for_each(|member| _ = node.leave(Member(member)));
        node.join(ALICE);
        node.join(BOB);
        node.request(ALICE).assert_sent(["alice: Granted", "bob: Taken alice"]);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn truncated_export_is_refused(end: Index) {
        let mut node = busy_node();
        let export = node.export();

        prop_assert!(node.take_over_from(&export[..end.index(export.len())]).is_err());
    }

    #[test]
    fn export_with_damaged_bytes_is_refused_or_runs(damage in prop::collection::vec(any::<(Index, u8)>(), 1..3)) {
        let node = busy_node();
        let mut export = node.export();
        for (at, byte) in damage {
            *at.get_mut(&mut export) = byte;
        }

        assert_is_refused_or_runs(node, &export);
    }

    #[test]
    fn export_with_extreme_values_is_refused_or_runs(
        damage in prop::collection::vec((any::<Index>(), select(VALUES)), 1..3),
    ) {
        let node = busy_node();
        let mut export = node.export();
        for (at, value) in damage {
            export.splice(at.get(&scalars(&export)).clone(), value.iter().copied());
        }

        assert_is_refused_or_runs(node, &export);
    }
}

#[test]
fn no_value_overflows_a_count_or_leaves_a_revoked_talker_with_a_timer_that_never_stops() {
    let revoked_after_loss = || {
        let mut call = TestCall::quiet(2);
        call.request(ALICE);
        call.send_bytes(ALICE, Channel::Media, &ALICE.rtp(1));
        call.send_bytes(ALICE, Channel::Media, &ALICE.rtp(4));
        call.act(FloorAction::Revoke(ALICE.id()));
        call
    };
    let export = revoked_after_loss().export();
    for (at, value) in scalars(&export).iter().flat_map(|at| VALUES.iter().map(move |value| (at, value))) {
        let mut call = revoked_after_loss();
        let damaged = [&export[..at.start], value, &export[at.end..]].concat();
        if call.take_over_from(&damaged).is_ok() {
            call.send_bytes(ALICE, Channel::Media, &ALICE.rtp(2));
            call.speak(BOB);
            call.advance(secs(5));
            call.release(ALICE);

            assert!(call.talkers().iter().all(|talker| talker != "alice"), "with {value:x?} at {at:?}");
        }
    }
}
