//! Fuzzes SRTCP. The input is used both as a protected datagram to open and as RTCP to protect.

#![no_main]

use std::sync::LazyLock;

use floorplane_wire::srtcp::{Protected, SessionKey};
use floorplane_wire::{Discard, MAX_DATAGRAM_BYTES};

static KEY: LazyLock<SessionKey> = LazyLock::new(|| floorplane_fuzz::master_key(0).session_key());

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    if let Ok((rtcp, index)) = open(datagram) {
        assert_eq!(protect(&rtcp, index), datagram, "a message has one protected form");
    }

    let (8..=MAX_DATAGRAM_BYTES, [0x80..0xc0, 192..=223, .., a, b, c, d]) = (datagram.len(), datagram) else { return };
    let number = u32::from_be_bytes([*a, *b, *c, *d]);
    let mut protected = protect(datagram, number >> 1);
    assert_eq!(open(&protected), Ok((datagram.into(), number >> 1)));

    let bit = number as usize % (8 * protected.len());
    assert!(open(&protected[..bit / 8]).is_err(), "a part is refused");
    protected[bit / 8] ^= 1 << (bit % 8);
    assert!(open(&protected).is_err(), "a changed bit is refused");
});

fn open(datagram: &[u8]) -> Result<(Vec<u8>, u32), Discard> {
    let packet = Protected::parse(datagram)?;
    Ok((KEY.open(&packet, &mut [0; MAX_DATAGRAM_BYTES])?.into(), packet.index()))
}

fn protect(rtcp: &[u8], index: u32) -> Vec<u8> {
    let mut packet = rtcp.to_vec();
    let trailer = KEY.protect(&mut packet, index);
    packet.extend(trailer);
    packet
}
