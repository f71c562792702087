//! Fuzzes SIP bodies. The input is a line with a content type, and then a body that is SDP or has an SDP part.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    let (content_type, body) = text.split_once('\n').unwrap_or(("", &text));
    floorplane_model::fuzz::sdp_body(content_type, body);
});
