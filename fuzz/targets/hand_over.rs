//! Fuzzes everything that a new process reads from the old one in a take-over. The first byte of the input selects the
//! part.

#![no_main]

use floorplane_fuzz::{Choices, Node};
use floorplane_service::take_over::fuzz;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut choices = Choices(input);
    match choices.byte() % 3 {
        0 => fuzz::hand_over_message(choices.0),
        1 => fuzz::hand_over_changes(choices.0),
        _ => live_state(choices),
    }
});

/// The input is a script and then a live state. The script sets the node up, and is played again after the state has
/// been imported.
fn live_state(mut choices: Choices<'_>) {
    let length = choices.byte();
    let script = choices.bytes(length.into());
    let mut node = Node::after(script);
    if node.take_over_from(choices.0).is_ok() {
        node.resume();
        node.play(script);
        node.close();
    }
}
