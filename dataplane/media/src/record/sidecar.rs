//! The JSON file beside a recording. It is `NAME.open.json` until the recording has been announced, and then `NAME.json`.
//!
//! **Every later version must read it**, to finish what an earlier one has left. A new field has a default.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::SystemTime;

use floorplane_engine::{Burst, Class, Codec, Urgency};
use serde::{Deserialize, Serialize};

use super::FILE_MODE;

const FORMAT: u32 = 1;
pub(super) const OPEN: &str = ".open.json";
/// The most bytes that are read from a sidecar. Its five names of up to 255 bytes take far less, even when escaped.
const MAX_BYTES: u64 = 64 * 1024;
const COORDINATES: u8 = 6;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Sidecar {
    format: u32,
    pub(super) file: String,
    pub(super) call: String,
    group: String,
    pub(super) leg: String,
    pub(super) user: Option<String>,
    alias: Option<String>,
    privacy: bool,
    started: String,
    urgency: String,
    class: Option<String>,
    priority: Option<u8>,
    location: Option<Location>,
    codec: Option<String>,
    end_to_end: bool,
    ssrc: u32,
    pub(super) duration_ms: Option<u32>,
    pub(super) packets: Option<u64>,
    pub(super) packets_unused: Option<u64>,
    pub(super) end: Option<String>,
    pub(super) complete: bool,
}

/// The talker's location (TS 24.380 §8.2.3.21).
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Location {
    r#type: u8,
    /// The location's bytes in hex.
    value: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    latitude: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    longitude: Option<f64>,
}

impl Sidecar {
    pub(super) fn new(file: String, burst: &Burst, (codec, ssrc): (Option<Codec>, u32), started: SystemTime) -> Self {
        let class = |class| match class {
            Class::Ordinary => "ordinary",
            Class::Preemptive => "preemptive",
            Class::ImminentPeril => "imminent_peril",
            Class::Emergency => "emergency",
        };
        let codec = codec.map(|codec| match codec {
            Codec::AmrWb => "amr-wb",
            Codec::AmrWbOctet => "amr-wb-octet",
            Codec::Pcmu => "pcmu",
            Codec::Pcma => "pcma",
            Codec::Opus => "opus",
        });
        let [user, alias] = match &burst.external_user {
            Some(names) => {
                names.each_ref().map(|name| (!name.is_empty()).then(|| String::from_utf8_lossy(name).into()))
            }
            None => [Some(&*burst.user), burst.alias.as_deref()].map(|name| name.map(Into::into)),
        };
        Self {
            format: FORMAT,
            file,
            call: burst.call.1.to_string(),
            group: burst.group.to_string(),
            leg: burst.leg.1.to_string(),
            user,
            alias,
            privacy: burst.privacy,
            started: humantime::format_rfc3339_micros(started).to_string(),
            urgency: urgency_name(burst.urgency).into(),
            class: burst.grant.map(|grant| class(grant.class).into()),
            priority: burst.grant.map(|grant| grant.priority),
            location: burst.grant.and_then(|grant| Location::read(grant.location.0.get(..grant.location.1.into())?)),
            codec: codec.map(Into::into),
            end_to_end: burst.end_to_end,
            ssrc,
            duration_ms: None,
            packets: None,
            packets_unused: None,
            end: None,
            complete: false,
        }
    }

    /// Keeps the highest urgency that the call has had during the burst.
    pub(super) fn raise(&mut self, urgency: Urgency) {
        if urgency == Urgency::Emergency || (urgency == Urgency::ImminentPeril && self.urgency == "normal") {
            urgency_name(urgency).clone_into(&mut self.urgency);
        }
    }

    /// Returns `None` if the sidecar cannot be read or has a later format.
    pub(super) fn read(directory: &Path, name: &str) -> Option<Self> {
        let file = File::open(directory.join(format!("{name}{OPEN}"))).ok()?;
        serde_json::from_reader(io::BufReader::new(file.take(MAX_BYTES)))
            .ok()
            .filter(|read: &Self| read.format <= FORMAT)
    }

    /// Writes to a temporary file and renames it, so that a crash never leaves half a sidecar.
    pub(super) fn write(&self, directory: &Path, name: &str, sync: bool) -> io::Result<()> {
        let draft = directory.join(format!("{name}.tmp"));
        let written = File::options().write(true).create(true).truncate(true).mode(FILE_MODE).open(&draft).and_then(
            |mut file| {
                file.write_all((serde_json::to_string_pretty(self)? + "\n").as_bytes())?;
                if sync { file.sync_data() } else { Ok(()) }
            },
        );
        let renamed = written.and_then(|()| fs::rename(&draft, directory.join(format!("{name}{OPEN}"))));
        renamed.inspect_err(|_| _ = fs::remove_file(&draft))
    }

    /// Marks the recording as failed and announced. If the disk is full the sidecar keeps its first contents, which
    /// also say that it is not `complete`.
    pub(super) fn abandon(&mut self, directory: &Path, name: &str) {
        self.end = Some("failed".into());
        self.complete = false;
        _ = self.write(directory, name, false);
        _ = close(directory, name);
    }
}

/// Marks a recording as announced.
pub(super) fn close(directory: &Path, name: &str) -> io::Result<()> {
    fs::rename(directory.join(format!("{name}{OPEN}")), directory.join(format!("{name}.json")))
}

/// Syncs the directory, without which a power cut could undo a rename. Errors are ignored, because not every file
/// system supports this.
pub(super) fn sync_names(directory: &Path) {
    _ = File::open(directory).and_then(|directory| directory.sync_all());
}

fn urgency_name(urgency: Urgency) -> &'static str {
    match urgency {
        Urgency::Normal => "normal",
        Urgency::ImminentPeril => "imminent_peril",
        Urgency::Emergency => "emergency",
    }
}

impl Location {
    /// Coordinates are read as in TS 23.032 §6.1: latitude with a sign bit, and longitude in two's complement.
    fn read(field: &[u8]) -> Option<Self> {
        let (&r#type, value) = field.split_first().filter(|(_, value)| !value.is_empty())?;
        let (latitude, longitude) = match (r#type, value) {
            (COORDINATES, &[a, b, c, d, e, f]) => {
                let north = f64::from(u32::from_be_bytes([0, a & 0x7f, b, c])) * 90.0 / f64::from(1 << 23);
                let east = f64::from(i32::from_be_bytes([d, e, f, 0]) >> 8) * 360.0 / f64::from(1 << 24);
                (Some(if a & 0x80 == 0 { north } else { -north }), Some(east))
            }
            _ => (None, None),
        };
        Some(Self { r#type, value: hex::encode(value), latitude, longitude })
    }
}
