//! The counts of ng requests, for the metrics.

use std::collections::BTreeMap;

#[derive(Debug)]
pub(crate) struct Totals {
    /// By command and result.
    pub(crate) requests: BTreeMap<(&'static str, &'static str), u64>,
    /// By reason.
    pub(crate) drops: BTreeMap<&'static str, u64>,
}

/// Each count starts at zero, since Prometheus sees no increase in a series whose first sample is 1.
impl Default for Totals {
    fn default() -> Self {
        let results: [(_, &[_]); 10] = [
            ("ping", &["pong", "error"]),
            ("offer", &["ok", "error", "load limit", "repeated"]),
            ("answer", &["ok", "error", "repeated"]),
            ("delete", &["ok", "error", "repeated"]),
            ("query", &["ok", "error"]),
            ("list", &["ok", "error"]),
            ("statistics", &["ok"]),
            ("start-recording", &["ok", "error", "repeated"]),
            ("stop-recording", &["ok", "error", "repeated"]),
            ("other", &["error"]),
        ];
        let requests = results.into_iter().flat_map(|(command, all)| all.iter().map(move |&one| ((command, one), 0)));
        Self {
            requests: requests.collect(),
            drops: [("not_allowed", 0), ("malformed", 0), ("receive_buffer_full", 0)].into(),
        }
    }
}
