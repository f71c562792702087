//! Tests SRTCP against a packet that libsrtp has accepted.

use floorplane_wire::srtcp::{MasterKey, Protected};
use floorplane_wire::{Discard, MAX_DATAGRAM_BYTES, Ssrc};

const FLOOR_IDLE: &str = "85cc00045e4f00014d435054080200010d028000";
const PROTECTED: &str = "85cc00045e4f00018893d717f057587146402fd74d80479c9c7df442a4139dbe15d8fb9b8000000120000001";

fn master_key() -> MasterKey {
    MasterKey {
        key: std::array::from_fn(|at| at as u8),
        salt: std::array::from_fn(|at| 0xa0 + at as u8),
        mki: [0x20, 0, 0, 1],
    }
}

fn open(datagram: &[u8]) -> Result<Vec<u8>, Discard> {
    master_key().session_key().open(&Protected::parse(datagram)?, &mut [0; MAX_DATAGRAM_BYTES]).map(Vec::from)
}

#[test]
fn the_vector_is_written_and_read() {
    let mut packet = hex::decode(FLOOR_IDLE).unwrap();
    let expected = hex::decode(PROTECTED).unwrap();

    let trailer = master_key().session_key().protect(&mut packet, 1);

    assert_eq!([packet, trailer.into()].concat(), expected);
    assert_eq!(open(&expected), Ok(hex::decode(FLOOR_IDLE).unwrap()));
    assert_eq!(Protected::parse(&expected).map(|packet| (packet.ssrc(), packet.index())), Ok((Ssrc(0x5e4f_0001), 1)));
}

#[test]
fn no_changed_bit_and_no_part_of_it_is_read() {
    let good = hex::decode(PROTECTED).unwrap();
    for bit in 0..8 * good.len() {
        let mut changed = good.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert!(open(&changed).is_err() && open(&good[..bit / 8]).is_err(), "bit {bit}");
    }
    assert_eq!(open(&hex::decode(FLOOR_IDLE).unwrap()), Err(Discard::NotAuthentic));
}

#[test]
fn a_key_is_never_shown_and_its_fingerprint_ignores_only_the_mki() {
    let key = master_key();
    assert_eq!(format!("{key:?}"), "MasterKey { mki: [32, 0, 0, 1], .. }");
    assert_eq!(format!("{:?}", key.session_key()), "SessionKey { mki: [32, 0, 0, 1], .. }");

    assert_eq!(MasterKey { mki: [0; 4], ..master_key() }.fingerprint(), key.fingerprint());
    assert_ne!(MasterKey { salt: [0; 12], ..master_key() }.fingerprint(), key.fingerprint());
    assert_ne!(MasterKey { key: [0; 16], ..master_key() }.fingerprint(), key.fingerprint());
}
