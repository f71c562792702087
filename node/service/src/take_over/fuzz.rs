//! The checks that the fuzzer runs on take-over messages.

use super::message::{Message, read_changes, write_changes};

/// A message that is read can be written and read again.
pub fn hand_over_message(json: &[u8]) {
    let rewritten = |json: &[u8]| serde_json::to_string(&serde_json::from_slice::<Message>(json)?);
    let Ok(once) = rewritten(json) else { return };
    assert_eq!(rewritten(once.as_bytes()).expect("what is written can be read"), once);
}

/// A payload of [`Message::Changes`] that is read can be written and read again.
pub fn hand_over_changes(lines: &[u8]) {
    let rewritten = |lines: &[u8]| read_changes(lines).map(|changes| write_changes(&changes));
    let Ok(once) = rewritten(lines) else { return };
    assert_eq!(rewritten(&once).expect("what is written can be read"), once);
}
