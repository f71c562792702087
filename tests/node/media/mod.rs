//! Transcoding, mixing and recording. GStreamer encodes and decodes the speech, and ffprobe reads the files.
//!
//! A talker sends all of its speech at once, and the node plays it out at the normal pace. So the result does not
//! depend on how fast the test runs.

mod codecs;
mod disks;
mod libraries;
mod mixing;
mod mode_sets;
mod one_stream;
mod opus;
mod ptt;
mod recording;
pub(crate) mod sound;
mod transcoding;

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::support::*;

/// Raises the rate limit, so that a talker can send all of its speech at once.
pub(crate) const RATE: (&str, &str) = ("--max-talker-pps", "1000000");

/// The settings of a leg that uses octet-aligned AMR-WB.
pub(crate) fn amr_wb() -> Value {
    json!({"codec": "amr-wb-octet", "payload_type": 97})
}

/// Sends the packets, and waits until the node has read them all.
#[track_caller]
pub(crate) fn send_all(call: &Call<'_>, talker: &Client, packets: &[Vec<u8>]) {
    let received = || call.leg(talker)["stats"]["media_packets_received"].as_u64().unwrap();
    let expected = received() + packets.len() as u64;
    packets.iter().for_each(|packet| talker.media.send(packet));
    wait_until("the node to read the speech", || received() == expected);
}

/// Sends a whole burst. The floor is requested and released through the API, as it is for a console.
#[track_caller]
pub(crate) fn say(call: &Call<'_>, talker: &Client, packets: &[Vec<u8>]) {
    call.act("request", talker);
    send_all(call, talker, packets);
    call.act("release", talker);
}

#[track_caller]
pub(crate) fn hear(listener: &Client, count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|_| listener.media.receive()).collect()
}

/// The sequence number, the timestamp and the SSRC of an RTP packet.
pub(crate) fn header(packet: &[u8]) -> (u16, u32, u32) {
    let word = |at: usize| u32::from_be_bytes(packet[at..at + 4].try_into().unwrap());
    (word(0) as u16, word(4), word(8))
}

/// Checks that the packets have one SSRC and consecutive sequence numbers. Their timestamps must advance by whole
/// frames, and by less time than a test can last.
#[track_caller]
pub(crate) fn assert_one_stream(packets: &[Vec<u8>], frame_samples: u32) {
    for pair in packets.windows(2) {
        let [(sequence, timestamp, ssrc), next] = [header(&pair[0]), header(&pair[1])];
        let step = next.1.wrapping_sub(timestamp);
        assert_eq!((next.0, next.2, step % frame_samples), (sequence.wrapping_add(1), ssrc, 0));
        assert!((1..50 * TIMEOUT.as_secs() as u32).contains(&(step / frame_samples)), "the clock jumps by {step}");
    }
}

/// A `--record-dir` that does not exist yet.
pub(crate) struct Recordings {
    path: String,
    _parent: TempDir,
}

impl Recordings {
    pub(crate) fn new() -> Self {
        let parent = tempfile::tempdir().unwrap();
        Self { path: format!("{}/recordings", parent.path().display()), _parent: parent }
    }

    pub(crate) fn option(&self) -> (&str, &str) {
        ("--record-dir", &self.path)
    }

    pub(crate) fn files(&self) -> Vec<PathBuf> {
        let mut files: Vec<_> = fs::read_dir(&self.path).unwrap().map(|entry| entry.unwrap().path()).collect();
        files.sort();
        files
    }

    /// Returns the recording that an event names, and the JSON of its sidecar file.
    #[track_caller]
    pub(crate) fn of(&self, event: &Value) -> (PathBuf, Value) {
        let file = Path::new(&self.path).join(event["file"].as_str().unwrap());
        let sidecar = serde_json::from_slice(&fs::read(file.with_extension("json")).unwrap()).unwrap();
        (file, sidecar)
    }
}

/// Checks that ffprobe finds no fault in the file. Returns its codec, its sampling rate and its length in milliseconds.
#[track_caller]
fn ffprobe(file: &Path) -> (String, u32, u32) {
    let options = "-v error -count_frames -of json -show_entries stream=codec_name,sample_rate:format=duration";
    let ended = Process::run(tool("ffprobe").args(options.split(' ')).arg(file));
    assert_eq!((ended.code, &*ended.stderr), (Some(0), ""));
    let found: Value = serde_json::from_str(&ended.stdout).unwrap();
    let number = |value: &Value| value.as_str().unwrap().parse::<f64>().unwrap();
    let stream = &found["streams"][0];
    let seconds = number(&found["format"]["duration"]);
    (
        stream["codec_name"].as_str().unwrap().into(),
        number(&stream["sample_rate"]) as u32,
        (seconds * 1e3).round() as u32,
    )
}
