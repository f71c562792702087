//! The log of recent events. Each reader keeps its own position in the log, so a slow reader costs no memory.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::SystemTime;

use floorplane_engine::Event;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::watch;

use super::failures::FailedBursts;
use super::kinds::describe;
use crate::clock::unix_micros;

/// The log keeps this many events, which is how far back a reader can resume.
const MAX_EVENTS: usize = 16_384;
/// The most events that a reader is handed at once.
const MAX_EVENTS_PER_READ: usize = 512;
const LOST: &str = "events.lost";
#[rustfmt::skip]
pub const TYPES: &[&str] = &[
    "floor.granted", "floor.queued", "floor.dequeued", "floor.denied", "floor.revoked", "floor.released", "floor.idle",
    "call.inactive", "call.max_duration", "call.expired",
    "leg.learned", "leg.expired", "leg.misbehaving", "leg.silent", "leg.recovered",
    "session.connected", "session.refused", "session.unanswered",
    "bearer.mapped", "bearer.unmapped", "bearer.full",
    "recording.saved", "recording.failed",
    LOST,
];

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Entry {
    call: Option<Arc<str>>,
    /// Every reader gets this event, even one that asked for the events of a single call.
    for_all: bool,
    json: Box<str>,
}

#[derive(Debug)]
struct Log {
    entries: VecDeque<Entry>,
    last_id: u64,
    totals: BTreeMap<&'static str, u64>,
}

#[derive(Debug)]
pub struct Events {
    log: Mutex<Log>,
    changed: watch::Sender<()>,
    failed_bursts: Mutex<FailedBursts>,
}

/// The latest events, for a process that takes over.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Excerpt {
    pub(crate) last_id: u64,
    entries: Vec<Entry>,
}

/// One reader's position in the log, and the call that it has asked for, if any.
#[derive(Debug)]
pub struct Reader {
    events: Arc<Events>,
    changed: watch::Receiver<()>,
    call: Option<String>,
    last_id: u64,
}

impl Events {
    /// Event ids start at the time of day in microseconds. A node raises far fewer than a million events a second, so
    /// its ids are higher than those of any earlier process.
    pub(crate) fn new() -> Self {
        // Every total is exported from zero, because Prometheus sees no increase in a series that begins at 1.
        let totals = TYPES.iter().map(|&event_type| (event_type, 0)).collect();
        let log = Log { entries: VecDeque::new(), last_id: unix_micros(), totals };
        Self { log: Mutex::new(log), changed: watch::Sender::new(()), failed_bursts: Mutex::default() }
    }

    pub(crate) fn publish(&self, event: &Event) {
        if self.failed_bursts.lock().is_repeat(event) {
            return;
        }
        let (event_type, mut fields) = describe(event.kind);
        let call = event.call.as_ref().map(|(_, name)| name.clone());
        fields["call"] = json!(call);
        if let Some(subject) = &event.subject {
            let name = match event_type.split_once('.') {
                Some(("bearer", _)) => "bearer",
                Some(("recording", _)) => "file",
                _ => "session",
            };
            fields[name] = json!(subject);
        }
        fields["leg"] = json!(event.leg.as_ref().map(|(_, name)| name));
        let json = render(event_type, floorplane_runtime::wall_time(event.at), fields);
        self.append(event_type, Entry { call, for_all: false, json });
    }

    /// Starts the log afresh when a node of a pair becomes active, with ids above those that the other node has issued.
    pub(crate) fn begin_anew(&self) {
        let mut log = self.log.lock();
        log.entries.clear();
        log.last_id = log.last_id.max(unix_micros());
        drop(log);
        self.publish_loss();
    }

    /// Tells every reader that events have been lost, for example because a worker's queue was full.
    pub(crate) fn publish_loss(&self) {
        self.append(LOST, Entry { call: None, for_all: true, json: loss() });
    }

    /// How many events of each type there have been.
    pub fn totals(&self) -> BTreeMap<&'static str, u64> {
        self.log.lock().totals.clone()
    }

    /// Without `last_id`, the reader starts with the next event.
    pub fn reader(self: &Arc<Self>, call: Option<String>, last_id: Option<u64>) -> Reader {
        let last_id = last_id.unwrap_or_else(|| self.last_id());
        Reader { events: self.clone(), changed: self.changed.subscribe(), call, last_id }
    }

    pub fn last_id(&self) -> u64 {
        self.log.lock().last_id
    }

    /// The events after the id `after`, as far as the log still has them.
    pub(crate) fn excerpt(&self, after: u64) -> Excerpt {
        let log = self.log.lock();
        let count = log.last_id.saturating_sub(after).min(log.entries.len() as u64) as usize;
        Excerpt { last_id: log.last_id, entries: log.entries.range(log.entries.len() - count..).cloned().collect() }
    }

    /// Appends the events of the process that is being taken over, and keeps their ids.
    pub(crate) fn continue_from(&self, Excerpt { last_id, entries }: Excerpt) {
        let mut log = self.log.lock();
        if log.last_id.checked_add(entries.len() as u64) != Some(last_id) {
            log.entries.clear();
        }
        log.entries.extend(entries);
        let surplus = log.entries.len().saturating_sub(MAX_EVENTS);
        log.entries.drain(..surplus);
        log.last_id = last_id.max(log.entries.len() as u64);
    }

    fn append(&self, event_type: &'static str, entry: Entry) {
        debug_assert!(TYPES.contains(&event_type), "the API's description lacks {event_type}");
        let mut log = self.log.lock();
        if log.entries.len() == MAX_EVENTS {
            log.entries.pop_front();
        }
        log.entries.push_back(entry);
        log.last_id += 1;
        *log.totals.entry(event_type).or_default() += 1;
        self.changed.send_replace(());
    }
}

impl Reader {
    pub fn last_id(&self) -> u64 {
        self.last_id
    }

    /// Waits for events, and returns each with its id.
    pub async fn next(&mut self) -> Vec<(u64, Box<str>)> {
        loop {
            self.changed.mark_unchanged();
            let events = self.take();
            if !events.is_empty() {
                return events;
            }
            self.changed.changed().await.expect("the reader keeps the sender alive");
        }
    }

    fn take(&mut self) -> Vec<(u64, Box<str>)> {
        let log = self.events.log.lock();
        let before_first = log.last_id - log.entries.len() as u64;
        let mut events = Vec::new();
        if !(before_first..=log.last_id).contains(&self.last_id) {
            self.last_id = before_first;
            events.push((before_first, loss()));
        }
        for entry in log.entries.range((self.last_id - before_first) as usize..) {
            if events.len() == MAX_EVENTS_PER_READ {
                break;
            }
            self.last_id += 1;
            if entry.for_all || self.call.is_none() || self.call.as_deref() == entry.call.as_deref() {
                events.push((self.last_id, entry.json.clone()));
            }
        }
        events
    }
}

fn loss() -> Box<str> {
    render(LOST, SystemTime::now(), json!({"call": null, "leg": null}))
}

fn render(event_type: &str, time: SystemTime, mut fields: Value) -> Box<str> {
    fields["type"] = event_type.into();
    fields["time"] = humantime::format_rfc3339_micros(time).to_string().into();
    fields.to_string().into()
}
