//! Tests repacking against a simple packer that works on a list of bits.

use floorplane_wire::amr_wb::{Packing, repack};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const BITS: [usize; 16] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40, 0, 0, 0, 0, 0, 0];
const PACKINGS: [Packing; 2] = [Packing::BandwidthEfficient, Packing::OctetAligned];

/// A frame's type, its quality bit, and more speech bits than any type needs.
type Frame = (u8, bool, Vec<bool>);

fn pack(packing: Packing, request: u8, frames: &[Frame]) -> Vec<u8> {
    let nibble = |value: u8| (0..4).rev().map(move |bit| value >> bit & 1 == 1);
    let entries = frames.iter().enumerate().map(|(at, &(frame_type, good, _))| {
        [at + 1 < frames.len()].into_iter().chain(nibble(frame_type)).chain([good]).collect()
    });
    let speech = frames.iter().map(|(frame_type, _, bits)| bits[..BITS[usize::from(*frame_type)]].to_vec());
    let mut bits = Vec::new();
    for part in [nibble(request).collect::<Vec<_>>()].into_iter().chain(entries).chain(speech) {
        bits.extend(part);
        if packing == Packing::OctetAligned {
            bits.resize(bits.len().next_multiple_of(8), false);
        }
    }
    bits.chunks(8).map(|octet| (0..).zip(octet).map(|(at, &bit)| u8::from(bit) << (7 - at)).sum()).collect()
}

fn frame() -> impl Strategy<Value = Frame> {
    (prop_oneof![0..10_u8, 14..16_u8], any::<bool>(), prop::collection::vec(any::<bool>(), 477))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_bit_is_kept(request in 0..16_u8, frames in prop::collection::vec(frame(), 1..6)) {
        for (from, to) in PACKINGS.into_iter().zip(PACKINGS.into_iter().rev()) {
let payload = pack(from, request, &frames);
let mut out = [0xff; 400];
            let length = repack(&payload, from, &mut out).unwrap();

            prop_assert_eq!(&out[..length], pack(to, request, &frames));
            prop_assert!(repack(&payload, from, &mut out[..length - 1]).is_err());
            prop_assert!(repack(&payload[..payload.len() - 1], from, &mut out).is_err());
            prop_assert!(repack(&[&payload[..], &[0]].concat(), from, &mut out).is_err());
        }
    }

    #[test]
    fn any_payload_is_refused_or_fits(payload in prop::collection::vec(any::<u8>(), 0..40), room in 0..60_usize) {
        for from in PACKINGS {
            prop_assert!(repack(&payload, from, &mut vec![0; room]).unwrap_or(0) <= room);
        }
    }
}
