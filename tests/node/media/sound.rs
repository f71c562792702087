//! Test sounds, their conversion to and from RTP by GStreamer, and checks of what was heard.

use std::f64::consts::TAU;
use std::fs;
use std::path::Path;
use std::sync::OnceLock;

use crate::gstreamer::launch;
use crate::support::*;

/// The length of [`Sound::speech`] in frames. It divides evenly into packets of 20, 30 and 60 ms.
pub(super) const SPEECH_FRAMES: usize = 84;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Codec {
    /// Octet-aligned AMR-WB with payload type 97.
    AmrWb,
    Pcmu,
    Pcma,
    /// Opus with payload type 96.
    Opus,
}

impl Codec {
    fn rate_hz(self) -> usize {
        match self {
            Self::AmrWb => 16_000,
            Self::Pcmu | Self::Pcma => 8_000,
            Self::Opus => 48_000,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Sound {
    samples: Vec<i16>,
    rate_hz: usize,
}

impl Sound {
    /// A short sentence from ffmpeg's speech synthesiser.
    pub(super) fn speech() -> Self {
        static SPEECH: OnceLock<Sound> = OnceLock::new();
        let synthesise = || {
            let mut speech = Self::saying("Engine five go ahead");
            speech.samples.resize(SPEECH_FRAMES * 320, 0);
            speech
        };
        SPEECH.get_or_init(synthesise).clone()
    }

    /// Synthesises a sentence, which must have no comma.
    pub(crate) fn saying(text: &str) -> Self {
        Self::from_ffmpeg(&["-f", "lavfi", "-i", &format!("flite=text='{text}':voice=slt")])
    }

    /// Reads a sound file of any format.
    pub(crate) fn load(path: &Path) -> Self {
        Self::from_ffmpeg(&["-i", path.to_str().unwrap()])
    }

    fn from_ffmpeg(input: &[&str]) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        let output = ["-ar", "16000", "-ac", "1", "-f", "s16le"];
        Process::output(tool("ffmpeg").args(["-v", "error", "-y"]).args(input).args(output).arg(file.path()));
        Self::from_bytes(&fs::read(file).unwrap(), 16_000)
    }

    /// Writes a WAV file at 8 kHz.
    pub(crate) fn save(&self, path: &Path) {
        let raw = tempfile::NamedTempFile::new().unwrap();
        fs::write(&raw, self.bytes()).unwrap();
        let mut ffmpeg = tool("ffmpeg");
        ffmpeg.args(["-v", "error", "-f", "s16le", "-ar", &self.rate_hz.to_string(), "-i"]).arg(raw.path());
        // `-bitexact` gives the plainest header, with no chunk that names the encoder.
        Process::output(ffmpeg.args(["-ar", "8000", "-bitexact"]).arg(path));
    }

    fn bytes(&self) -> Vec<u8> {
        self.samples.iter().flat_map(|sample| sample.to_le_bytes()).collect()
    }

    pub(crate) fn repeated(&self, seconds: usize) -> Self {
        Self { samples: self.samples.iter().copied().cycle().take(seconds * self.rate_hz).collect(), ..*self }
    }

    pub(crate) fn then(mut self, next: &Self) -> Self {
        self.samples.extend(&next.samples);
        self
    }

    /// How closely the loudness of any part of this sound follows that of `original`, as a correlation.
    pub(crate) fn likeness(&self, original: &Self) -> f64 {
        let original = original.loudness(0);
        let best_at = |delay_ms| {
            self.loudness(delay_ms).windows(original.len()).map(|part| correlation(&original, part)).fold(0.0, f64::max)
        };
        best_at(0).max(best_at(10))
    }

    /// A sine tone with an amplitude of 8,000.
    pub(crate) fn tone(hz: usize, frames: usize) -> Self {
        let samples = (0..frames * 320).map(|at| (8000.0 * (TAU * (at * hz) as f64 / 16_000.0).sin()) as i16);
        Self { samples: samples.collect(), rate_hz: 16_000 }
    }

    pub(crate) fn from_bytes(bytes: &[u8], rate_hz: usize) -> Self {
        Self { samples: bytes.as_chunks().0.iter().map(|&sample| i16::from_le_bytes(sample)).collect(), rate_hz }
    }

    /// Encodes the sound as RTP packets. AMR-WB always has one frame in each packet, whatever `ptime_ms` says.
    pub(crate) fn packets(&self, codec: Codec, ptime_ms: u64) -> Vec<Vec<u8>> {
        let ptime = format!("min-ptime={0} max-ptime={0}", ptime_ms * 1_000_000);
        let encoder = match codec {
            Codec::AmrWb => "voamrwbenc band-mode=2 ! rtpamrpay pt=97".into(),
            Codec::Pcmu => format!("mulawenc ! rtppcmupay {ptime}"),
            Codec::Pcma => format!("alawenc ! rtppcmapay {ptime}"),
            Codec::Opus => format!("opusenc frame-size={ptime_ms} bitrate=32000 ! rtpopuspay pt=96"),
        };
        let pipeline = format!(
            "rawaudioparse num-channels=1 sample-rate={} ! audioresample ! audio/x-raw,rate={} ! {encoder} ! rtpstreampay",
            self.rate_hz,
            codec.rate_hz()
        );
        let stream = convert(&self.bytes(), &pipeline);
        let mut rest = &stream[..];
        let mut packets = Vec::new();
        // Each packet is preceded by its length (RFC 4571).
        while let Some((&length, later)) = rest.split_first_chunk() {
            let packet;
            (packet, rest) = later.split_at(u16::from_be_bytes(length).into());
            packets.push(packet.to_vec());
        }
        packets
    }

    pub(crate) fn of(packets: &[Vec<u8>], codec: Codec) -> Self {
        let decoder = match codec {
            Codec::AmrWb => {
                "AMR-WB,encoding-params=(string)1,octet-align=(string)1,payload=97 ! rtpstreamdepay \
                             ! rtpamrdepay ! amrwbdec"
            }
            Codec::Pcmu => "PCMU,payload=0 ! rtpstreamdepay ! rtppcmudepay ! mulawdec",
            Codec::Pcma => "PCMA,payload=8 ! rtpstreamdepay ! rtppcmadepay ! alawdec",
            Codec::Opus => {
                "OPUS,payload=96 ! rtpstreamdepay ! rtpopusdepay ! opusdec ! audio/x-raw,rate=48000,channels=1"
            }
        };
        let stream = packets.iter().flat_map(|packet| [&(packet.len() as u16).to_be_bytes()[..], packet].concat());
        let rate_hz = codec.rate_hz();
        let pipeline = format!("application/x-rtp-stream,media=audio,clock-rate={rate_hz},encoding-name={decoder}");
        Self::from_bytes(&convert(&stream.collect::<Vec<_>>(), &pipeline), rate_hz)
    }

    /// Counts the frames of 20 ms that have this frequency with more than a quarter of a [tone's](Self::tone)
    /// amplitude.
    pub(crate) fn frames_with(&self, hz: usize) -> usize {
        self.amplitudes(hz).filter(|&amplitude| amplitude > 2000.0).count()
    }

    pub(crate) fn amplitudes(&self, hz: usize) -> impl Iterator<Item = f64> {
        let step = TAU * hz as f64 / self.rate_hz as f64;
        self.samples.chunks_exact(self.rate_hz / 50).map(move |frame| {
            let sum = |wave: fn(f64) -> f64| -> f64 {
                frame.iter().enumerate().map(|(at, &sample)| f64::from(sample) * wave(step * at as f64)).sum()
            };
            2.0 * sum(f64::sin).hypot(sum(f64::cos)) / frame.len() as f64
        })
    }

    #[track_caller]
    pub(super) fn assert_is_the_speech(&self, what: &str) {
        self.assert_follows(&Self::speech(), what);
    }

    /// Checks that the loudness of each 20 ms frame follows that of the original. Codecs and filters may delay the
    /// sound by up to 20 ms.
    #[track_caller]
    pub(super) fn assert_follows(&self, original: &Self, what: &str) {
        let original = original.loudness(0);
        let best = (0..=20).map(|delay_ms| correlation(&original, &self.loudness(delay_ms))).fold(-1.0, f64::max);
        let level = self.loudness(0).iter().sum::<f64>() / original.iter().sum::<f64>();
        println!("{what}: a correlation of {best:.3}, at {level:.2} of the level");
        assert_eq!(self.samples.len(), SPEECH_FRAMES * self.rate_hz / 50, "the length of {what}");
        assert!(best >= 0.9 && (0.7..1.2).contains(&level), "{what}: {best}, at {level} of the level");
    }

    fn loudness(&self, delay_ms: usize) -> Vec<f64> {
        let frames = self.samples[delay_ms * self.rate_hz / 1000..].chunks_exact(self.rate_hz / 50);
        let energy = |frame: &[i16]| frame.iter().map(|&sample| f64::from(sample).powi(2)).sum::<f64>();
        frames.map(|frame| (energy(frame) / frame.len() as f64).sqrt()).collect()
    }
}

/// Pearson's correlation coefficient. The longer series is cut to the length of the shorter one.
fn correlation(one: &[f64], other: &[f64]) -> f64 {
    let count = one.len().min(other.len());
    let [one, other] = [&one[..count], &other[..count]].map(|values| {
        let mean = values.iter().sum::<f64>() / count as f64;
        values.iter().map(|value| value - mean).collect::<Vec<_>>()
    });
    let product = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    product(&one, &other) / (product(&one, &one) * product(&other, &other)).sqrt()
}

fn convert(input: &[u8], pipeline: &str) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("in"), input).unwrap();
    launch(directory.path(), &format!("filesrc location=in ! {pipeline} ! filesink location=out")).succeed();
    fs::read(directory.path().join("out")).unwrap()
}
