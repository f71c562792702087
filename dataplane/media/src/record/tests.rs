//! Tests of the recorder's limits, in virtual time.

use std::time::UNIX_EPOCH;

use floorplane_engine::{Class, Codec, EndReason, FRAME, Format, Grant, Urgency};
use serde_json::{Value, json};

use super::destination::COMFORT_NOISE_TYPE;
use super::*;

const CALL: CallId = CallId(1);

struct Fixture {
    recorder: Recorder,
    directory: PathBuf,
    _temporary: tempfile::TempDir,
    now: Instant,
    /// Packets are sent with a grant that was requested at this time.
    asked: Option<Instant>,
    after_loss: bool,
    sequence: u16,
    /// The leg and the kind of each event.
    events: Vec<(u32, EventKind)>,
}

impl Fixture {
    fn new(descriptors: usize) -> Self {
        let temporary = tempfile::tempdir().unwrap();
        let directory = temporary.path().to_owned();
        let now = Instant::default() + Duration::from_secs(100);
        let wall_time = |at: Instant| UNIX_EPOCH + Duration::from_nanos(at.as_nanos());
        let recorder = Recorder::new(directory.clone(), descriptors, wall_time);
        Self {
            recorder,
            directory,
            _temporary: temporary,
            now,
            asked: Some(now),
            after_loss: false,
            sequence: 0,
            events: Vec::new(),
        }
    }

    /// Sends 20 ms of audio with this payload type, as the frame with this number.
    fn send(&mut self, leg: u32, payload_type: u8, frame: u32) {
        self.sequence = self.sequence.wrapping_add(1);
        let sequence = self.sequence.to_be_bytes();
        let timestamp = frame.wrapping_mul(160).to_be_bytes();
        let packet = [&[0x80, payload_type][..], &sequence, &timestamp, &[0; 4], &[0x55; 160]].concat().into();
        let burst = Burst {
            call: (CALL, "fire".into()),
            group: "fire".into(),
            urgency: Urgency::Normal,
            end_to_end: false,
            leg: (LegId(leg), leg.to_string().into()),
            user: "user".into(),
            alias: None,
            external_user: None,
            privacy: false,
            format: Format { codec: Some(Codec::Pcma), ..Format::default() },
            grant: self.asked.map(|asked| Grant { asked, class: Class::Ordinary, priority: 0, location: ([0; 16], 0) }),
            since: self.now,
        };
        let after_loss = self.after_loss;
        self.recorder.handle(self.now, ToRecorder::Packet { burst, packet, received: self.now, after_loss });
    }

    /// Sends a frame of A-law whose timestamp matches the current time.
    fn speak(&mut self, leg: u32) {
        self.send(leg, 8, (self.now.as_nanos() / FRAME.as_nanos() as u64) as u32);
    }

    fn release(&mut self, leg: u32) {
        let leg = Some(LegId(leg));
        let after_loss = std::mem::take(&mut self.after_loss);
        let ended = ToRecorder::Ended { call: CALL, leg, asked: None, reason: EndReason::Release, after_loss };
        self.recorder.handle(self.now, ended);
    }

    /// Lets time pass in steps of half a second.
    fn pass(&mut self, millis: u64) {
        for _ in 0..millis / 500 {
            self.now = self.now + Duration::from_millis(500);
            self.recorder.flush(self.now, true);
            while self.recorder.finish_one(self.now, || true) {}
            let events = std::iter::from_fn(|| self.recorder.poll_event());
            let of_any_burst = |kind| match kind {
                EventKind::RecordingFailed { fault, .. } => EventKind::RecordingFailed { fault, burst: None },
                other => other,
            };
            self.events.extend(events.map(|event| (event.leg.unwrap().0.0, of_any_burst(event.kind))));
        }
    }

    /// The end reason, the duration and `complete` of each recording, in the order of their starts.
    fn sidecars(&self) -> Value {
        let mut paths: Vec<_> = fs::read_dir(&self.directory).unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.retain(|path| path.extension().unwrap() == "json");
        paths.sort();
        let read = |path| serde_json::from_slice::<Value>(&fs::read(path).unwrap()).unwrap();
        paths.iter().map(read).map(|it| json!([it["end"], it["duration_ms"], it["complete"]])).collect()
    }
}

fn saved(duration_ms: u32) -> EventKind {
    EventKind::RecordingSaved { duration_ms: Some(duration_ms), complete: true }
}

const LIMIT: EventKind = EventKind::RecordingFailed { fault: RecordingFault::Limit, burst: None };

#[test]
fn bursts_beyond_the_open_files_fail_and_keep_no_later_one_out() {
    let mut fixture = Fixture::new(2);
    (1..=4).for_each(|leg| fixture.speak(leg));
    fixture.release(1);
    fixture.pass(500);
    fixture.speak(5);
    fixture.release(5);
    fixture.pass(500);
    assert_eq!(fixture.events, [(3, LIMIT), (4, LIMIT), (1, saved(20)), (5, saved(20))]);
}

#[test]
fn without_a_floor_a_talker_who_never_stops_is_tried_again() {
    let mut fixture = Fixture::new(1);
    fixture.asked = None;
    fixture.speak(1);
    for _ in 0..62 {
        fixture.speak(2);
        fixture.pass(1000);
    }
    fixture.pass(6000);
    assert_eq!(fixture.events, [(2, LIMIT), (1, saved(20)), (2, saved(1020))]);
}

#[test]
fn a_file_ends_after_an_hour_and_the_next_packet_begins_another() {
    let mut fixture = Fixture::new(8);
    for frame in 0..902 {
        fixture.send(1, 8, frame);
        fixture.pass(4000);
    }
    fixture.pass(2000);
    assert_eq!(fixture.sidecars(), json!([["length", 18_000, true], ["silence", 40, true]]));
}

#[test]
fn comfort_noise_keeps_no_file_open_and_begins_none() {
    let mut fixture = Fixture::new(8);
    fixture.speak(1);
    for _ in 0..600 {
        fixture.send(1, COMFORT_NOISE_TYPE, 0);
        fixture.pass(1000);
    }
    fixture.speak(1);
    fixture.pass(6000);
    assert_eq!(fixture.events, [(1, saved(20)), (1, saved(20))]);
}

#[test]
fn a_talker_who_changes_its_codec_with_each_packet_has_one_file_for_each() {
    let mut fixture = Fixture::new(3);
    // The payload types are A-law, µ-law and G.722. The last cannot be decoded and is captured.
    for (frame, payload_type) in (0..300).zip([8, 0, 9].into_iter().cycle()) {
        fixture.send(1, payload_type, frame);
    }
    fixture.release(1);
    fixture.pass(500);
    assert_eq!(fixture.events, [(1, saved(0)), (1, saved(298 * 20)), (1, saved(298 * 20))]);
}

#[test]
fn the_time_that_a_slow_clock_has_lost_is_not_filled_in_at_once() {
    let mut fixture = Fixture::new(8);
    for frame in (0..100).chain([9_000_000]) {
        fixture.send(1, 8, frame);
        fixture.pass(4000);
    }
    fixture.pass(2000);
    assert_eq!(fixture.events, [(1, saved(2000 + 6000 + 20))]);
}

#[test]
fn a_stall_is_not_taken_for_the_talkers_silence() {
    for (has_floor, is_next_complete) in [(true, false), (false, true)] {
        let mut fixture = Fixture::new(8);
        fixture.asked.take_if(|_| !has_floor);
        fixture.speak(1);
        fixture.pass(500);
        fixture.now = fixture.now + Duration::from_secs(600);
        fixture.pass(500);
        fixture.after_loss = true;
        fixture.speak(1);
        fixture.after_loss = false;
        fixture.release(1);
        fixture.pass(500);
        assert_eq!(fixture.sidecars(), json!([["failed", 20, false], ["release", 20, is_next_complete]]));
        assert_eq!(fixture.events.len(), usize::from(is_next_complete));
    }
}

#[test]
fn a_talker_whose_timestamps_jump_in_burst_after_burst_is_stopped_and_others_are_not() {
    let mut fixture = Fixture::new(64);
    for _ in 0..20 {
        fixture.asked = Some(fixture.now);
        // Each burst has 50 s of speech, which is within the limit for a single burst.
        (0..100).for_each(|packet| fixture.send(1, 8, 25 * packet));
        fixture.speak(2);
        for leg in [1, 2] {
            fixture.release(leg);
        }
        fixture.pass(500);
    }
    let bytes: u64 = fs::read_dir(&fixture.directory).unwrap().map(|it| it.unwrap().metadata().unwrap().len()).sum();
    assert!(bytes < 240 * 16_000, "{bytes} bytes were written in 10 s");
    assert!(fixture.events.contains(&(1, LIMIT)));
    assert_eq!(fixture.events.iter().filter(|&event| *event == (2, saved(20))).count(), 20);
}

#[test]
fn unfinished_recordings_wait_for_their_writer_and_for_a_node_that_serves() {
    let mut fixture = Fixture::new(8);
    fixture.speak(1);
    let mut unfinished = UnfinishedRecordings::find(fixture.directory.clone());
    let mut kinds = Vec::new();
    let mut finish = |serves| unfinished.finish(Instant::default(), || serves, |event| kinds.push(event.kind));
    assert!(finish(true));
    fixture.recorder = Recorder::new(PathBuf::new(), 0, |_| UNIX_EPOCH);
    assert!(finish(false) && !finish(true));
    assert_eq!(kinds, [EventKind::RecordingSaved { duration_ms: Some(20), complete: false }]);
}

#[test]
fn an_unfinished_recording_that_a_power_cut_has_emptied_is_announced_as_failed_once() {
    let mut fixture = Fixture::new(8);
    fixture.speak(1);
    fixture.recorder = Recorder::new(PathBuf::new(), 0, |_| UNIX_EPOCH);
    let mut paths = fs::read_dir(&fixture.directory).unwrap().map(|entry| entry.unwrap().path());
    fs::write(paths.find(|path| path.extension().unwrap() == "wav").unwrap(), []).unwrap();

    let mut kinds = Vec::new();
    for _start in 0..2 {
        UnfinishedRecordings::find(fixture.directory.clone()).finish(
            fixture.now,
            || true,
            |event| kinds.push(event.kind),
        );
    }

    assert!(matches!(kinds[..], [EventKind::RecordingFailed { fault: RecordingFault::Io(_), .. }]), "{kinds:?}");
    assert_eq!(fixture.sidecars(), json!([["failed", null, false]]));
}
