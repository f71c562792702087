//! The node's stream of server-sent events.

use std::fmt;
use std::io::{BufRead, BufReader, Read};

use serde_json::{Map, Value};

/// A bound on memory. No event comes near this size.
const MAX_LINE_BYTES: u64 = 1 << 20;

/// An iterator over events. It ends when the connection does, and the caller can resume from [`Self::last_id`].
pub struct EventStream {
    lines: BufReader<ureq::BodyReader<'static>>,
    last_id: Option<u64>,
}

impl EventStream {
    pub(crate) fn new(body: ureq::Body, last_id: Option<u64>) -> Self {
        Self { lines: BufReader::new(body.into_reader()), last_id }
    }

    /// The id of the latest event, or a later id that the node sent before it closed the stream.
    pub fn last_id(&self) -> Option<u64> {
        self.last_id
    }
}

impl Iterator for EventStream {
    type Item = Map<String, Value>;

    /// `last_id` advances only once an event is complete, so an event that is cut off comes again after resuming.
    fn next(&mut self) -> Option<Self::Item> {
        let mut id = None;
        let mut event = None;
        loop {
            let mut line = String::new();
            self.lines.by_ref().take(MAX_LINE_BYTES).read_line(&mut line).ok()?;
            let line = line.strip_suffix('\n')?.trim_end();
            match line.split_once(':') {
                Some(("id", number)) => id = number.trim().parse().ok(),
                Some(("data", json)) => event = serde_json::from_str(json).ok(),
                None if line.is_empty() => {
                    self.last_id = id.or(self.last_id);
                    if event.is_some() {
                        return event;
                    }
                }
                _ => {}
            }
        }
    }
}

impl fmt::Debug for EventStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventStream").field("last_id", &self.last_id).finish_non_exhaustive()
    }
}
