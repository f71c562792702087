//! Fuzzes bearer control messages. Whatever is parsed can be written, and parses to the same again.

#![no_main]

use floorplane_wire::Ssrc;
use floorplane_wire::mcmc::Message;

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    if let Ok(message) = Message::parse(datagram) {
        let written = message.write(Ssrc(1)).expect("every message of a bearer fits in a datagram");
        assert_eq!(Message::parse(written.as_bytes()), Ok(message));
    }
});
