//! Fuzzes datagrams on a media port, and the conversion of their speech to the other AMR-WB packing.

#![no_main]

use floorplane_wire::amr_wb::{Modes, Packing, repack};
use floorplane_wire::{Content, MAX_DATAGRAM_BYTES, opus};

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    let contents = (Content::parse(datagram), Content::parse_protected(datagram));
    assert!(contents.0.is_err() || contents.1.is_ok(), "what passes in clear passes as protected");
    let Ok(Content::Rtp(rtp)) = contents.0 else { return };

    let second = u8::from(rtp.marker()) << 7 | rtp.payload_type();
    let sequence = rtp.sequence();
    let timestamp = rtp.timestamp();
    let ssrc = rtp.ssrc().0;
    let header = [&[second][..], &sequence.to_be_bytes(), &timestamp.to_be_bytes(), &ssrc.to_be_bytes()].concat();
    assert_eq!(header, datagram[1..12]);
    assert!(datagram[12..].ends_with(rtp.body()));

    let Ok(payload) = rtp.payload() else { return };
    assert!(rtp.body().starts_with(payload));
    assert!(opus::samples(payload).is_none_or(|samples| samples.is_multiple_of(opus::MIN_SAMPLES)));
    there_and_back(payload, Packing::BandwidthEfficient, Packing::OctetAligned);
    there_and_back(payload, Packing::OctetAligned, Packing::BandwidthEfficient);
});

/// Repacks a payload and converts it back. Only padding bits may be lost, so repacking the result again gives the same
/// bytes as the first time.
fn there_and_back(payload: &[u8], from: Packing, to: Packing) {
    let repacked = |payload: &[u8], from, room| {
        let mut out = vec![0xff; room];
        repack(payload, from, &mut out).map(|length| out[..length].to_vec())
    };
    let Ok(there) = repacked(payload, from, MAX_DATAGRAM_BYTES) else { return };
    assert_eq!(Modes::in_payload(&there, to), Modes::in_payload(payload, from));
    let back = repacked(&there, to, payload.len()).expect("what is written can be read");
    assert!(back.len() == payload.len() && back.iter().zip(payload).all(|(back, first)| back & !first == 0));
    assert_eq!(repacked(&back, from, there.len()), Ok(there));
}
