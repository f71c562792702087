//! The node's stream of server-sent events.

use std::fmt;
use std::io::{BufRead, BufReader, Read};

use serde_json::{Map, Value};

/// Far above any event's.
const LONGEST_LINE_BYTES: u64 = 1 << 20;

/// It ends when its connection does, for whatever reason. [`Self::last_id`] is then the place to resume from.
pub struct EventStream {
    lines: BufReader<ureq::BodyReader<'static>>,
    last_id: Option<u64>,
}

impl EventStream {
    pub(crate) fn new(body: ureq::Body, last_id: Option<u64>) -> Self {
        Self { lines: BufReader::new(body.into_reader()), last_id }
    }

    /// That of the latest event, or a later one that the node has given in parting.
    pub fn last_id(&self) -> Option<u64> {
        self.last_id
    }
}

impl Iterator for EventStream {
    type Item = Map<String, Value>;

    /// An id counts only once its event is whole, so one that is cut off comes again.
    fn next(&mut self) -> Option<Self::Item> {
        let (mut id, mut event) = (None, None);
        loop {
            let mut line = String::new();
            self.lines.by_ref().take(LONGEST_LINE_BYTES).read_line(&mut line).ok()?;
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
