//! Fuzzes the messages of a pre-established session. Whatever is parsed can be written, and parses to the same again.

#![no_main]

use floorplane_wire::mcpc::Message;
use floorplane_wire::{MAX_DATAGRAM_BYTES, Rtcp, Ssrc};

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    for message in messages(datagram) {
        match message.write(Ssrc(1)) {
            Ok(written) => assert_eq!(messages(written.as_bytes()), [message]),
            Err(_) => assert!(datagram.len() > MAX_DATAGRAM_BYTES, "what came in a datagram fits in one"),
        }
    }
});

fn messages(datagram: &[u8]) -> Vec<Message<'_>> {
    Rtcp::parse(datagram).into_iter().flat_map(Rtcp::apps).filter_map(|app| Message::parse(app).ok()).collect()
}
