//! SDP with its key material taken out. The node keeps SDP only in this form, so no reply can show a client's SRTP
//! keys. A key that the node itself needs is kept apart, in [`Sdes`](crate::Sdes).

use std::ops::Deref;

use serde::{Deserialize, Deserializer, Serialize};

/// What follows one of these on its line is secret: an SDES key (RFC 4568), a key management message (RFC 4567), or an
/// ICE password (RFC 8839). They are found anywhere on a line, since `a=acap` (RFC 5939) and vendors' attributes wrap
/// them. `inline:` is tried first, so that an `a=crypto` line keeps its tag and its suite.
const MARKERS: [&str; 5] = ["inline:", "crypto:", "key-mgmt:", "mikey:", "ice-pwd:"];
/// The types of line that have a fixed grammar without keys, and that could not be read any more if they were cut.
const FIXED_LINES: &[u8] = b"vocmtbrz";
/// The placeholder is one character, so that redacting never takes a text over the size limit.
const PLACEHOLDER: char = '*';

/// SDP without keys. Text from a store is redacted too, since earlier versions stored the keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Redacted(Box<str>);

impl Redacted {
    pub fn new(text: &str) -> Self {
        let mut redacted = String::with_capacity(text.len());
        for line in text.split_inclusive(['\n', '\r']) {
            let content = line.trim_ascii_end();
            match start_of_secret(content).filter(|&start| start < content.len()) {
                Some(start) => {
                    redacted.push_str(&content[..start]);
                    redacted.push(PLACEHOLDER);
                    redacted.push_str(&line[content.len()..]);
                }
                None => redacted.push_str(line),
            }
        }
        Self(redacted.into())
    }
}

impl<'de> Deserialize<'de> for Redacted {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Stores hold JSON. The only binary form is a `PackedLeg`, whose text this process has redacted already.
        let is_stored = deserializer.is_human_readable();
        let text = Box::<str>::deserialize(deserializer)?;
        debug_assert!(is_stored || *Self::new(&text) == *text, "binary SDP has been redacted");
        Ok(if is_stored { Self::new(&text) } else { Self(text) })
    }
}

impl Deref for Redacted {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

fn start_of_secret(line: &str) -> Option<usize> {
    match line.trim_ascii_start().as_bytes() {
        // The whole value of a `k=` line is a key (RFC 8866 §5.12).
        [b'k' | b'K', b'=', ..] => line.find('=').map(|at| at + 1),
        [kind, b'=', ..] if FIXED_LINES.contains(&kind.to_ascii_lowercase()) => None,
        _ => MARKERS.iter().find_map(|marker| {
            let is_marker = |text: &[u8]| text.ends_with(b":") && text.eq_ignore_ascii_case(marker.as_bytes());
            Some(line.as_bytes().windows(marker.len()).position(is_marker)? + marker.len())
        }),
    }
}
