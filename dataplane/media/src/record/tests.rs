//! The recorder's limits, in virtual time.

use std::time::UNIX_EPOCH;

use floorplane_engine::{Class, Codec, EndReason, FRAME, Format, Grant, Urgency};
use serde_json::{Value, json};

use super::destination::COMFORT_NOISE_TYPE;
use super::*;

const CALL: CallId = CallId(1);

struct Stage {
    recorder: Recorder,
    directory: PathBuf,
    _temporary: tempfile::TempDir,
    now: Instant,
    /// Packets come with a grant that was asked for then.
    asked: Option<Instant>,
    after_loss: bool,
    sequence: u16,
    /// The leg and the kind of each event.
    events: Vec<(u32, EventKind)>,
}

impl Stage {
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

    /// 20 ms of A-law, or of another payload type, for the frame with this number.
    fn send(&mut self, leg: u32, payload_type: u8, frame: u32) {
        self.sequence = self.sequence.wrapping_add(1);
        let (sequence, timestamp) = (self.sequence.to_be_bytes(), frame.wrapping_mul(160).to_be_bytes());
        let packet = [&[0x80, payload_type][..], &sequence, &timestamp, &[0; 4], &[0x55; 160]].concat().into();
        let burst = Burst {
            call: (CALL, "fire".into()),
            group: "fire".into(),
            urgency: Urgency::Normal,
            end_to_end: false,
            leg: (LegId(leg), leg.to_string().into()),
            user: "user".into(),
            alias: None,
            downstream_user: None,
            privacy: false,
            format: Format { codec: Some(Codec::Pcma), ..Format::default() },
            grant: self.asked.map(|asked| Grant { asked, class: Class::Ordinary, priority: 0, location: ([0; 16], 0) }),
            since: self.now,
        };
        let after_loss = self.after_loss;
        self.recorder.handle(self.now, ToRecorder::Packet { burst, packet, received: self.now, after_loss });
    }

    /// With a clock that is right.
    fn speak(&mut self, leg: u32) {
        self.send(leg, 8, (self.now.as_nanos() / FRAME.as_nanos() as u64) as u32);
    }

    fn release(&mut self, leg: u32) {
        let (leg, after_loss) = (Some(LegId(leg)), std::mem::take(&mut self.after_loss));
        let ended = ToRecorder::Ended { call: CALL, leg, asked: None, reason: EndReason::Release, after_loss };
        self.recorder.handle(self.now, ended);
    }

    /// In turns of half a second.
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

    /// The end, the length and `complete` of each recording, by its start.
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
    let mut stage = Stage::new(2);
    (1..=4).for_each(|leg| stage.speak(leg));
    stage.release(1);
    stage.pass(500);
    stage.speak(5);
    stage.release(5);
    stage.pass(500);
    assert_eq!(stage.events, [(3, LIMIT), (4, LIMIT), (1, saved(20)), (5, saved(20))]);
}

#[test]
fn without_a_floor_a_talker_who_never_stops_is_tried_again() {
    let mut stage = Stage::new(1);
    stage.asked = None;
    stage.speak(1);
    for _ in 0..62 {
        stage.speak(2);
        stage.pass(1000);
    }
    stage.pass(6000);
    assert_eq!(stage.events, [(2, LIMIT), (1, saved(20)), (2, saved(1020))]);
}

#[test]
fn a_file_ends_after_an_hour_and_the_next_packet_begins_another() {
    let mut stage = Stage::new(8);
    for frame in 0..902 {
        stage.send(1, 8, frame);
        stage.pass(4000);
    }
    stage.pass(2000);
    assert_eq!(stage.sidecars(), json!([["length", 18_000, true], ["silence", 40, true]]));
}

#[test]
fn comfort_noise_keeps_no_file_open_and_begins_none() {
    let mut stage = Stage::new(8);
    stage.speak(1);
    for _ in 0..600 {
        stage.send(1, COMFORT_NOISE_TYPE, 0);
        stage.pass(1000);
    }
    stage.speak(1);
    stage.pass(6000);
    assert_eq!(stage.events, [(1, saved(20)), (1, saved(20))]);
}

#[test]
fn a_talker_who_changes_its_codec_with_each_packet_has_one_file_for_each() {
    let mut stage = Stage::new(3);
    // A-law, µ-law and G.722, which is captured.
    for (frame, payload_type) in (0..300).zip([8, 0, 9].into_iter().cycle()) {
        stage.send(1, payload_type, frame);
    }
    stage.release(1);
    stage.pass(500);
    assert_eq!(stage.events, [(1, saved(0)), (1, saved(298 * 20)), (1, saved(298 * 20))]);
}

#[test]
fn the_time_that_a_slow_clock_has_lost_is_not_filled_in_at_once() {
    let mut stage = Stage::new(8);
    for frame in (0..100).chain([9_000_000]) {
        stage.send(1, 8, frame);
        stage.pass(4000);
    }
    stage.pass(2000);
    assert_eq!(stage.events, [(1, saved(2000 + 6000 + 20))]);
}

#[test]
fn a_stall_is_not_taken_for_the_talkers_silence() {
    for (has_floor, is_next_complete) in [(true, false), (false, true)] {
        let mut stage = Stage::new(8);
        stage.asked.take_if(|_| !has_floor);
        stage.speak(1);
        stage.pass(500);
        stage.now = stage.now + Duration::from_secs(600);
        stage.pass(500);
        stage.after_loss = true;
        stage.speak(1);
        stage.after_loss = false;
        stage.release(1);
        stage.pass(500);
        assert_eq!(stage.sidecars(), json!([["failed", 20, false], ["release", 20, is_next_complete]]));
        assert_eq!(stage.events.len(), usize::from(is_next_complete));
    }
}

#[test]
fn a_talker_who_leaps_ahead_in_burst_after_burst_is_stopped_and_others_are_not() {
    let mut stage = Stage::new(64);
    for _ in 0..20 {
        stage.asked = Some(stage.now);
        // 50 s each, which one burst may have.
        (0..100).for_each(|packet| stage.send(1, 8, 25 * packet));
        stage.speak(2);
        [1, 2].into_iter().for_each(|leg| stage.release(leg));
        stage.pass(500);
    }
    let bytes: u64 = fs::read_dir(&stage.directory).unwrap().map(|it| it.unwrap().metadata().unwrap().len()).sum();
    assert!(bytes < 240 * 16_000, "{bytes} bytes were written in 10 s");
    assert!(stage.events.contains(&(1, LIMIT)));
    assert_eq!(stage.events.iter().filter(|&event| *event == (2, saved(20))).count(), 20);
}

#[test]
fn leftovers_wait_for_their_writer_and_for_a_node_that_serves() {
    let mut stage = Stage::new(8);
    stage.speak(1);
    let (mut leftovers, mut kinds) = (UnfinishedRecordings::find(stage.directory.clone()), Vec::new());
    let mut finish = |serves| leftovers.finish(Instant::default(), || serves, |event| kinds.push(event.kind));
    assert!(finish(true));
    stage.recorder = Recorder::new(PathBuf::new(), 0, |_| UNIX_EPOCH);
    assert!(finish(false) && !finish(true));
    assert_eq!(kinds, [EventKind::RecordingSaved { duration_ms: Some(20), complete: false }]);
}

#[test]
fn a_leftover_that_a_power_cut_has_emptied_is_announced_as_failed_once() {
    let mut stage = Stage::new(8);
    stage.speak(1);
    stage.recorder = Recorder::new(PathBuf::new(), 0, |_| UNIX_EPOCH);
    let mut paths = fs::read_dir(&stage.directory).unwrap().map(|entry| entry.unwrap().path());
    fs::write(paths.find(|path| path.extension().unwrap() == "wav").unwrap(), []).unwrap();

    let mut kinds = Vec::new();
    for _start in 0..2 {
        UnfinishedRecordings::find(stage.directory.clone()).finish(stage.now, || true, |event| kinds.push(event.kind));
    }

    assert!(matches!(kinds[..], [EventKind::RecordingFailed { fault: RecordingFault::Io(_), .. }]), "{kinds:?}");
    assert_eq!(stage.sidecars(), json!([["failed", null, false]]));
}
