//! Fuzzes SRTP and SRTCP in every suite. The input is used both as a protected datagram and as a packet to protect.

#![no_main]

use std::sync::LazyLock;

use floorplane_wire::MAX_DATAGRAM_BYTES;
use floorplane_wire::srtp::{MasterKey, SessionKeys, Suite};

static KEYS: LazyLock<Vec<SessionKeys>> = LazyLock::new(|| {
    let key = |suite: Suite, mki| MasterKey::new(suite, &vec![7; suite.key_and_salt_bytes()], mki).unwrap();
    let masters = Suite::ALL.into_iter().flat_map(|suite| [key(suite, &[]), key(suite, &[0, 1])]);
    masters.map(|master| SessionKeys::new(&master)).collect()
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&[choice, a, b, c, d], packet)) = input.split_first_chunk() else { return };
    let keys = &KEYS[usize::from(choice >> 1) % KEYS.len()];
    let is_rtcp = choice & 1 == 1;
    let counter = u32::from_be_bytes([a, b, c, d]) >> 1;
    let open = |datagram: &[u8]| {
        let mut buffer = [0; MAX_DATAGRAM_BYTES];
        let length = if is_rtcp {
            keys.open_rtcp(datagram, &mut buffer).map(|(length, _)| length)
        } else {
            keys.open_rtp(datagram, counter, &mut buffer)
        };
        length.ok().map(|length| buffer[..length].to_vec())
    };
    open(packet);

    let mut protected = packet.to_vec();
    let protect = if is_rtcp { SessionKeys::protect_rtcp } else { SessionKeys::protect_rtp };
    if packet.len() > MAX_DATAGRAM_BYTES || protect(keys, &mut protected, 0, counter).is_err() {
        return;
    }
    assert_eq!(open(&protected).as_deref(), Some(packet));
    let bit = counter as usize % (8 * protected.len());
    protected[bit / 8] ^= 1 << (bit % 8);
    assert_eq!(open(&protected), None, "a changed bit is refused");
});
