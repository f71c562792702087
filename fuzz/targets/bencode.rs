//! Fuzzes the body of an ng request, which follows its cookie and is in bencode or JSON.

#![no_main]

libfuzzer_sys::fuzz_target!(|body: &[u8]| floorplane_ng::fuzz::ng_request(body));
