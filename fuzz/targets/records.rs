//! Fuzzes stored records. The input is a key of the store, a tab, and the record.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut parts = input.splitn(2, |&byte| byte == b'\t');
    if let Some(Ok(key)) = parts.next().map(str::from_utf8) {
        floorplane_model::fuzz::record(key, parts.next().unwrap_or_default());
    }
});
