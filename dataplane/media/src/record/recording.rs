//! The media file and the sidecar of one burst, while they are being written.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use floorplane_engine::{Burst, Codec};
use floorplane_wire::RtpView;
use rustix::fs::{FlockOperation, flock};

use super::FILE_MODE;
use super::container::{Container, WAV_HEADER_BYTES};
use super::sidecar::{self, Sidecar};
use super::track::{Outcome, Track};

#[derive(Debug)]
pub(super) struct Recording {
    /// The name of both files, without their extensions.
    name: String,
    /// The file is locked, which tells other processes that its writer is still running.
    file: File,
    written_bytes: u64,
    track: Track,
    pub(super) sidecar: Sidecar,
    /// How many packets have been recorded, and how many were unusable.
    counts: [u64; 2],
}

impl Recording {
    /// The file's name consists of the time and a random number, and of nothing that a user or a controller has chosen.
    pub(super) fn create(
        directory: &Path,
        burst: &Burst,
        codec: Option<Codec>,
        first: &[u8],
        started: SystemTime,
    ) -> io::Result<Self> {
        let time = humantime::format_rfc3339_millis(started).to_string().replace(['-', ':'], "");
        let mut random = [0; 6];
        getrandom::fill(&mut random).map_err(io::Error::other)?;
        let name = format!("{time}-{}", hex::encode(random));
        let track = Track::new(codec);
        let file_name = format!("{name}.{}", track.container().extension());
        let path = directory.join(&file_name);
        let file = File::options().write(true).create_new(true).mode(FILE_MODE).open(&path)?;
        // A failure to lock is ignored, so that a file system without locks can still be used.
        _ = flock(&file, FlockOperation::NonBlockingLockExclusive);
        let ssrc = RtpView::parse(first).map_or(0, |rtp| rtp.ssrc().0);
        let sidecar = Sidecar::new(file_name, burst, (track.codec().or(burst.format.codec), ssrc), started);
        let mut recording = Self { name, file, written_bytes: 0, track, sidecar, counts: [0; 2] };
        let begun = recording.flush().and_then(|()| recording.sidecar.write(directory, &recording.name, false));
        begun.map(|()| recording).inspect_err(|_| _ = fs::remove_file(path))
    }

    pub(super) fn add(&mut self, burst: &Burst, datagram: &[u8], when: (SystemTime, Duration)) -> Outcome {
        self.sidecar.raise(burst.urgency);
        let outcome = self.track.add(datagram, when);
        self.counts[usize::from(!matches!(outcome, Outcome::Kept(_)))] += 1;
        outcome
    }

    /// Counts a packet of the burst that is not speech.
    pub(super) fn count_unused(&mut self) {
        self.counts[1] += 1;
    }

    pub(super) fn unwritten_bytes(&self) -> u64 {
        self.track.bytes.len() as u64
    }

    /// Writes all bytes that are ready. Once the kernel has them, they survive a crash of the process.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        if self.track.bytes.is_empty() {
            return Ok(());
        }
        let bytes = std::mem::take(&mut self.track.bytes);
        self.file.write_all(&bytes).inspect_err(|_| _ = self.file.set_len(self.written_bytes))?;
        self.written_bytes += bytes.len() as u64;
        if self.track.container() == Container::Wav {
            self.file.write_all_at(&self.track.wav_header((self.written_bytes - WAV_HEADER_BYTES) as u32), 0)?;
        }
        Ok(())
    }

    pub(super) fn flush_all(&mut self) -> io::Result<()> {
        self.track.end();
        self.flush()
    }

    /// Completes both files and syncs them to the disk.
    pub(super) fn finish(&mut self, directory: &Path, end: &str, complete: bool) -> io::Result<()> {
        self.flush_all()?;
        self.file.sync_data()?;
        let sidecar = &mut self.sidecar;
        sidecar.end = Some(end.into());
        sidecar.complete = complete;
        [sidecar.packets, sidecar.packets_unused] = self.counts.map(Some);
        sidecar.duration_ms = Some(self.track.duration().as_millis() as u32);
        sidecar.write(directory, &self.name, true)
    }

    pub(super) fn close(&self, directory: &Path) -> io::Result<()> {
        sidecar::close(directory, &self.name).map(|()| sidecar::sync_names(directory))
    }

    /// Marks the recording as failed. What has been written so far is kept.
    pub(super) fn abandon(&mut self, directory: &Path) {
        self.sidecar.abandon(directory, &self.name);
    }
}
