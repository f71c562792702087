//! The recorder writes a file for each burst of one worker's calls, and a [sidecar] file that says who talked.
//!
//! Any method may block on the disk for an unlimited time. The worker notices that through its tap.

mod allowance;
mod container;
mod destination;
mod recording;
mod sidecar;
mod space;
#[cfg(test)]
mod tests;
mod track;
mod unfinished;

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, DirBuilder};
use std::io;
use std::ops::RangeInclusive;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use allowance::Allowances;
use destination::Content;
use floorplane_engine::{
    Burst, CallId, Event, EventKind, Instant, LegId, MAX_RECORDING_SILENCE, MAX_TALKERS, RECORDING_RETRY_INTERVAL,
    RecordingFault, ToRecorder,
};
use floorplane_wire::RtpView;
use recording::Recording;
use track::Outcome;
pub use unfinished::UnfinishedRecordings;

const FILE_MODE: u32 = 0o640;
const DIRECTORY_MODE: u32 = 0o750;
const MAX_OPEN: usize = 1024;
/// A file stays open for this long after its burst has ended, because the end often overtakes the last packets.
const LATE_PACKET_TIME: Duration = Duration::from_millis(200);
/// A file ends when it reaches this duration.
const MAX_FILE_DURATION: Duration = Duration::from_secs(3600);
/// If this long passes between two flushes, the tap may have refused packets in the meantime.
const STALL: Duration = Duration::from_secs(1);

/// Creates the directory if it is missing, and checks that it can be written. Returns how many bytes recordings may
/// use.
pub fn check_directory(directory: &Path) -> io::Result<u64> {
    DirBuilder::new().recursive(true).mode(DIRECTORY_MODE).create(directory)?;
    let probe = directory.join(format!(".{}.tmp", std::process::id()));
    match fs::File::create(&probe) {
        // A full disk must not stop the node from starting and restoring its calls.
        Err(error) if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => {
            return Ok(0);
        }
        created => created.and_then(|_| fs::remove_file(probe))?,
    }
    space::spare_bytes(directory)
}

/// Identifies a burst. The number is the time at which the floor was requested, or the SSRC in a call without floor
/// control.
type BurstKey = (CallId, LegId, u64);
/// Identifies one of a burst's [files](destination), by the burst and the number of the file's codec.
type Key = (BurstKey, Option<u8>);

#[derive(Debug)]
struct Entry {
    burst: Burst,
    content: Content,
    started: Instant,
    last_packet: Instant,
    /// When the recorder learned that the burst had ended, and the reason.
    ended: Option<(Instant, &'static str)>,
    /// `recording.failed` has been reported for this burst.
    has_failed: bool,
    /// `None` after an error. The entry stays, so that the rest of the burst causes no further errors.
    recording: Option<Recording>,
}

/// Records the bursts of one worker.
///
/// Unless it [`is_idle`](Self::is_idle), do the following every few milliseconds: give it everything in the tap, call
/// [`flush`](Self::flush) and [`finish_one`](Self::finish_one), and take its events. Files that are open when it is
/// dropped become [`UnfinishedRecordings`].
#[derive(Debug)]
pub struct Recorder {
    directory: PathBuf,
    max_open: usize,
    wall_time: fn(Instant) -> SystemTime,
    entries: BTreeMap<Key, Entry>,
    /// Recordings that take no more packets and are waiting to be finished.
    ending: VecDeque<Entry>,
    allowances: Allowances,
    last_flush: Instant,
    /// When the last stall ended. A talker's silence is measured only from then on, because packets may have been
    /// refused during the stall.
    listening_since: Instant,
    events: VecDeque<Event>,
}

impl Recorder {
    /// The recorder keeps at most `descriptors` files open.
    pub fn new(directory: PathBuf, descriptors: usize, wall_time: fn(Instant) -> SystemTime) -> Self {
        Self {
            directory,
            max_open: descriptors.min(MAX_OPEN),
            wall_time,
            entries: BTreeMap::new(),
            ending: VecDeque::new(),
            allowances: Allowances::default(),
            last_flush: Instant::default(),
            listening_since: Instant::default(),
            events: VecDeque::new(),
        }
    }

    pub fn handle(&mut self, now: Instant, input: ToRecorder) {
        match input {
            ToRecorder::Packet { burst, packet, received, after_loss } => {
                self.add(burst, &packet, received, after_loss)
            }
            ToRecorder::Ended { call, leg, asked, reason, after_loss } => {
                let is_meant = |key: &Key| asked.is_none_or(|asked| asked.as_nanos() == key.0.2);
                for (_, entry) in self.entries.range_mut(keys_of(call, leg)).filter(|(key, _)| is_meant(key)) {
                    entry.ended.get_or_insert((now, reason.name()));
                    entry.has_failed |= after_loss;
                }
            }
        }
    }

    /// Writes the speech that has arrived. Bursts are ended only if `has_read_all` says that the tap has no more input
    /// from before `now`.
    pub fn flush(&mut self, now: Instant, has_read_all: bool) {
        if now.since(std::mem::replace(&mut self.last_flush, now)) > STALL {
            self.listening_since = now;
        }
        self.allowances.tidy(now);
        let mut over = Vec::new();
        // If the free space cannot be read, go ahead, and let the write report what is wrong.
        let mut spare_bytes = space::spare_bytes(&self.directory).unwrap_or(u64::MAX);
        for (&key, entry) in &mut self.entries {
            if let Some(recording) = &mut entry.recording {
                let written = match spare_bytes.checked_sub(recording.unwritten_bytes()) {
                    Some(left) => {
                        spare_bytes = left;
                        recording.flush().map_err(|error| fault_of(&error))
                    }
                    None => Err(RecordingFault::LowDiskSpace),
                };
                if let Err(fault) = written
                    && let Some(event) = entry.fail(&self.directory, now, fault)
                {
                    self.events.push_back(event);
                }
            }
            let is_silent = now.since(entry.last_packet.max(self.listening_since)) > MAX_RECORDING_SILENCE;
            let is_over = entry.ended.map_or(is_silent, |(at, _)| now.since(at) > LATE_PACKET_TIME);
            if is_over && has_read_all {
                over.push(key);
            }
        }
        for key in over {
            self.end(key, "silence");
        }
    }

    /// Finishes one recording that has ended, and returns whether it did. If `can_announce` has become false by then,
    /// the announcement is left for later or for the next process.
    pub fn finish_one(&mut self, now: Instant, can_announce: impl Fn() -> bool) -> bool {
        if !can_announce() {
            return false;
        }
        let Some(mut entry) = self.ending.pop_front() else { return false };
        let Some(recording) = &mut entry.recording else { return true };
        let finished = recording.finish(&self.directory, entry.ended.map_or("", |(_, end)| end), !entry.has_failed);
        if finished.is_ok() && !can_announce() {
            self.ending.push_front(entry);
            return false;
        }
        let saved = EventKind::RecordingSaved { duration_ms: recording.sidecar.duration_ms, complete: true };
        let event = match finished.and_then(|()| recording.close(&self.directory)) {
            Ok(()) => (!entry.has_failed).then(|| entry.event(now, saved)),
            Err(error) => entry.fail(&self.directory, now, fault_of(&error)),
        };
        if let Some(event) = event {
            self.events.push_back(event);
        }
        true
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn is_idle(&self) -> bool {
        self.entries.is_empty() && self.ending.is_empty()
    }

    fn add(&mut self, mut burst: Burst, packet: &[u8], received: Instant, mut after_loss: bool) {
        let of = self.burst_of(&burst, packet);
        self.end_outdated(of, &burst, received, after_loss);
        let open: Vec<_> = self.entries.range(files_of(of)).map(|(_, entry)| entry.content).collect();
        let Some(content) = destination::choose(&burst, packet, &open) else {
            let recordings = self.entries.range_mut(files_of(of)).filter_map(|(_, entry)| entry.recording.as_mut());
            if let Some(recording) = recordings.last() {
                recording.count_unused();
            }
            return;
        };
        let key = (of, content.codec.map(|codec| codec as u8));
        if !self.entries.contains_key(&key) {
            // The packet may have arrived after the end of its burst, so the new file takes the grant and the end from
            // the burst's other files.
            let other = self.entries.range(files_of(of)).next().map(|(_, other)| (other.burst.grant, other.ended));
            let (grant, ended) = other.unwrap_or_default();
            burst.grant = burst.grant.or(grant);
            let entry = self.begin(&burst, content, packet, received);
            self.entries.insert(key, Entry { ended, ..entry });
            // Without floor control each file is its own burst, and this new one has lost nothing.
            after_loss &= burst.grant.is_some();
        }
        let entry = self.entries.get_mut(&key).expect("it has just been found or begun");
        entry.has_failed |= after_loss;
        entry.burst.since = burst.since;
        let when = ((self.wall_time)(received), received.since(entry.started));
        match entry.recording.as_mut().map(|recording| recording.add(&burst, packet, when)) {
            Some(Outcome::Unused) => return,
            Some(Outcome::Kept(speech)) if self.allowances.spend((of.0, of.1), received, speech) => {}
            Some(_) => {
                if let Some(event) = entry.fail(&self.directory, received, RecordingFault::Limit) {
                    self.events.push_back(event);
                }
            }
            None => {}
        }
        entry.last_packet = received;
    }

    /// Ends the files of a burst that cannot take a packet which arrived at `received`.
    fn end_outdated(&mut self, of: BurstKey, burst: &Burst, received: Instant, after_loss: bool) {
        let mut outdated = Vec::new();
        for (&key, entry) in self.entries.range_mut(files_of(of)) {
            entry.has_failed |= after_loss;
            if (entry.burst.format, entry.burst.end_to_end) != (burst.format, burst.end_to_end) {
                outdated.push((key, "changed"));
            } else if received.since(entry.started) >= entry.max_duration() {
                outdated.push((key, "length"));
            } else if received.since(entry.last_packet) > MAX_RECORDING_SILENCE {
                outdated.push((key, if after_loss { "failed" } else { "silence" }));
            }
        }
        for (key, end) in outdated {
            self.end(key, end);
        }
    }

    /// Finds the burst that a packet belongs to. A packet without a grant joins a burst of its leg that has just ended.
    /// If the leg already has too many files open, a packet with a new SSRC joins the latest one.
    fn burst_of(&self, burst: &Burst, packet: &[u8]) -> BurstKey {
        let (call, leg) = (burst.call.0, burst.leg.0);
        if let Some(grant) = burst.grant {
            return (call, leg, grant.asked.as_nanos());
        }
        let ssrc = RtpView::parse(packet).map_or(0, |rtp| rtp.ssrc().0);
        let own = (call, leg, ssrc.into());
        let all = self.entries.range(keys_of(call, Some(leg)));
        let is_new = self.entries.range(files_of(own)).next().is_none();
        let has_too_many = is_new && all.clone().count() >= usize::from(MAX_TALKERS);
        let fitting = all.filter(|(_, entry)| has_too_many || (entry.burst.grant.is_some() && entry.ended.is_some()));
        fitting.max_by_key(|(_, entry)| entry.started).map_or(own, |(&(of, _), _)| of)
    }

    fn begin(&mut self, burst: &Burst, content: Content, packet: &[u8], started: Instant) -> Entry {
        let mut entry = Entry {
            burst: Burst { external_user: None, ..burst.clone() },
            content,
            started,
            last_packet: started,
            ended: None,
            has_failed: false,
            recording: None,
        };
        let created = if !self.has_room() {
            Err(RecordingFault::Limit)
        } else if space::spare_bytes(&self.directory).is_ok_and(|spare| spare == 0) {
            Err(RecordingFault::LowDiskSpace)
        } else {
            Recording::create(&self.directory, burst, content.codec, packet, (self.wall_time)(started))
                .map_err(|error| fault_of(&error))
        };
        match created {
            Ok(recording) => entry.recording = Some(recording),
            Err(fault) => {
                if let Some(event) = entry.fail(&self.directory, started, fault) {
                    self.events.push_back(event);
                }
            }
        }
        entry
    }

    /// Whether another file may be opened. Failed bursts do not count, or a lasting excess of them would keep all
    /// others out.
    fn has_room(&self) -> bool {
        let open = self.entries.values().chain(&self.ending).filter(|entry| entry.recording.is_some());
        self.entries.len() + self.ending.len() < self.max_open || open.count() < self.max_open
    }

    /// Stops adding to a file. `end` is the reason, unless the call has already given one.
    fn end(&mut self, key: Key, end: &'static str) {
        if let Some(mut entry) = self.entries.remove(&key).filter(|entry| entry.recording.is_some()) {
            entry.ended.get_or_insert((entry.last_packet, end));
            self.ending.push_back(entry);
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        for entry in self.entries.values_mut().chain(&mut self.ending) {
            let Some(recording) = &mut entry.recording else { continue };
            _ = match entry.ended {
                Some((_, end)) => recording.finish(&self.directory, end, !entry.has_failed),
                None => recording.flush_all(),
            };
        }
    }
}

impl Entry {
    fn max_duration(&self) -> Duration {
        if self.recording.is_none() && self.burst.grant.is_none() {
            RECORDING_RETRY_INTERVAL
        } else {
            MAX_FILE_DURATION
        }
    }

    /// Gives up the recording. Returns the event to report, unless the failure has been reported already.
    fn fail(&mut self, directory: &Path, now: Instant, fault: RecordingFault) -> Option<Event> {
        let burst = Some(Burst::began(self.burst.grant, self.burst.since));
        let event = self.event(now, EventKind::RecordingFailed { fault, burst });
        if let Some(mut recording) = self.recording.take() {
            recording.abandon(directory);
        }
        (!std::mem::replace(&mut self.has_failed, true)).then_some(event)
    }

    fn event(&self, at: Instant, kind: EventKind) -> Event {
        let subject = self.recording.as_ref().map(|recording| recording.sidecar.file.as_str().into());
        let Burst { call, leg, user, .. } = &self.burst;
        Event { at, call: Some(call.clone()), leg: Some(leg.clone()), recorded_user: Some(user.clone()), subject, kind }
    }
}

fn keys_of(call: CallId, leg: Option<LegId>) -> RangeInclusive<Key> {
    ((call, leg.unwrap_or(LegId(0)), 0), None)..=((call, leg.unwrap_or(LegId(u32::MAX)), u64::MAX), Some(u8::MAX))
}

fn files_of(burst: BurstKey) -> RangeInclusive<Key> {
    (burst, None)..=(burst, Some(u8::MAX))
}

fn fault_of(error: &io::Error) -> RecordingFault {
    RecordingFault::Io(error.raw_os_error().unwrap_or(rustix::io::Errno::IO.raw_os_error()))
}
