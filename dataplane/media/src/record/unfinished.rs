//! Recordings that a process had open when it stopped or became the standby. The next process that serves finishes and
//! announces them.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use floorplane_engine::{CallId, Event, EventKind, Instant, LegId};
use rustix::fs::{FlockOperation, flock};

use super::container::{self, Container, WAV_HEADER_BYTES};
use super::sidecar::{self, OPEN, Sidecar};
use super::{MAX_FILE_DURATION, fault_of};

/// The most recordings that are finished at once. The rest wait for the next start.
const MAX_UNFINISHED: usize = 65_536;
/// The bytes in one second of AMR-WB at its highest rate.
const AMR_WB_BYTES: u64 = 61 * 50;

#[derive(Debug)]
pub struct UnfinishedRecordings {
    directory: PathBuf,
    names: Vec<String>,
}

impl UnfinishedRecordings {
    /// Lists the recordings that are marked as open. Some of them may belong to a process that is still running.
    pub fn find(directory: PathBuf) -> Self {
        let files = fs::read_dir(&directory).into_iter().flatten().flatten();
        let names = files.filter_map(|file| Some(file.file_name().to_str()?.strip_suffix(OPEN)?.to_owned()));
        Self { names: names.take(MAX_UNFINISHED).collect(), directory }
    }

    /// Finishes the recordings that no process has open, for as long as `can_announce` allows. Returns whether any are
    /// left.
    pub fn finish(&mut self, now: Instant, can_announce: impl Fn() -> bool, mut announce: impl FnMut(Event)) -> bool {
        self.names.retain(|name| {
            if !can_announce() {
                return true;
            }
            let open = |container: Container| {
                let file_name = format!("{name}.{}", container.extension());
                Some((
                    container,
                    File::options().read(true).write(true).open(self.directory.join(&file_name)).ok()?,
                    file_name,
                ))
            };
            let Some((container, file, file_name)) = Container::ALL.into_iter().find_map(open) else { return false };
            if flock(&file, FlockOperation::NonBlockingLockExclusive).is_err() {
                return true;
            }
            // The writer may have finished the recording since it was listed.
            let Some(mut sidecar) = Sidecar::read(&self.directory, name) else { return false };
            let kind = match repair(&self.directory, name, (container, &file), &mut sidecar) {
                Ok(()) => EventKind::RecordingSaved { duration_ms: sidecar.duration_ms, complete: sidecar.complete },
                Err(error) => {
                    sidecar.abandon(&self.directory, name);
                    EventKind::RecordingFailed { fault: fault_of(&error), burst: None }
                }
            };
            // The event needs ids, so it gets some that no call or leg has.
            let call = (CallId(u32::MAX), sidecar.call.into());
            let leg = (LegId(u32::MAX), sidecar.leg.into());
            let recorded_user = sidecar.user.map(Into::into);
            let subject = Some(file_name.into());
            announce(Event { at: now, call: Some(call), leg: Some(leg), recorded_user, subject, kind });
            false
        });
        !self.names.is_empty()
    }
}

fn repair(
    directory: &Path,
    name: &str,
    (container, file): (Container, &File),
    sidecar: &mut Sidecar,
) -> io::Result<()> {
    // If the sidecar already has an end, the file is finished and only the announcement is missing.
    if sidecar.end.is_none() {
        sidecar.duration_ms = match container {
            Container::Wav => {
                let data_bytes = file.metadata()?.len().saturating_sub(WAV_HEADER_BYTES) & !1;
                let rate_hz = container::wav_rate_hz(file)?;
                // The header is out of date if the process died between writing the samples and updating it.
                file.write_all_at(&container::wav_header(rate_hz, data_bytes as u32), 0)?;
                Some((data_bytes * 500 / u64::from(rate_hz)) as u32)
            }
            Container::AmrWb => {
                Some(container::amr_wb_duration_ms(file, 2 * MAX_FILE_DURATION.as_secs() * AMR_WB_BYTES)?)
            }
            Container::Pcap => None,
        };
        file.sync_data()?;
        sidecar.end = Some("interrupted".into());
        sidecar.write(directory, name, true)?;
    }
    sidecar::close(directory, name).map(|()| sidecar::sync_names(directory))
}
