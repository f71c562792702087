//! Fuzzes the control plane and two workers with arbitrary requests, packets and waits.

#![no_main]

libfuzzer_sys::fuzz_target!(|script: &[u8]| floorplane_fuzz::Node::after(script).close());
