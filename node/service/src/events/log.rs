//! The log of recent events. Each reader keeps its own position in the log, so a slow reader costs no memory.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::SystemTime;

use floorplane_engine::Event;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::watch;

use super::failures::FailedBursts;
use super::kinds::describe;
use super::types::{LOST, TYPES};
use crate::clock::unix_micros;

/// The log keeps this many events, which is how far back a reader can resume.
const MAX_EVENTS: usize = 16_384;
/// The most events that a reader is handed at once.
pub const MAX_EVENTS_PER_READ: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Entry {
    call: Option<Arc<str>>,
    /// The event is a loss. Every reader gets it, even one that asked for the events of a single call.
    for_all: bool,
    json: Box<str>,
}

#[derive(Debug)]
struct Log {
    entries: VecDeque<Entry>,
    last_id: u64,
    totals: BTreeMap<&'static str, u64>,
    /// The readers that have read everything, by the call that they have asked for. An event wakes only those that
    /// want it, so its cost does not grow with the number of readers of other calls.
    waiting: HashMap<Option<Arc<str>>, watch::Sender<Option<u64>>>,
}

#[derive(Debug)]
pub struct Events {
    log: Mutex<Log>,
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
    call: Option<Arc<str>>,
    last_id: u64,
    /// This is set while the reader waits. When it is woken, it is given the id of the last event that it may skip.
    wake_up: Option<watch::Receiver<Option<u64>>>,
}

impl Events {
    /// Event ids start at the time of day in microseconds. A node raises far fewer than a million events a second, so
    /// its ids are higher than those of any earlier process.
    pub(crate) fn new() -> Self {
        // Every total is exported from zero, because Prometheus sees no increase in a series that begins at 1.
        let totals = TYPES.iter().map(|event_type| (event_type.name, 0)).collect();
        let log = Log { entries: VecDeque::new(), last_id: unix_micros(), totals, waiting: HashMap::new() };
        Self { log: Mutex::new(log), failed_bursts: Mutex::default() }
    }

    /// `user` is that of the event's leg.
    pub(crate) fn publish(&self, event: &Event, user: Option<&str>) {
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
        if event.leg.is_some() {
            fields["user"] = json!(user);
        }
        let json = render(event_type, floorplane_runtime::wall_time(event.at), fields);
        self.append(event_type, Entry { call, for_all: false, json });
    }

    /// Starts the log afresh when a node of a pair becomes active, with ids above those that the other node has issued.
    pub(crate) fn begin_anew(&self) {
        let mut log = self.log.lock();
        log.wake_all();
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

    /// Without `last_id`, the reader starts with the next event. With 0, it starts with the oldest one that is kept.
    pub fn reader(self: &Arc<Self>, call: Option<String>, last_id: Option<u64>) -> Reader {
        let log = self.log.lock();
        let last_id = match last_id {
            None => log.last_id,
            // A log that is not full has dropped nothing. What a restart has lost is marked by an entry of its own.
            Some(0) if log.entries.len() < MAX_EVENTS => log.before_first(),
            Some(id) => id,
        };
        Reader { events: self.clone(), call: call.map(Arc::from), last_id, wake_up: None }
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
        log.wake_all();
        if log.last_id.checked_add(entries.len() as u64) != Some(last_id) {
            log.entries.clear();
        }
        log.entries.extend(entries);
        let surplus = log.entries.len().saturating_sub(MAX_EVENTS);
        log.entries.drain(..surplus);
        log.last_id = last_id.max(log.entries.len() as u64);
    }

    fn append(&self, event_type: &'static str, entry: Entry) {
        debug_assert!(TYPES.iter().any(|known| known.name == event_type), "the API's description lacks {event_type}");
        let mut log = self.log.lock();
        if entry.for_all {
            log.wake_all();
        } else {
            log.wake(&None);
            log.wake(&entry.call);
        }
        if log.entries.len() == MAX_EVENTS {
            log.entries.pop_front();
        }
        log.entries.push_back(entry);
        log.last_id += 1;
        *log.totals.entry(event_type).or_default() += 1;
    }
}

impl Log {
    /// The id before that of the oldest entry.
    fn before_first(&self) -> u64 {
        self.last_id - self.entries.len() as u64
    }

    /// Wakes the readers that have asked for this call. It must be called before the log changes.
    fn wake(&mut self, call: &Option<Arc<str>>) {
        if let Some(readers) = self.waiting.remove(call) {
            readers.send_replace(Some(self.last_id));
        }
    }

    fn wake_all(&mut self) {
        for (_, readers) in self.waiting.drain() {
            readers.send_replace(Some(self.last_id));
        }
    }
}

impl Reader {
    /// The id after which a new reader would get just the events that this one has yet to return.
    pub fn last_id(&self) -> u64 {
        let log = self.events.log.lock();
        self.wake_up.as_ref().map_or(self.last_id, |wake_up| wake_up.borrow().unwrap_or(log.last_id))
    }

    /// Waits for events, and returns each with its id. No event is lost if the future is dropped.
    pub async fn next(&mut self) -> Vec<(u64, Box<str>)> {
        self.next_at_most(MAX_EVENTS_PER_READ).await
    }

    /// The same as [`Self::next`], with a `limit` that is at least 1.
    pub async fn next_at_most(&mut self, limit: usize) -> Vec<(u64, Box<str>)> {
        loop {
            if let Some(wake_up) = &mut self.wake_up {
                let last_skipped = wake_up.wait_for(Option::is_some).await.ok().and_then(|id| *id);
                self.last_id = last_skipped.expect("the log wakes its waiting readers before it forgets them");
                self.wake_up = None;
            }
            let events = self.take(limit);
            if !events.is_empty() {
                return events;
            }
        }
    }

    /// Returns the next events. If there are none, the reader begins to wait.
    fn take(&mut self, limit: usize) -> Vec<(u64, Box<str>)> {
        let mut log = self.events.log.lock();
        let before_first = log.before_first();
        let mut events = Vec::new();
        if !(before_first..=log.last_id).contains(&self.last_id) {
            self.last_id = before_first;
            // After a restart the log begins with a loss, and the reader need not be told twice.
            if !log.entries.front().is_some_and(|entry| entry.for_all) {
                events.push((before_first, loss()));
            }
        }
        for entry in log.entries.range((self.last_id - before_first) as usize..) {
            if events.len() == limit {
                break;
            }
            self.last_id += 1;
            if entry.for_all || self.call.is_none() || self.call == entry.call {
                events.push((self.last_id, entry.json.clone()));
            }
        }
        if events.is_empty() {
            self.wake_up = Some(log.waiting.entry(self.call.clone()).or_default().subscribe());
        }
        events
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut log = self.events.log.lock();
        self.wake_up = None;
        if log.waiting.get(&self.call).is_some_and(watch::Sender::is_closed) {
            log.waiting.remove(&self.call);
        }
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

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    use super::*;

    fn publish(events: &Events, call: &str) {
        events.append("floor.idle", Entry { call: Some(call.into()), for_all: false, json: call.into() });
    }

    /// Polls the reader once and drops the future, as a stream does when it sends a keep-alive.
    fn poll(reader: &mut Reader) -> Vec<(u64, Box<str>)> {
        match pin!(reader.next()).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(events) => events,
            Poll::Pending => Vec::new(),
        }
    }

    #[test]
    fn a_waiting_reader_sleeps_through_other_calls_and_loses_nothing() {
        let events = Arc::new(Events::new());
        let mut reader = events.reader(Some("quiet".into()), None);
        assert_eq!(poll(&mut reader), []);

        (0..2 * MAX_EVENTS).for_each(|_| publish(&events, "busy"));
        assert!(!reader.wake_up.as_ref().unwrap().has_changed().unwrap());
        assert_eq!(reader.last_id(), events.last_id());

        publish(&events, "quiet");
        let id = events.last_id();
        publish(&events, "busy");
        assert_eq!(reader.last_id(), id - 1);
        assert_eq!(poll(&mut reader), [(id, "quiet".into())]);
    }

    #[test]
    fn a_woken_reader_that_falls_behind_is_told_of_the_loss() {
        let events = Arc::new(Events::new());
        let mut reader = events.reader(Some("quiet".into()), None);
        assert_eq!(poll(&mut reader), []);

        publish(&events, "quiet");
        (0..MAX_EVENTS).for_each(|_| publish(&events, "busy"));

        let [(_, json)] = &poll(&mut reader)[..] else { panic!("there is not just one event") };
        assert!(json.contains(LOST), "{json}");
    }

    #[test]
    fn a_reader_from_zero_is_told_of_a_loss_only_if_the_log_has_dropped_events() {
        let events = Arc::new(Events::new());
        let first_from_zero = || poll(&mut events.reader(None, Some(0))).into_iter().next().map(|(_, json)| json);
        assert_eq!(first_from_zero(), None);

        publish(&events, "first");
        assert_eq!(first_from_zero(), Some("first".into()));

        (0..MAX_EVENTS).for_each(|_| publish(&events, "busy"));
        assert!(first_from_zero().unwrap().contains(LOST));
    }

    #[test]
    fn a_reader_from_before_a_restart_is_told_of_the_loss_once() {
        let events = Arc::new(Events::new());
        events.publish_loss();

        let [(id, json)] = &poll(&mut events.reader(None, Some(7)))[..] else { panic!("there is not just one event") };

        assert!(*id == events.last_id() && json.contains(LOST), "{json}");
    }

    #[test]
    fn the_log_forgets_a_call_when_its_last_reader_has_gone() {
        let events = Arc::new(Events::new());
        let [mut first, mut second] = [(); 2].map(|()| events.reader(Some("call".into()), None));
        assert_eq!([poll(&mut first), poll(&mut second)], [[], []]);

        drop(first);
        publish(&events, "call");
        assert_eq!(poll(&mut second).len(), 1);
        assert_eq!(poll(&mut second), []);

        drop(second);
        assert!(events.log.lock().waiting.is_empty());
    }
}
