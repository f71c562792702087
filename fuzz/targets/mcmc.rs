//! Messages of a bearer. What is read can be written, and reads back the same.

#![no_main]

use floorplane_wire::Ssrc;
use floorplane_wire::mcmc::Message;

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    if let Ok(message) = Message::parse(datagram) {
        let written = message.write(Ssrc(1)).expect("every message of a bearer fits in a datagram");
        assert_eq!(Message::parse(written.as_bytes()), Ok(message));
    }
});
