//! Any commands, packets and time on two engines.

#![no_main]

libfuzzer_sys::fuzz_target!(|script: &[u8]| floorplane_fuzz::Node::after(script).close());
