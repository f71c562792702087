//! An ng request after its cookie, in bencode or JSON.

#![no_main]

libfuzzer_sys::fuzz_target!(|body: &[u8]| floorplane_control_api::fuzz::ng_request(body));
